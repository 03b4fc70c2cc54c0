"""The batched Newton solver, safeguarded by Levenberg-Marquardt damping."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter

import torch
from torch import Tensor

from mortorch.models.factor.structure import Values
from mortorch.training.factor.newton.chunks import Chunk, chunks_of
from mortorch.training.factor.newton.problem import Point, Problem, allows_threads
from mortorch.training.factor.newton.system import System, gradient
from mortorch.training.factor.newton.threads import side_by_side, stop_if_abandoned

MAX_ITERATIONS = 500
# The likelihood is flat along reparameterisations. This much damping makes the matrix invertible.
LEAST_DAMPING = 1e-10
_FISHER_ITERATIONS = 6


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
    structure, limits = problem.structure, (max_iterations or MAX_ITERATIONS, tolerance or problem.loss.tolerance)
    shape = len(problem), len(structure.grid.populations)
    values = {name: start[name].detach().expand(len(problem), -1, -1).clone() for name in structure.free}
    converged, iterations = structure.mask.new_zeros(shape), structure.mask.new_zeros(shape, dtype=torch.long)

    def solved(chunk: Chunk) -> tuple[Chunk, Solution]:
        with torch.inference_mode():
            return chunk, _descend(chunk.problem(), chunk.take(values), *limits)

    for chunk, part in side_by_side(solved, chunks_of(problem), allows_threads(structure, problem.loss)):
        chunk.put(values, part.values)
        converged[chunk.place], iterations[chunk.place] = part.converged[:, None], part.iterations[:, None]
    return Solution(values, converged, iterations)


def newton_step(problem: Problem, values: Values, point: Point, damping: Tensor, exact: bool) -> tuple[Values, Tensor]:
    """The step to subtract, and the gain that it promises: NaN if the matrix is not positive definite."""
    if not exact and _share_information(problem, values, point, damping):
        system = System(problem.map(_first), _each(values, _first), Point(*map(_first, point)), _first(damping))
    else:
        system = System(problem, values, point, damping, exact)
    parts = gradient(problem, values, point.slope)
    step = system.solve(parts)
    effects = problem.structure.effects
    products = [parts[name] * effects[name].groups.spread(step[name], -2) for name in step]
    return step, torch.where(system.positive, torch.cat(products, -1).sum((1, 2)) / 2, torch.nan)


def _share_information(problem: Problem, values: Values, point: Point, damping: Tensor) -> bool:
    """Whether one matrix serves all fits, as it does in the first step of Poisson bootstrap refits."""
    parts = *values.values(), damping, point.curvature, *problem.penalties.values()
    return len(problem) > 1 and all(map(_is_uniform, parts))


def _is_uniform(batch: Tensor) -> bool:
    return torch.equal(batch[1:], batch[:-1])


def _first(batch: Tensor) -> Tensor:
    return batch[:1]


def _each(values: Values, function: Callable[[Tensor], Tensor]) -> Values:
    return {name: function(effect) for name, effect in values.items()}


def _descend(problem: Problem, values: Values, max_iterations: int, tolerance: float) -> Solution:
    result = _each(values, torch.clone)
    point = problem.at(_each(values, _first) if all(map(_is_uniform, values.values())) else values)
    active = torch.arange(len(problem), device=point.objective.device)
    converged, iterations = torch.zeros_like(active, dtype=torch.bool), torch.full_like(active, max_iterations)
    damping = point.objective.new_full((2, len(problem)), LEAST_DAMPING)
    rounding = 1e-14 * (point.objective.abs() + problem.observed.deaths.sum((1, 2, 3))).nan_to_num(posinf=0)
    for iteration in range(max_iterations + 1):
        stop_if_abandoned()
        # Fisher scoring is safe, but slow on noisy data; then every other step uses the Hessian.
        exact = _FISHER_ITERATIONS < iteration < max_iterations and iteration % 2 == 1
        damped_by = damping[int(exact)]
        step, promise = newton_step(problem, values, point, damped_by, exact)
        small = promise < tolerance
        done = small & (damped_by <= LEAST_DAMPING) & (not exact)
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
            active, promise, small, damped_by, rounding = map(keep, (active, promise, small, damped_by, rounding))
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
        eased = torch.where(
            gain > promise / 2, damped_by / 10, torch.where(gain > promise / 10, damped_by, damped_by * 3)
        )
        eased = torch.where(small & (not exact), 0, eased)
        raised = damped_by * torch.where(damped_by < 1e-6, 100, 10)
        damping[int(exact)] = torch.where(better, eased, raised).clamp(LEAST_DAMPING, 1e8)
    return Solution(result, converged, iterations)


def _where(choice: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where(choice.view(-1, *[1] * (new.dim() - 1)), new, old)
