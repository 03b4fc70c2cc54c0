"""Exponential smoothing with a damped trend (Hyndman, Koehler, Ord and Snyder 2008)."""

from dataclasses import dataclass, field
from itertools import product

import torch
from torch import Generator, Tensor

from mortorch._utils.arguments import checked
from mortorch._utils.randomness import normal
from mortorch.dynamics.base import Dynamics, Series
from mortorch.dynamics.gaussian import GaussianProcess

_LEVEL_GAINS = (0.02, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1.0)
_SLOPE_SHARES = (0.0, 0.05, 0.15, 0.4, 0.8)  # of the level's gain
_DAMPINGS = (0.8, 0.9, 0.95, 0.98, 1.0)
_RANDOM_WALK = (1.0, 0.0, 1.0)
_CANDIDATES = (
    _RANDOM_WALK,
    *((alpha, 0.0, 0.0) for alpha in _LEVEL_GAINS),
    *((alpha, alpha * share, phi) for alpha, share, phi in product(_LEVEL_GAINS, _SLOPE_SHARES, _DAMPINGS)),
)
_FEWEST_TO_CHOOSE = 8
_SERIES_AT_ONCE = 128
_RIDGE = 1e-12  # a model without a trend says nothing of the first slope
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class SmoothedProcess(GaussianProcess):
    """`slope_error` [batch, series] is the standard error of the next step's slope, in units of `sigma`."""

    slope_error: Tensor = field(kw_only=True)

    def sample(self, steps: int, paths: int, generator: Generator, process: bool = True, drift: bool = True) -> Tensor:
        drawn = super().sample(steps, paths, generator, process, False)
        return drawn + drift * normal((paths, *self.sigma.shape, 1), generator, drawn) * self._slope_shift(steps)

    def covariance(self, steps: int, first: Tensor, second: Tensor, process: bool, drift: bool) -> Tensor:
        of_slope = self._slope_shift(steps)[:, first].square() * (first == second)[:, None]
        return super().covariance(steps, first, second, process, False) + drift * of_slope

    def _slope_shift(self, steps: int) -> Tensor:
        return self._recur((self.sigma * self.slope_error)[..., None] * (self.series.lead(steps) == 1))


@checked("dynamics")
@dataclass(frozen=True)
class ExponentialSmoothing(Dynamics):
    """Exponential smoothing with a damped trend (Hyndman, Koehler, Ord and Snyder 2008).

    k[t] = l + phi b + e[t], after which the level l is l + phi b + alpha e and the slope b is phi b + beta e.
    Each series takes the parameters of lowest AICc from a grid, which includes no trend (phi = 0) and an
    undamped one (phi = 1). The first level and slope are least-squares estimates. With fewer than eight
    periods, a series is a random walk with drift. The series are independent.
    """

    def fit(self, series: Series) -> SmoothedProcess:
        series.require(3, "exponential smoothing")
        shape = series.values.shape[:2]
        values, seen = series.values.flatten(0, 1), series.observed.repeat(shape[0], 1)
        with torch.no_grad():
            chunks = zip(values.split(_SERIES_AT_ONCE), seen.split(_SERIES_AT_ONCE), strict=True)
            chosen = torch.cat([_best_parameters(*chunk) for chunk in chunks])
        squares, level, slope, slope_error = (
            result.reshape(shape) for result in _smooth(values, seen, chosen[:, None])
        )
        alpha, beta, phi = chosen.reshape(*shape, 3).unbind(-1)
        freedom = series.observed.sum(1) - 1 - (phi > 0).long()
        # The model is an ARIMA(1,1,2) process.
        return SmoothedProcess(
            series,
            constant=torch.zeros_like(level),
            ar=torch.stack([1 + phi, -phi], -1),
            ma=torch.stack([alpha + phi * beta - 1 - phi, phi * (1 - alpha)], -1),
            state=torch.stack([level + phi * slope, -phi * level], -1),
            sigma=(squares / freedom).sqrt(),
            correlation=torch.eye(shape[1], dtype=level.dtype, device=level.device).expand(shape[0], -1, -1),
            constant_error=torch.zeros_like(level),
            statistics={"alpha": alpha, "beta": beta, "phi": phi, "slope": phi * slope},
            slope_error=phi * slope_error,
        )


def _best_parameters(values: Tensor, seen: Tensor) -> Tensor:
    """Alpha, beta and phi [series, 3]."""
    candidates = values.new_tensor(_CANDIDATES)
    phi, count = candidates[:, 2], seen.sum(1, keepdim=True).to(values)
    free = 3 + 2 * (phi > 0) + ((phi > 0) & (phi < 1))  # with the first states and the variance
    penalty = 2 * free * count / (count - free - 1)
    best = (count * _smooth(values, seen, candidates[None])[0].log() + penalty).argmin(1)
    return candidates[torch.where(count[:, 0] < _FEWEST_TO_CHOOSE, _CANDIDATES.index(_RANDOM_WALK), best)]


def _smooth(values: Tensor, seen: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The squared errors, the last level and slope, and that slope's standard error in units of sigma.

    Each is [series, candidate], from values [series, time] and parameters [series or 1, candidate, 3].
    The errors are linear in the first level and slope. So three filters run side by side, for the values
    and for a unit of each first state, and a regression combines them.
    """
    alpha, beta, phi = parameters.unbind(-1)
    started, unfinished = seen.cumsum(1) > 0, seen.flip(1).cumsum(1).flip(1) > 0
    units = torch.eye(3, dtype=values.dtype, device=values.device)[..., None, None]
    level, slope = (unit.expand(-1, len(values), alpha.shape[1]) for unit in units[1:])
    errors = []
    for value, known, running in zip(values.T, seen.T, (started & unfinished).T, strict=True):
        slope = slope * torch.where(running[:, None], phi, 1)
        level = level + slope * running[:, None]
        errors.append((units[0] * value[:, None] - level) * known[:, None])
        level, slope = level + alpha * errors[-1], slope + beta * errors[-1]
    columns = torch.stack(errors, -1).movedim(0, -2)
    design = columns[..., 1:, :]
    inverse = torch.linalg.inv(design @ design.mT + _RIDGE * units[1:, 1:, 0, 0])
    mix = torch.nn.functional.pad(-(inverse @ (design @ columns[..., :1, :].mT))[..., 0], (1, 0), value=1.0)
    level, slope = level.movedim(0, -1), slope.movedim(0, -1)
    squares = (mix[..., None, :] @ columns).square().sum((-2, -1)).clamp(min=_TINY)
    variance = (slope[..., None, 1:] @ inverse @ slope[..., 1:, None])[..., 0, 0]
    return squares, (mix * level).sum(-1), (mix * slope).sum(-1), variance.clamp(min=_TINY).sqrt()
