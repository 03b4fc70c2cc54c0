"""The distribution of deaths that quantiles of observed rates imply, with no Poisson noise on top."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Generator, Tensor
from torch.special import log_ndtr, ndtr

from mortorch._utils.randomness import uniform
from mortorch.evaluation.scores.crps import SMOOTH_FROM, crps_of_curve, log_count, over_steps
from mortorch.forecast.quantile_curve import QuantileCurve


@dataclass(frozen=True)
class RoundedDeaths:
    """Deaths D, rounded to whole numbers of at least 0, where `curve` [knot, cell] is that of log(D + 1/2)."""

    curve: QuantileCurve

    @classmethod
    def through(cls, scores: Tensor, deaths: Tensor) -> Self:
        """With quantiles `deaths` [knot, cell]. Beyond the outer ones, the tails are no lighter than Poisson noise.

        Otherwise two equal quantiles, which are common among few deaths, would rule out one more death.
        """
        values = log_count(deaths)
        slopes = (values.diff(dim=0) / scores.diff()[:, None])[[0, -1]]
        below, above = torch.maximum(slopes, (deaths[[0, -1]] + 1).rsqrt())
        knots = torch.cat([scores[:1] - 1, scores, scores[-1:] + 1])
        return cls(QuantileCurve(knots, torch.cat([values[:1] - below, values, values[-1:] + above])))

    def _score_up_to(self, deaths: Tensor) -> Tensor:
        """The normal score of P(D <= deaths), for deaths [count, cell]."""
        return self.curve.score_of(log_count(deaths + 0.5).contiguous()).where(deaths > -1, -torch.inf)

    def log_prob(self, deaths: Tensor) -> Tensor:
        low, high = self._score_up_to(torch.stack([deaths - 1, deaths]))
        # In the upper tail, the mirror image keeps the digits.
        less, more = log_ndtr(torch.where(low > 0, -high, low)), log_ndtr(torch.where(low > 0, -low, high))
        return more + (-(less - more).expm1()).log()

    def pit(self, deaths: Tensor, generator: Generator) -> Tensor:
        below, at = ndtr(self._score_up_to(torch.stack([deaths - 1, deaths])))
        return torch.lerp(below, at, uniform(at.shape, generator, at))

    def crps(self, deaths: Tensor) -> Tensor:
        """Of log(deaths + 1/2). Low counts are summed one by one, and the rounding of higher ones is ignored."""
        counts = torch.arange(SMOOTH_FROM, dtype=deaths.dtype, device=deaths.device)[:, None]
        cdf, outcome = ndtr(self._score_up_to(counts.expand(-1, len(deaths)))), log_count(deaths)
        return over_steps(cdf, outcome).sum(0) + crps_of_curve(self.curve, outcome, log_count(counts[-1] + 1))
