"""Runs Newton's method, or a closed form, and starts Lightning only for callbacks and loggers."""

from dataclasses import replace

import torch

from mortorch.data import MortalityData
from mortorch.errors import listing, warn
from mortorch.models.factor.model import FactorModel
from mortorch.models.factor.structure import Values
from mortorch.training.factor.estimation import are_finite, estimate, problem_of, structure_of
from mortorch.training.factor.fitted import FittedFactorModel
from mortorch.training.factor.newton.problem import Problem
from mortorch.training.factor.newton.solver import Solution
from mortorch.training.factor.summary import predictor_with
from mortorch.training.factor.validation import StandInYears, Validation
from mortorch.training.hardware import device_of
from mortorch.training.options import Options

_MOST_TURNS = 20


class NewtonFit:
    """A loss with parameters of its own takes turns with the solver."""

    problem: Problem
    solution: Solution

    def __init__(self, model: FactorModel, data: MortalityData, options: Options) -> None:
        self.model, self.data, self.options = model, data, options
        self.observations = options.observations(data)
        self.validation = Validation.of(data, options)
        self.validated: dict[str, float] = {}
        self._fitted: FittedFactorModel | None = None

    def run(self) -> None:
        trainer = self.options.trainer
        if trainer.callbacks or trainer.loggers:
            from mortorch.training.factor.newton.lightning_step import WatchedFit  # Lightning is slow to import

            WatchedFit(self).run()
            return
        self.solve_on(device_of(trainer, float64=True))
        if trainer.log_dir:
            from mortorch.training.event_file import write_scalars  # TensorBoard is slow to import

            write_scalars(trainer.log_dir, self.losses(), self.iterations)

    @property
    def iterations(self) -> int:
        return int(self.solution.iterations.max())

    def losses(self) -> dict[str, float]:
        return {"train/loss": self.problem.objective(self.solution.values).item()} | self.validated

    def effects(self) -> Values:
        return {name: own[0].to(self.data.deaths) for name, own in self.solution.values.items()}

    def predictor(self) -> FittedFactorModel:
        """Made once, so that the dynamics that validation has fitted serve the forecast too."""
        if self._fitted is None:
            options = replace(self.options, loss=self.problem.loss)
            self._fitted = predictor_with(self.model, self.data, options, self.effects())
            vars(self._fitted)["observations"] = self.observations
        return self._fitted

    def solve_on(self, device: torch.device) -> None:
        data = self.data if self.data.deaths.device == device else self.data.to(device)
        observed = self.observations.map(lambda own: own[None].to(device))
        self.problem = problem_of(structure_of(self.model, data, self.options), observed, self.options)
        self.solution = estimate(self.model, self.problem, self.options)
        for _turn in range(_MOST_TURNS):
            if not self._refine(self.solution.values):
                break
            self.solution = estimate(self.model, self.problem, self.options, self.solution.values)
        if self.validation and are_finite(self.solution.values):
            self.validated = {"val/loss": self.validation.loss(self.predictor())}

    def _refine(self, values: Values) -> bool:
        problem = self.problem
        loss = problem.loss.refined(problem.structure.log_rates(values).detach(), problem.observed)
        self.problem = replace(problem, loss=loss)
        return loss is not problem.loss


def warn_of_idle_settings(model: FactorModel, options: Options) -> None:
    """One warning for all settings that only a gradient method could follow."""
    trainer = options.trainer
    hooked = False
    if trainer.callbacks:
        from mortorch.training.lightning.engine import watches_gradients  # Lightning is slow to import

        hooked = any(map(watches_gradients, trainer.callbacks))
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
