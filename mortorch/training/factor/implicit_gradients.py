"""Differentiates a fit with respect to its data, by the implicit function theorem."""

from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

from mortorch.errors import MortorchError
from mortorch.models import Constraints
from mortorch.models.factor.model import minimises_loss
from mortorch.training.factor.estimation import problem_of
from mortorch.training.factor.newton.problem import Point
from mortorch.training.factor.newton.solver import solve
from mortorch.training.factor.newton.system import System, gradient
from mortorch.training.losses import AbsoluteError

if TYPE_CHECKING:
    from mortorch.training.factor.fitted import FittedFactorModel

_Fit = TypeVar("_Fit", bound="FittedFactorModel")


def follows_deaths(fitted: "FittedFactorModel") -> bool:
    """Whether the parameters are the minimum of a smooth loss."""
    smooth = not isinstance(fitted.options.loss, AbsoluteError) and not fitted.model.match_deaths
    return smooth and minimises_loss(fitted.model) and bool(fitted.summary.get("converged"))


def with_deaths(fitted: _Fit, deaths: Tensor) -> _Fit:
    """The same fit as a differentiable function of `deaths`, a copy of the observed ones.

    At the minimum the gradient g is 0, so d parameters = -H^-1 dg. A Newton step of length 0
    whose right-hand side carries the dependence on the deaths has just that derivative.
    """
    if not follows_deaths(fitted):
        raise MortorchError("gradients in the deaths need a converged fit that minimises a smooth loss")
    data, structure, options = replace(fitted.data, deaths=deaths), fitted.structure, fitted.options
    problem = problem_of(structure, options.observations(data).map(lambda cells: cells[None]), options)
    fixed = problem.map(torch.detach)
    start = {name: effect.detach()[None] for name, effect in fitted.values.items()}
    if fixed.penalties:  # they hold in their own normalisation
        start = fitted.model.constrain(structure, start, Constraints())
    values = solve(fixed, start, 20, fixed.loss.tolerance * 1e-8).values
    predictor = structure.predictor(values).expand_as(problem.observed.deaths).clone().requires_grad_()
    cells = problem.loss(structure.to_log_rate(predictor), problem.observed) * problem.observed.weight
    (slope,) = torch.autograd.grad(cells.sum(), predictor, create_graph=True)
    (curvature,) = torch.autograd.grad(slope.sum(), predictor, retain_graph=True)
    point = Point(cells.detach().sum((1, 2, 3)), slope.detach(), curvature)
    for damping in (1e-11, 1e-9, 1e-7):
        system = System(fixed, values, point, deaths.new_tensor([damping]), exact=True)
        if system.positive.all():
            step = system.solve({name: part - part.detach() for name, part in gradient(fixed, values, slope).items()})
            moved = {name: (values[name] - step[name])[0] for name in values}
            return replace(fitted, data=data, values=fitted.model.constrain(structure, moved, options.constraints))
    raise MortorchError("the fit is not at a strict minimum, so it has no gradient in the deaths")
