"""Bootstrap replicates of a factor model, refitted as a batch from the fit itself."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from mortorch._utils.randomness import poisson, stream, uniform
from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError, by_number, warn
from mortorch.models.factor.constraints import Constraints
from mortorch.models.factor.model import FactorModel
from mortorch.models.factor.structure import Values
from mortorch.training.factor.estimation import estimate, problem_of, structure_of
from mortorch.training.factor.few_deaths import runs_away
from mortorch.training.factor.newton.chunks import CELLS_PER_CHUNK
from mortorch.training.factor.newton.problem import allows_threads
from mortorch.training.factor.newton.threads import side_by_side
from mortorch.training.factor.statistics import deviance_residuals
from mortorch.training.options import Options

_RESIDUALS_AT_ONCE = 1_000_000  # the samples of a seed depend on it
# A refit this close to its maximum is within a hundredth of a standard error.
_TOLERANCE = 5e-5


@dataclass(frozen=True, eq=False)
class Replicates:
    """The constrained parameters [replicate, group, position] of the refits that converged."""

    values: Values
    failed: int


def bootstrap(
    model: FactorModel, data: MortalityData, fit: Values, options: Options, kind: str, count: int, seed: int
) -> Replicates:
    """ "semiparametric" draws Poisson deaths around the observed ones, "residual" resamples residuals."""
    structure, observed = structure_of(model, data, options), options.observations(data)
    if kind == "semiparametric":
        data.require_exposure("the semiparametric bootstrap")
    assert options.loss is not None
    counts, threaded = options.loss.needs_exposure, allows_threads(structure, options.loss)
    if counts and options.trainer.tolerance is None:
        options = options.with_arguments(trainer=options.trainer.with_arguments(tolerance=_TOLERANCE))
    log_rate, start = structure.log_rates(fit), {name: values[None] for name, values in fit.items()}
    if options.constraints != Constraints():  # where a refit stops must not depend on them
        start = model.constrain(structure, start, Constraints())

    def refit(drawn: Tensor) -> Values | None:
        replicated = _replicated(observed, log_rate, kind, counts, drawn)
        problem = problem_of(structure, replicated, options)
        solution = estimate(model, problem, options, start)
        good = solution.converged.all(1)
        if counts and replicated.deaths.amin() == 0:
            good = good & ~runs_away(structure.log_rates(solution.values), problem.observed).any(1)
        values = {name: effect[good] for name, effect in solution.values.items()}
        return model.constrain(structure, values, options.constraints) if good.any() else None

    draws = _draws(observed, log_rate, kind, counts, count, stream(seed, "bootstrap"))
    parts = [part for part in side_by_side(refit, draws, threaded) if part]
    if not parts:
        raise MortorchError(f"none of the {count} bootstrap refits converged")
    values = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    if failed := count - len(values[structure.free[0]]):
        verb = by_number(failed, "is", "are")
        warn(f"{failed} of {count} bootstrap refits did not converge and {verb} left out of the intervals")
    return Replicates(values, failed)


def replicated_observations(
    data: MortalityData, log_rate: Tensor, options: Options, kind: str, count: int, seed: int
) -> Iterator[Observations]:
    """The data sets to which `bootstrap` refits, a chunk of replicates at a time."""
    if kind == "semiparametric":
        data.require_exposure("the semiparametric bootstrap")
    assert options.loss is not None
    observed, counts = options.observations(data), options.loss.needs_exposure
    for drawn in _draws(observed, log_rate, kind, counts, count, stream(seed, "bootstrap")):
        yield _replicated(observed, log_rate, kind, counts, drawn)


def _draws(
    observed: Observations, log_rate: Tensor, kind: str, counts: bool, count: int, generator: Generator
) -> Iterator[Tensor]:
    """Deaths or residuals [replicate, population, age, year], a chunk of replicates at a time."""
    size = max(1, CELLS_PER_CHUNK // observed.deaths.numel())
    if kind == "semiparametric":
        for first in range(0, count, size):
            yield poisson(observed.deaths.expand(min(size, count - first), -1, -1, -1), generator)
        return
    residuals = deviance_residuals(log_rate, observed) if counts else observed.log_rate - log_rate
    at_once = max(1, _RESIDUALS_AT_ONCE // observed.deaths.numel())
    for first in range(0, count, at_once):
        yield from _resampled(residuals, observed.weight > 0, min(at_once, count - first), generator).split(size)


def _replicated(observed: Observations, log_rate: Tensor, kind: str, counts: bool, drawn: Tensor) -> Observations:
    if kind == "semiparametric":
        deaths = drawn
    elif counts:
        deaths = deaths_of_residuals(drawn, observed.exposure * log_rate.exp())
    else:
        deaths = observed.exposure * (log_rate + drawn).exp()
    if observed.weight.amin() > 0 and deaths.amin() > 0:  # no cell needs a mask or a substitute, which are slow
        return observed._replace(deaths=deaths, log_rate=(deaths / observed.exposure).log_())
    return observed.with_deaths(torch.where(observed.weight > 0, deaths, 0))


def _resampled(residuals: Tensor, used: Tensor, count: int, generator: Generator) -> Tensor:
    """Each population draws from its own residuals, since their spread grows with its size."""
    parts = []
    for of_population, cells in zip(residuals, used, strict=True):
        pool = of_population[cells]
        parts.append(pool[(uniform((count, *of_population.shape), generator, pool) * len(pool)).long()])
    return torch.stack(parts, 1)


def deaths_of_residuals(residuals: Tensor, expected: Tensor) -> Tensor:
    """The deaths with these deviance residuals; 0 where no count has so low a residual."""
    target = residuals / expected.clamp(min=1e-300).sqrt()
    reachable = target > -(2**0.5)
    ratio = (1 + target.clamp(-(2**0.5), 1e3) / 2).square() * (1 + target.clamp(-1, 0) ** 3 / 2)
    for _ in range(7):  # Newton's method on ratio log(ratio) - ratio + 1 = target^2 / 2
        slope = ratio.log()
        step = (ratio * slope - ratio + 1 - target**2 / 2) / slope
        ratio = torch.where(slope.abs() > 1e-6, torch.maximum(ratio - step, ratio / 20), ratio)
    return torch.where(reachable, ratio * expected, 0)
