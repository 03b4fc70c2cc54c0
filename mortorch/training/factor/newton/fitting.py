"""Runs Newton's method, or a closed form, and starts Lightning only for callbacks and loggers."""

from dataclasses import replace

import torch

from mortorch.data import MortalityData
from mortorch.errors import warn
from mortorch.models.factor.model import FactorModel
from mortorch.models.factor.structure import Values
from mortorch.training.factor.estimation import are_finite, estimate, problem_of, structure_of
from mortorch.training.factor.fitted import FittedFactorModel
from mortorch.training.factor.newton.problem import Problem
from mortorch.training.factor.newton.solver import Solution
from mortorch.training.factor.summary import predictor_with
from mortorch.training.factor.validation import Validation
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
        return {name: effect[0].to(self.data.deaths) for name, effect in self.solution.values.items()}

    def predictor(self) -> FittedFactorModel:
        """Made once, so that the dynamics that validation has fitted serve the forecast too."""
        if self._fitted is None:
            options = replace(self.options, loss=self.problem.loss)
            self._fitted = predictor_with(self.model, self.data, options, self.effects())
            vars(self._fitted)["observations"] = self.observations
        return self._fitted

    def solve_on(self, device: torch.device) -> None:
        data = self.data if self.data.deaths.device == device else self.data.to(device)
        observed = self.observations.map(lambda cells: cells[None].to(device))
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


def warn_of_gradient_hooks(model: FactorModel, options: Options) -> None:
    if options.trainer.callbacks:
        from mortorch.training.lightning.engine import watches_gradients  # Lightning is slow to import

        if any(map(watches_gradients, options.trainer.callbacks)):
            warn(
                f"the gradient hooks of trainer.callbacks have no effect on {type(model).__name__}, since it is "
                "fitted without gradients; set model.method=likelihood and trainer.optimizer=adam"
            )
