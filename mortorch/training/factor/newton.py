"""The batched Newton solver, safeguarded by Levenberg-Marquardt damping."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import itemgetter

import torch
from torch import Tensor

from mortorch.models.factor.structure import Values
from mortorch.training.factor.problem import Point, Problem
from mortorch.training.factor.system import System, gradient

MAX_ITERATIONS = 500
# The likelihood is flat along reparameterisations. This much damping makes the matrix invertible.
LEAST_DAMPING = 1e-10
_FISHER_ITERATIONS = 6
_CELLS_PER_CHUNK = 200_000


@dataclass(frozen=True, eq=False)
class Solution:
    """`values` are [batch, group, position]; the rest is [batch, population]."""

    values: Values
    converged: Tensor
    iterations: Tensor


def solve(
    problem: Problem, start: Values, max_iterations: int | None = None, tolerance: float | None = None
) -> Solution:
    """Minimises every fit of the batch. Populations that share nothing are fits of their own.

    A fit has converged when the undamped Newton step promises a gain below `tolerance`.
    """
    structure, batch = problem.structure, len(problem)
    populations = len(structure.grid.populations)
    values = {name: start[name].expand(batch, -1, -1) for name in structure.free}
    if structure.separable and populations > 1:
        apart = replace(problem.map(lambda values: values.flatten(0, 1)[:, None]), structure=structure.alone())
        solution = solve(
            apart, {name: own.flatten(0, 1)[:, None] for name, own in values.items()}, max_iterations, tolerance
        )
        values = {name: own.view(batch, populations, -1) for name, own in solution.values.items()}
        return Solution(values, solution.converged.view(batch, -1), solution.iterations.view(batch, -1))
    size = max(1, _CELLS_PER_CHUNK // structure.mask.numel())
    parts = []
    with torch.inference_mode():
        for first in range(0, batch, size):
            cut = itemgetter(slice(first, first + size))
            own = _each(values, cut)
            parts.append(
                _descend(problem.map(cut), own, max_iterations or MAX_ITERATIONS, tolerance or problem.loss.tolerance)
            )
    return Solution(
        {name: torch.cat([part.values[name] for part in parts]) for name in values},
        torch.cat([part.converged for part in parts])[:, None].expand(-1, populations),
        torch.cat([part.iterations for part in parts])[:, None].expand(-1, populations),
    )


def newton_step(problem: Problem, values: Values, point: Point, damping: Tensor, exact: bool) -> tuple[Values, Tensor]:
    """The step to subtract, and the gain that it promises: NaN if the matrix is not positive definite."""
    system, parts = System(problem, values, point, damping, exact), gradient(problem, values, point.slope)
    step = system.solve(parts)
    effects = problem.structure.effects
    products = [parts[name] * effects[name].groups.spread(step[name], -2) for name in step]
    return step, torch.where(system.positive, torch.cat(products, -1).sum((1, 2)) / 2, torch.nan)


def _each(values: Values, function: Callable[[Tensor], Tensor]) -> Values:
    return {name: function(own) for name, own in values.items()}


def _descend(problem: Problem, values: Values, max_iterations: int, tolerance: float) -> Solution:
    result = _each(values, torch.clone)
    point = problem.at(values)
    active = torch.arange(len(problem), device=point.objective.device)
    converged, iterations = torch.zeros_like(active, dtype=torch.bool), torch.full_like(active, max_iterations)
    damping = point.objective.new_full((2, len(problem)), LEAST_DAMPING)
    rounding = 1e-14 * (point.objective.abs() + problem.observed.deaths.sum((1, 2, 3))).nan_to_num(posinf=0)
    for iteration in range(max_iterations + 1):
        # Fisher scoring is safe, but slow on noisy data; then every other step uses the Hessian.
        exact = _FISHER_ITERATIONS < iteration < max_iterations and iteration % 2 == 1
        own = damping[int(exact)]
        step, promise = newton_step(problem, values, point, own, exact)
        small = promise < tolerance
        done = small & (own <= LEAST_DAMPING) & (not exact)
        if done.any() or iteration == max_iterations:
            for name in values:
                result[name][active] = values[name]
            converged[active[done]], iterations[active[done]] = True, iteration
            if done.all() or iteration == max_iterations:
                break
            keep = itemgetter(~done)
            problem, values, step, point = (
                problem.map(keep),
                _each(values, keep),
                _each(step, keep),
                Point(*map(keep, point)),
            )
            active, promise, small, own, rounding = map(keep, (active, promise, small, own, rounding))
            damping = damping[:, ~done]
        trial = {name: values[name] - step[name] for name in values}
        reached = problem.at(trial)
        gain = point.objective - reached.objective
        better = (gain >= -rounding) & promise.isfinite()
        if better.all():
            values, point = trial, reached
        else:
            values = {name: _where(better, trial[name], values[name]) for name in values}
            point = Point(*(_where(better, new, old) for new, old in zip(reached, point, strict=True)))
        eased = torch.where(gain > promise / 2, own / 10, torch.where(gain > promise / 10, own, own * 3))
        eased = torch.where(small & (not exact), 0, eased)
        raised = own * torch.where(own < 1e-6, 100, 10)
        damping[int(exact)] = torch.where(better, eased, raised).clamp(LEAST_DAMPING, 1e8)
    return Solution(result, converged, iterations)


def _where(choice: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where(choice.view(-1, *[1] * (new.dim() - 1)), new, old)
