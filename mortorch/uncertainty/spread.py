"""The spread of underlying rates: net of counting noise, and accumulated over the rounds of a recursion."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortorch.forecast.quantile_curve import QuantileCurve

_LEAST_TREND_SHARE = 0.05  # of the head's variance; a head that is too narrow must not leave paths without risk
_SECOND_ORDER = 2.5  # it matches the exact mean squared error to a tenth from 4 expected deaths on
_TINY = 1e-20


def root(values: Tensor) -> Tensor:
    """The square root, with the gradient 0 at 0, where that of `sqrt` would turn all others into NaN."""
    return torch.where(values > 0, values, 1).sqrt() * (values > 0)


def sampling_variance(log_rate: Tensor, exposure: Tensor) -> Tensor:
    """The Poisson variance of an observed log rate, at most 1.

    With few deaths it exceeds 1 / deaths, and that excess must not be taken for an error of the trend.
    """
    deaths = (exposure * log_rate.exp()).clamp(min=1)
    return (1 / deaths + _SECOND_ORDER / deaths**2).clamp(max=1)


def trend_share(variance: Tensor, sampling: Tensor) -> Tensor:
    """The share of an observed log rate's variance that is not counting noise."""
    return (1 - sampling / variance.clamp(min=_TINY)).clamp(min=_LEAST_TREND_SHARE)


class Spread(NamedTuple):
    """Offsets [knot, population, age, step] of a `QuantileCurve`, of observed and of underlying rates.

    `persistence` [1, population, age, step] is the correlation of a step's error with the one before.
    """

    observed: Tensor
    underlying: Tensor
    persistence: Tensor


def accumulated(curve: QuantileCurve, sampling: Tensor, horizon: int, year_correlation: float) -> Spread:
    """The spread of a recursive forecast, whose every round of `horizon` steps has the head's own `curve`.

    A round starts from the last one's forecast, so it inherits that one's error of the underlying
    rate, but not its counting noise. Rounds are independent, and their offsets add in squares.
    Within a round, neighbouring steps have the `year_correlation`.
    """
    step = torch.arange(sampling.shape[-1], device=sampling.device)
    trend = curve.scaled(trend_share(curve.spread**2, sampling).sqrt())

    def inherited(squares: Tensor) -> Tensor:
        return pad(squares[..., horizon - 1 :: horizon].cumsum(-1), (1, 0))[..., step // horizon]

    side, carried = curve.scores.sign().view(-1, 1, 1, 1), inherited(trend.offsets**2)
    observed, underlying = (side * root(part.offsets**2 + carried) for part in (curve, trend))

    fresh, shared = trend.spread, inherited(trend.spread**2)
    total = root(shared + fresh**2)
    covariance = shared + year_correlation * fresh * _year_before(fresh) * (step % horizon > 0)
    persistence = (covariance / (total * _year_before(total)).clamp(min=_TINY)).clamp(max=1)
    return Spread(observed, underlying, persistence[None])


def _year_before(values: Tensor) -> Tensor:
    return pad(values[..., :-1], (1, 0))
