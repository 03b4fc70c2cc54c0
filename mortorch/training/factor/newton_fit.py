"""Runs Newton's method, or a closed form, as one step of Lightning."""

from dataclasses import replace

import lightning

from mortorch.data import MortalityData
from mortorch.errors import listing, warn
from mortorch.models.factor.model import FactorModel
from mortorch.models.factor.structure import Values
from mortorch.training import engine
from mortorch.training.factor.descent import accelerator_for
from mortorch.training.factor.estimation import estimate, single_problem
from mortorch.training.factor.fitted import FittedFactorModel
from mortorch.training.factor.newton import Solution
from mortorch.training.factor.reporting import are_finite, predictor_with
from mortorch.training.factor.validation import StandInYears, Validation
from mortorch.training.options import Options

_MOST_TURNS = 20
_GRADIENT_HOOKS = ("on_before_backward", "on_after_backward", "on_before_optimizer_step", "on_before_zero_grad")


class NewtonFit(lightning.LightningModule):
    """A loss with parameters of its own takes turns with the solver."""

    solution: Solution

    def __init__(self, model: FactorModel, data: MortalityData, options: Options) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model, self.data, self.options = model, data, options
        self.validation = Validation.of(data, options)
        self.validated: dict[str, float] = {}
        self._fitted: FittedFactorModel | None = None

    def run(self) -> None:
        trainer, label, validates = self.options.trainer, type(self.model).__name__, self.validation is not None
        engine.run(self, 1, trainer, label=label, epochs=1, validates=validates, accelerator=accelerator_for(trainer))

    def effects(self) -> Values:
        return {name: own[0].to(self.data.deaths) for name, own in self.solution.values.items()}

    def predictor(self) -> FittedFactorModel:
        """Made once, so that the dynamics that validation has fitted serve the forecast too."""
        if self._fitted is None:
            options = replace(self.options, loss=self.problem.loss)
            self._fitted = predictor_with(self.model, self.data, options, self.effects())
        return self._fitted

    def setup(self, stage: str) -> None:
        self.problem = single_problem(self.model, self.data.to(self.trainer.strategy.root_device), self.options)

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, *_: object) -> None:
        self.solution = estimate(self.model, self.problem, self.options)
        for _turn in range(_MOST_TURNS):
            if not self._refine(self.solution.values):
                break
            self.solution = estimate(self.model, self.problem, self.options, self.solution.values)
        if self.validation and are_finite(self.solution.values):
            self.validated = {"val/loss": self.validation.loss(self.predictor())}
        if self.loggers or self.options.trainer.callbacks:
            losses = {"train/loss": self.problem.objective(self.solution.values).item()} | self.validated
            self.log_dict(losses, on_step=False, on_epoch=True, logger=False, batch_size=1)
            engine.log_epoch(self, losses, int(self.solution.iterations.max()))

    def validation_step(self, *_: object) -> None:
        self.log_dict(self.validated, logger=False, batch_size=1)

    def _refine(self, values: Values) -> bool:
        problem = self.problem
        loss = problem.loss.refined(problem.structure.log_rates(values).detach(), problem.observed)
        self.problem = replace(problem, loss=loss)
        return loss is not problem.loss


def warn_of_idle_settings(model: FactorModel, options: Options) -> None:
    """One warning for all settings that only a gradient method could follow."""
    trainer = options.trainer
    hooked = any(
        getattr(type(callback), hook, None) is not getattr(lightning.Callback, hook)
        for callback in trainer.callbacks
        for hook in _GRADIENT_HOOKS
        if isinstance(callback, lightning.Callback)
    )
    given = {
        "trainer.optimizer": trainer.optimizer not in (None, "newton"),
        "trainer.weight_decay": trainer.weight_decay,
        "trainer.gradient_clip_val": trainer.gradient_clip_val,
        "trainer.schedule": trainer.schedule not in (None, "constant"),
        "the gradient hooks of trainer.callbacks": hooked,
        f"validation={options.validation}": isinstance(options.validation, int)
        and not isinstance(options.validation, StandInYears),
    }
    if idle := [name for name, is_set in given.items() if is_set]:
        way, remedy = "Newton's method", "trainer.optimizer=adam"
        if model.method != "likelihood":
            way, remedy = f"the closed form ({model.method})", f"model.method=likelihood and {remedy}"
        warn(f"{listing(idle)} cannot take effect, since {type(model).__name__} is fitted by {way}; set {remedy}")
