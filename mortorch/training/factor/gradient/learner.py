"""A factor model on its data, with parameters that suit a gradient method."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from mortorch.data import MortalityData
from mortorch.models.factor.constraints import Constraints
from mortorch.models.factor.model import FactorModel
from mortorch.models.factor.structure import Values
from mortorch.training.factor.estimation import as_batch, promised_gain, single_problem
from mortorch.training.factor.fitted import FittedFactorModel
from mortorch.training.factor.newton.problem import Problem
from mortorch.training.factor.summary import predictor_with
from mortorch.training.losses import Loss
from mortorch.training.options import Options

# At the customary learning rate of 0.01, Adam covers a unit in 100 steps and jitters by a small part of one.
_DISTANCES_PER_UNIT = 4.0
_LEAST_ERRORS_PER_UNIT = 5.0
_TOLERANCE = 1e-2
_LEAST_SPREAD = 1e-3


def errors_per_unit(distance: Tensor, loss: Loss, mean_loss: Tensor) -> float:
    """A few times the typical `distance` of a value from its optimum, in standard errors."""
    # Unlike a likelihood, a distance between rates does not know the size of its errors.
    spread = 1.0 if loss.needs_exposure else float((2 * mean_loss).sqrt().clamp(_LEAST_SPREAD, 1))
    return max(_DISTANCES_PER_UNIT * float(distance), _LEAST_ERRORS_PER_UNIT * spread)


def _typical_distance(problem: Problem, start: Values) -> Tensor:
    count = sum(effect.numel() for effect in start.values())
    return (2 * promised_gain(problem, start).nan_to_num().clamp(min=0) / count).sqrt()


class Learner(nn.Module):
    """Each effect is origin + unit x move, and only the moves are parameters.

    The effects differ in scale by many powers of ten, so no learning rate would suit them all. The
    unit of each value is therefore its standard error. Moves start at 0, so weight decay pulls
    towards the starting values. `for_small_rates` enlarges the units, to suit the learning rates
    that are usual for networks.
    """

    default_learning_rate = 0.5
    default_epochs = 100
    default_schedule: str | None = None  # None lets the learning rate fall geometrically

    def __init__(
        self,
        model: FactorModel,
        data: MortalityData,
        options: Options,
        start: Values | None = None,
        for_small_rates: bool = False,
    ) -> None:
        super().__init__()
        self.description, self.data, self.options = model, data, options
        self._problem = problem = single_problem(model, data, options)
        structure = problem.structure
        if start is None:
            origin = model.start(structure, problem.observed, problem.loss.needs_exposure)
        else:
            origin = as_batch({name: effect.detach().to(data.deaths) for name, effect in start.items()})
            # Penalties hold in the default normalisation, and a gradient method's way depends on the one it starts in.
            if problem.penalties or options.constraints != Constraints():
                origin = model.constrain(structure, origin, Constraints())
        point, self.moves = problem.at(origin), nn.ParameterDict()
        size = 1.0
        if for_small_rates:
            mean_loss = point.objective / problem.observed.weight.sum()
            size = errors_per_unit(_typical_distance(problem, origin), problem.loss, mean_loss)
        for name in structure.free:
            effect = structure.effects[name]
            cells = point.curvature * structure.derivative(origin, name) ** 2
            information = effect.groups.total(structure.total(cells, effect.axis), -2)
            error = torch.where(information > 0, information, information.mean() + 1).rsqrt()
            self.register_buffer(f"origin_{name}", origin[name][0].clone())
            self.register_buffer(f"unit_{name}", error[0] * size)
            self.moves[name] = nn.Parameter(torch.zeros_like(origin[name][0]))

    @property
    def problem(self) -> Problem:
        """The objective, on the device to which the module has been moved."""
        device = next(self.moves.parameters()).device
        if self._problem.structure.mask.device != device:
            with torch.inference_mode(False):
                self._problem = single_problem(self.description, self.data.to(device), self.options)
        return self._problem

    def effects(self) -> Values:
        """The values [group, position], without constraints."""
        return {
            name: getattr(self, f"origin_{name}") + getattr(self, f"unit_{name}") * move
            for name, move in self.moves.items()
        }

    def forward(self) -> Tensor:
        """Log rates [population, age, year]."""
        return self.problem.structure.log_rates(self.effects()).expand(self.data.grid.shape)

    def loss(self) -> Tensor:
        """The loss summed over the cells, with the model's penalties."""
        return self.problem.objective(as_batch(self.effects()))[0]

    @torch.no_grad()
    def refine_loss(self) -> bool:
        """Fits the parameters of the loss itself, if it has any, and says whether they moved."""
        problem = self.problem
        loss = problem.loss.refined(self()[None], problem.observed)
        if loss is problem.loss:
            return False
        self._problem, self.options = replace(problem, loss=loss), replace(self.options, loss=loss)
        return True

    def rescale(self) -> bool:
        """Renews the units if they no longer suit, and says whether it did. Those of a factor model's start last."""
        return False

    @torch.no_grad()
    def has_converged(self) -> bool:
        gain = promised_gain(self.problem, as_batch(self.effects()))
        return bool(gain < (self.options.trainer.tolerance or _TOLERANCE))

    def snapshot(self) -> FittedFactorModel:
        """A predictor with a copy of the present parameters, and an empty summary."""
        return replace(predictor_with(self.description, self.data, self.options, self.effects()), displaced=True)
