"""Differentiates a fit with respect to its data, by the implicit function theorem."""

import torch

from mortorch.data import MortalityData
from mortorch.errors import MortorchError
from mortorch.models import Constraints
from mortorch.models.factor.model import FactorModel
from mortorch.models.factor.structure import Structure, Values
from mortorch.training.factor.estimation import problem_of
from mortorch.training.factor.newton.problem import Point
from mortorch.training.factor.newton.solver import solve
from mortorch.training.factor.newton.system import System, gradient
from mortorch.training.options import Options


def values_following(
    model: FactorModel, structure: Structure, data: MortalityData, options: Options, solution: Values
) -> Values:
    """The solution of a fit as a differentiable function of `data.deaths`.

    At the minimum the gradient g is 0, so d parameters = -H^-1 dg. A Newton step of length 0
    whose right-hand side carries the dependence on the deaths has just that derivative.
    """
    problem = problem_of(structure, options.observations(data).map(lambda cells: cells[None]), options)
    fixed = problem.map(torch.detach)
    start = {name: effect.detach()[None] for name, effect in solution.items()}
    if fixed.penalties:  # they hold in their own normalisation
        start = model.constrain(structure, start, Constraints())
    values = solve(fixed, start, 20, fixed.loss.tolerance * 1e-8).values
    predictor = structure.predictor(values).expand_as(problem.observed.deaths).clone().requires_grad_()
    cells = problem.loss(structure.to_log_rate(predictor), problem.observed) * problem.observed.weight
    (slope,) = torch.autograd.grad(cells.sum(), predictor, create_graph=True)
    (curvature,) = torch.autograd.grad(slope.sum(), predictor, retain_graph=True)
    point = Point(cells.detach().sum((1, 2, 3)), slope.detach(), curvature)
    for damping in (1e-11, 1e-9, 1e-7):
        system = System(fixed, values, point, data.deaths.new_tensor([damping]), exact=True)
        if system.positive.all():
            step = system.solve({name: part - part.detach() for name, part in gradient(fixed, values, slope).items()})
            moved = {name: (values[name] - step[name])[0] for name in values}
            return model.constrain(structure, moved, options.constraints)
    raise MortorchError("the fit is not at a strict minimum, so it has no gradient in the deaths")
