"""Quantiles of log rates as a function of the normal score, for intervals that need not be log-normal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, Self

import torch
from torch import Tensor


def normal_scores(probabilities: Sequence[float]) -> list[float]:
    """The quantiles of the standard normal distribution."""
    return [NormalDist().inv_cdf(probability) for probability in probabilities]


@dataclass(frozen=True, eq=False)
class QuantileCurve:
    """The log rate's quantile at probability Phi(`scores`[k]) lies `offsets`[k] above the log of the median.

    `scores` [knot] increase, and `offsets` is [knot, population, age, year]. The curve is straight
    between the knots and continues its outer pieces beyond them. So a straight curve is a
    log-normal distribution, and the curve at a standard normal draw is a draw of the error.
    """

    scores: Tensor
    offsets: Tensor

    def at(self, scores: Tensor) -> Tensor:
        """The offsets [draw, cell...] at `scores` [draw, cell...], whose cell axes may have length 1."""
        shape = self.offsets.shape[1:]
        knots, scores = self.scores.to(self.offsets), scores.to(self.offsets)
        piece = torch.bucketize(scores.detach().contiguous(), knots[1:-1])
        share = (scores - knots[piece]) / knots.diff()[piece]
        piece = piece.expand(len(scores), *shape)
        return torch.lerp(self.offsets.gather(0, piece), self.offsets.gather(0, piece + 1), share)

    def at_each(self, scores: Sequence[float]) -> Tensor:
        """The offsets [score, cell...] at scores that all cells share."""
        return self.at(self.offsets.new_tensor(scores).view(-1, *[1] * (self.offsets.dim() - 1)))

    @property
    def spread(self) -> Tensor:
        """Half the distance between the scores -1 and 1: the standard deviation, if the curve is straight."""
        below, above = self.at_each([-1.0, 1.0])
        return (above - below) / 2

    def select(self, index: tuple[Any, ...]) -> Self:
        """The curve of the cells that `index` cuts out of [population, age, year]."""
        return replace(self, offsets=self.offsets[:, *index])

    def scaled(self, factor: Tensor | float) -> Self:
        """Stretched about the median by a factor that broadcasts to [population, age, year]."""
        return replace(self, offsets=self.offsets * factor)
