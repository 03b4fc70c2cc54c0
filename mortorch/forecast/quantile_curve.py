"""Quantiles of log rates as a function of the normal score, for intervals that need not be log-normal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, Self

import torch
from torch import Tensor

_LEAST_RISE = 1e-12


def normal_scores(probabilities: Sequence[float]) -> list[float]:
    """The quantiles of the standard normal distribution."""
    return [NormalDist().inv_cdf(probability) for probability in probabilities]


@dataclass(frozen=True, eq=False)
class QuantileCurve:
    """The log rate's quantile at probability Phi(`scores`[k]) lies `offsets`[k] above the log of the median.

    `scores` [knot] increase, and `offsets` is [knot, population, age, year]. The curve is straight
    between the knots and continues its outer pieces beyond them. So a straight curve is a
    log-normal distribution, and the curve at a standard normal draw is a draw of the error.

    A network's head learns the quantiles of observed rates directly. `observed_offsets` keeps those,
    while `offsets` are of the underlying rate.
    """

    scores: Tensor
    offsets: Tensor
    observed_offsets: Tensor | None = None

    @classmethod
    def normal(cls, log_std: Tensor) -> Self:
        return cls(log_std.new_tensor([-1.0, 1.0]), torch.stack([-log_std, log_std]))

    @classmethod
    def symmetric(cls, scores: Sequence[float], deviations: Sequence[float], log_std: Tensor) -> Self:
        """So many `deviations` of `log_std` above the median at the positive `scores`, and as many below it."""
        knots, factors = (
            log_std.new_tensor([*(-value for value in half[::-1]), *half]) for half in (scores, deviations)
        )
        return cls(knots, factors.view(-1, *[1] * log_std.dim()) * log_std)

    def at(self, scores: Tensor) -> Tensor:
        """The offsets [draw, cell...] at `scores` [draw, cell...], whose cell axes may have length 1."""
        return self.with_slope_at(scores)[0]

    def with_slope_at(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """What `at` gives, and the curve's slopes there."""
        knots, scores = self.scores.to(self.offsets), scores.to(self.offsets)
        if len(knots) == 2:
            slope = self.offsets.diff(dim=0) / knots.diff()
            return torch.addcmul(self.offsets[:1], slope, scores - knots[0]), slope
        piece = torch.bucketize(scores.detach().contiguous(), knots[1:-1])
        rows = piece.expand(len(scores), *self.offsets.shape[1:])
        start = self.offsets.gather(0, rows)
        slope = (self.offsets.gather(0, rows + 1) - start) / knots.diff()[piece]
        return torch.addcmul(start, slope, scores - knots[piece]), slope

    def score_of(self, offsets: Tensor) -> Tensor:
        """The inverse of `at`: the scores [draw, cell...] at which the curve has these offsets."""
        knots, piece = self.scores.to(self.offsets), torch.zeros_like(offsets, dtype=torch.long)
        for inner in self.offsets[1:-1]:
            piece += offsets > inner
        start = self.offsets.gather(0, piece)
        rise = (self.offsets.gather(0, piece + 1) - start).clamp(min=_LEAST_RISE)
        return knots[piece] + knots.diff()[piece] * (offsets - start) / rise

    def at_each(self, scores: Sequence[float]) -> Tensor:
        """The offsets [score, cell...] at scores that all cells share."""
        return self.at(self.offsets.new_tensor(scores).view(-1, *[1] * (self.offsets.dim() - 1)))

    def observed_rates(self, probabilities: Sequence[float], median: Tensor, exposure: Tensor | None) -> Tensor:
        """The quantiles [probability, population, age, year] that `observed_offsets` stand for."""
        assert self.observed_offsets is not None
        rates = median * QuantileCurve(self.scores, self.observed_offsets).at_each(normal_scores(probabilities)).exp()
        if exposure is None:
            return rates
        # The head has learned a cell without deaths as half a death.
        return rates * ((rates * exposure >= 1) | (rates >= median) | (exposure == 0))

    @property
    def spread(self) -> Tensor:
        """Half the distance between the scores -1 and 1: the standard deviation, if the curve is straight."""
        below, above = self.at_each([-1.0, 1.0])
        return (above - below) / 2

    def select(self, index: tuple[Any, ...]) -> Self:
        """The curve of the cells that `index` cuts out of [population, age, year]."""
        observed = None if self.observed_offsets is None else self.observed_offsets[:, *index]
        return replace(self, offsets=self.offsets[:, *index], observed_offsets=observed)

    def widened(self, deviation: Tensor) -> Self:
        """With an independent normal error of this standard deviation; exact if the curve is straight."""
        scores = self.scores.to(self.offsets).view(-1, *[1] * (self.offsets.dim() - 1))
        variance = self.offsets**2 + (scores * deviation) ** 2
        return type(self)(self.scores, variance.clamp(min=_LEAST_RISE**2).sqrt() * scores.sign() * (variance > 0))

    def scaled(self, factor: Tensor | float) -> Self:
        """Stretched about the median by a factor that broadcasts to [population, age, year]."""
        return replace(self, offsets=self.offsets * factor, observed_offsets=None)
