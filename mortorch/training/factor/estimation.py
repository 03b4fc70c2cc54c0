"""From observations to constrained parameters, for a batch of data sets and without Lightning."""

from dataclasses import replace

import torch

from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError
from mortorch.models import Constraints, LeeCarter
from mortorch.models.factor.model import FactorModel, minimises_loss
from mortorch.models.factor.structure import Structure, Values
from mortorch.training.factor.few_deaths import with_prior, with_some_deaths
from mortorch.training.factor.newton.problem import Problem
from mortorch.training.factor.newton.solver import LEAST_DAMPING, Solution, newton_step, solve
from mortorch.training.losses import Poisson, SquaredError
from mortorch.training.options import Options

# Gradient methods cannot match the precision of Newton's method. This leaves 0.01 of a log-likelihood.
_FIRST_ORDER_SLACK = 1e4
_SAME_LOG_RATE = 1e-6


def structure_of(model: FactorModel, data: MortalityData, options: Options) -> Structure:
    """The model on the cells that have weight."""
    return model.lay_on(data if options.weights is None else data.masked(options.weights.to(data.deaths) == 0))


def problem_of(structure: Structure, observed: Observations, options: Options) -> Problem:
    assert options.loss is not None
    if options.loss.needs_exposure:
        if options.shrink:
            observed = with_prior(
                observed, structure.mask.new_tensor([name in options.shrink for name in structure.grid.populations])
            )
        observed = with_some_deaths(structure, observed)[0]
    return Problem.of(structure, options.loss, observed)


def single_problem(model: FactorModel, data: MortalityData, options: Options) -> Problem:
    """The batch of one fit, to the data as it is."""
    observed = options.observations(data).map(lambda values: values[None])
    return problem_of(structure_of(model, data, options), observed, options)


def as_batch(values: Values) -> Values:
    return {name: effect[None] for name, effect in values.items()}


def are_finite(values: Values) -> bool:
    return all(effect.isfinite().all() for effect in values.values())


def estimate(model: FactorModel, problem: Problem, options: Options, start: Values | None = None) -> Solution:
    """The unconstrained solution by the model's own method, from a warm `start` if it takes one."""
    structure, trainer = problem.structure, options.trainer
    limits = trainer.max_iterations, trainer.tolerance
    if model.method == "likelihood":
        start = start or model.start(structure, problem.observed, problem.loss.needs_exposure)
        solution = solve(problem, start, *limits)
    else:
        start = model.start(structure, problem.observed, by_deaths=False)
        if minimises_loss(model) and (problem.weighted or problem.penalties):
            # The SVD is the least-squares fit only of a complete, unweighted table.
            solution = solve(problem, start, *limits)
        else:
            shape = len(problem), len(structure.grid.populations)
            done = torch.ones(shape, dtype=torch.bool, device=structure.mask.device)
            solution = Solution(start, done, torch.zeros_like(done, dtype=torch.long))
    return _matched_to_deaths(problem, solution) if model.match_deaths else solution


def promised_gain(problem: Problem, values: Values) -> torch.Tensor:
    """How much lower [batch] a Newton step expects the loss to get."""
    point = problem.at(values)
    return newton_step(problem, values, point, torch.full_like(point.objective, LEAST_DAMPING), False)[1]


def is_solution(model: FactorModel, data: MortalityData, options: Options, values: Values) -> bool:
    """Whether parameters that came from anywhere are, near enough, those of the model's own method."""
    if not are_finite(values):
        return False
    problem, values = single_problem(model, data, options), as_batch(values)
    structure = problem.structure
    if minimises_loss(model) and not model.match_deaths:
        if problem.penalties:  # they hold in their own normalisation
            values = model.constrain(structure, values, Constraints())
        tolerance = options.trainer.tolerance or problem.loss.tolerance * _FIRST_ORDER_SLACK
        return bool(promised_gain(problem, values) < tolerance)
    gap = structure.log_rates(values) - structure.log_rates(estimate(model, problem, options).values)
    return bool((gap * structure.mask).abs().max() < _SAME_LOG_RATE)


def _matched_to_deaths(problem: Problem, solution: Solution) -> Solution:
    """Schnürch (2022), equation 2.3: Newton's method on each year's log total of fitted deaths."""
    structure, observed, values = problem.structure, problem.observed, dict(solution.values)
    name = next((name for name in structure.free if structure.effects[name].axis == "year"), None)
    if name is None or structure.link != "log":
        raise MortorchError("model.match_deaths needs a period term and the log link")
    groups = structure.effects[name].groups

    def total(cells: torch.Tensor) -> torch.Tensor:
        return groups.total((cells * observed.weight).sum(-2), -2)

    deaths, seen = total(observed.deaths).clamp(min=0.5), total(observed.exposure) > 0
    for _ in range(50):
        expected = Poisson().derivatives(structure.log_rates(values), observed)[2]
        gap = torch.where(seen, (total(expected) / deaths).log(), 0)
        if gap.abs().max() < 1e-12:
            break
        slope = total(expected * structure.derivative(values, name)) / total(expected)
        values[name] = values[name] - torch.where(seen, gap / slope, 0)
    # Age effects of both signs can leave a year without a root; its index then stays as it was.
    solved = gap.abs() < 1e-8
    values[name] = torch.where(solved, values[name], solution.values[name])
    return replace(solution, values=values, converged=solution.converged & groups.spread(solved.all(-1), -1))


def individual_fits(data: MortalityData, options: Options) -> Values:
    """Each population's Lee-Carter parameters with the usual constraints, by Poisson likelihood if possible."""
    model, loss = LeeCarter(), Poisson() if data.has_exposure else SquaredError("log")
    structure, options = model.lay_on(data), replace(options, loss=loss)
    problem = problem_of(structure, options.observations(data).map(lambda values: values[None]), options)
    values = model.constrain(structure, estimate(model, problem, options).values, Constraints())
    return {name: effect[0] for name, effect in values.items()}
