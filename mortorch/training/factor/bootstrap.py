"""Bootstrap replicates of a factor model, refitted as a batch from the fit itself."""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from mortorch.data import MortalityData
from mortorch.data.mortality_data import log_rates_of
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError, warn
from mortorch.models.factor.constraints import Constraints
from mortorch.models.factor.model import FactorModel
from mortorch.models.factor.structure import Values
from mortorch.randomness import poisson, stream, uniform
from mortorch.training.factor.estimation import estimate, problem_of, structure_of
from mortorch.training.factor.sparse import runs_away
from mortorch.training.factor.statistics import deviance_residuals
from mortorch.training.options import Options

_CELLS_AT_ONCE = 1_000_000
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
    counts = options.loss.needs_exposure
    if counts and options.trainer.tolerance is None:
        options = options.with_arguments(trainer=options.trainer.with_arguments(tolerance=_TOLERANCE))
    log_rate, start = structure.log_rates(fit), {name: values[None] for name, values in fit.items()}
    if options.constraints != Constraints():  # where a refit stops must not depend on them
        start = model.constrain(structure, start, Constraints())
    generator, size, parts = stream(seed, "bootstrap"), max(1, _CELLS_AT_ONCE // data.mask.numel()), []
    for first in range(0, count, size):
        drawn = _draw(observed, log_rate, kind, options, min(size, count - first), generator)
        problem = problem_of(structure, drawn, options)
        solution = estimate(model, problem, options, start)
        good = solution.converged.all(1)
        if counts and (drawn.deaths == 0).any():
            good = good & ~runs_away(structure.log_rates(solution.values), problem.observed).any(1)
        if good.any():
            values = {name: own[good] for name, own in solution.values.items()}
            parts.append(model.constrain(structure, values, options.constraints))
    if not parts:
        raise MortorchError(f"none of the {count} bootstrap refits converged")
    values = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    if failed := count - len(values[structure.free[0]]):
        warn(f"{failed} of {count} bootstrap refits did not converge and are left out of the intervals")
    return Replicates(values, failed)


def _draw(
    observed: Observations, log_rate: Tensor, kind: str, options: Options, count: int, generator: Generator
) -> Observations:
    assert options.loss is not None
    used = observed.weight > 0
    if kind == "semiparametric":
        deaths = poisson(observed.deaths.expand(count, -1, -1, -1), generator)
    elif options.loss.needs_exposure:
        residuals = _resampled(deviance_residuals(log_rate, observed), used, count, generator)
        deaths = deaths_of_residuals(residuals, observed.exposure * log_rate.exp())
    else:
        deaths = observed.exposure * (log_rate + _resampled(observed.log_rate - log_rate, used, count, generator)).exp()
    deaths = torch.where(used, deaths, 0)
    return observed._replace(deaths=deaths, log_rate=log_rates_of(deaths, observed.exposure))


def _resampled(residuals: Tensor, used: Tensor, count: int, generator: Generator) -> Tensor:
    """Each population draws from its own residuals, since their spread grows with its size."""
    parts = []
    for own, cells in zip(residuals, used, strict=True):
        pool = own[cells]
        parts.append(pool[(uniform((count, *own.shape), generator, pool) * len(pool)).long()])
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
