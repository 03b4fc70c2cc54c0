"""The distribution of observed deaths: Poisson counts on top of an uncertain underlying rate."""

from dataclasses import dataclass
from functools import cache
from statistics import NormalDist
from typing import Any, Self

import numpy as np
import torch
from torch import Generator, Tensor
from torch.special import gammaincc, ndtr, ndtri

from mortorch._utils.arguments import Share, checked
from mortorch._utils.randomness import stream, uniform
from mortorch.errors import MortorchError, described
from mortorch.forecast.quantile_curve import QuantileCurve

_NODES = 12
_CELLS_AT_ONCE = 16_384  # with all their nodes, they stay in the processor's cache
_MANY_DEATHS = 100  # from here on, Wilson and Hilferty's approximation is within 1e-4, and much faster
_MODE_STEPS = 8
_NEWTON_STEPS, _MOST_STEPS = 8, 200
_MOST_DEATHS = 1e15
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class DeathDistribution:
    """Deaths D ~ Poisson(`expected` exp(u)) in each cell, where the error u of the log rate follows `curve`.

    Deaths may be fractional, as the HMD's are; the formulas then interpolate.
    Integrals over u are taken by Gauss-Hermite quadrature. Results carry no gradient.

    Args:
        expected: The exposure times the median rate, in any shape.
        curve: The quantiles of u. Its offsets have the shape of `expected` after their knots.
    """

    expected: Tensor
    curve: QuantileCurve

    def cdf(self, deaths: Tensor) -> Tensor:
        """P(D <= deaths).

        Args:
            deaths: The deaths of each cell.
        """
        return self._in_parts(DeathDistribution._cdf, deaths)

    def log_prob(self, deaths: Tensor) -> Tensor:
        """log P(D = deaths), accurate far into the tails.

        Args:
            deaths: The deaths of each cell.
        """
        return self._in_parts(DeathDistribution._log_prob, deaths)

    @checked()
    def quantile(self, probability: Share) -> Tensor:
        """The least whole number of deaths whose cdf reaches the probability.

        Args:
            probability: Above 0 and below 1.
        """
        return self._in_parts(DeathDistribution._quantile, self.expected.new_tensor(probability))

    def pit(self, deaths: Tensor, generator: Generator | None = None) -> Tensor:
        """The randomised probability integral transform, which is uniform if the distribution is right.

        Args:
            deaths: The observed deaths of each cell.
            generator: The stream that randomises it; by default a fixed one.
        """
        below, at = self.cdf(deaths - 1), self.cdf(deaths)
        return torch.lerp(below, at, uniform(at.shape, generator or stream("pit"), at))

    def rough_quantiles(self, scores: Tensor) -> Tensor:
        """Deaths [score, cell...] near the quantiles at normal `scores`, which rate and chance share by variance."""
        spread = self.curve.spread
        share = spread / (spread**2 + 1 / (self.expected + 0.5)).sqrt()
        underlying = self.expected * self.curve.at(scores * share).exp()
        return underlying + scores * (1 - share**2).sqrt() * underlying.sqrt()

    def select(self, index: Any) -> Self:
        """The cells that an index or a mask picks."""
        offsets = self.curve.offsets.expand(-1, *self.expected.shape)
        return type(self)(self.expected[index], QuantileCurve(self.curve.scores, offsets[:, index]))

    def _in_parts(self, function: Any, values: Tensor) -> Tensor:
        shape, scores = self.expected.shape, self.curve.scores
        expected, values = (cells.detach().double().expand(shape).flatten() for cells in (self.expected, values))
        offsets = self.curve.offsets.detach().double().expand(-1, *shape).reshape(len(scores), -1)
        pieces = zip(*(cells.split(_CELLS_AT_ONCE, -1) for cells in (expected, offsets, values)), strict=True)
        parts = [
            function(DeathDistribution(mean, QuantileCurve(scores, knots)), given) for mean, knots, given in pieces
        ]
        return torch.cat(parts).view(shape)

    def _cdf(self, deaths: Tensor) -> Tensor:
        """At most k die if the (k + 1)th death, at a Gamma(k + 1) time, comes after the expected number.

        Of the two random parts, the integral runs over the narrower, so that the other is smooth in it.
        """
        order, result = (deaths + 1).clamp(min=_TINY), torch.zeros_like(deaths)
        counting_wider = (self.curve.spread**2 * order < 1) | (self.expected == 0)
        for cells, method in ((counting_wider, self._over_rates), (~counting_wider, self._over_counts)):
            if (cells := cells & (deaths > -1)).any():
                result[cells] = method(self.select(cells), order[cells])
        return result.clamp(0, 1)

    @staticmethod
    def _over_rates(part: "DeathDistribution", order: Tensor) -> Tensor:
        scores, weights = _nodes(order)
        means = part.expected * part.curve.at(scores).exp()
        survival = ndtr((1 - 1 / (9 * order) - (means / order) ** (1 / 3)) * 3 * order.sqrt())
        few = order < _MANY_DEATHS
        survival[:, few] = gammaincc(order[few], means[:, few].clamp(max=_MOST_DEATHS))
        return (weights * survival).sum(0)

    @staticmethod
    def _over_counts(part: "DeathDistribution", order: Tensor) -> Tensor:
        # This cubic takes a normal score close to the log of a Gamma variable; the weights mend what is left.
        scores, weights = _nodes(order)
        t = scores / order.sqrt()
        log_ratio, slope = t - t**2 / 6 + t**3 / 36, 1 - t / 3 + t**2 / 12
        weights = weights * slope * (order * (log_ratio - log_ratio.expm1()) + scores**2 / 2).exp()
        needed = log_ratio + (order / part.expected).log()
        return (weights * ndtr(part.curve.score_of(needed))).sum(0) / weights.sum(0)

    def _log_prob(self, deaths: Tensor) -> Tensor:
        """The nodes are centred on the most likely underlying rate, given these deaths."""
        log_expected, count = self.expected.clamp(min=_TINY).log(), deaths + 0.5
        spread = self.curve.spread
        mode = spread * count * (count.log() - log_expected) / (1 + spread**2 * count)
        for _ in range(_MODE_STEPS):
            offset, slope = (batched[0] for batched in self.curve.with_slope_at(mode[None]))
            mean = (log_expected + offset).exp().clamp(max=_MOST_DEATHS)
            precision = 1 + slope**2 * mean
            step = (slope * (deaths - mean) - mode) / precision
            mode = mode + step / (step * slope).abs().clamp(min=1)  # no step changes the log rate by more than 1
        scores, weights = _nodes(deaths)
        points = mode + scores * precision.rsqrt()
        log_means = log_expected + self.curve.at(points)
        terms = deaths * log_means - log_means.exp() + (scores**2 - points**2) / 2 + weights.log()
        return terms.logsumexp(0) - precision.log() / 2 - torch.lgamma(deaths + 1)

    def _quantile(self, probability: Tensor) -> Tensor:
        """Newton's method on the normal score of the cdf, inside a bracket that it falls back on halving."""
        score, spread = NormalDist().inv_cdf(float(probability[0])), self.curve.spread
        guess = self.rough_quantiles(spread.new_tensor([[score]]))[0].round().clamp(0, _MOST_DEATHS)
        low, high = torch.full_like(guess, -1), torch.full_like(guess, _MOST_DEATHS + 1)
        cells = torch.arange(len(guess), device=guess.device)
        for step in range(_MOST_STEPS):
            reached = self.select(cells)._cdf(guess)
            enough = reached >= probability[0]
            high[cells[enough]], low[cells[~enough]] = guess[enough], guess[~enough]
            if step < _NEWTON_STEPS:
                gap = (score - ndtri(reached)).clamp(-3, 3)
                guess = guess + (guess + 1) * (gap * (spread[cells] ** 2 + 1 / (guess + 1)).sqrt()).clamp(max=3).expm1()
            else:
                guess = ((low[cells] + 2) * (high[cells] + 2)).sqrt() - 2
            guess, still_open = guess.ceil().clamp(low[cells] + 1, high[cells] - 1), high[cells] - low[cells] > 1
            cells, guess = cells[still_open], guess[still_open]
            if not len(cells):
                break
        return high


@cache
def _hermite() -> tuple[np.ndarray, np.ndarray]:
    scores, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    return scores, weights / weights.sum()


def _nodes(like: Tensor) -> tuple[Tensor, Tensor]:
    """Scores and weights [node, 1] for means over a standard normal variable."""
    scores, weights = _hermite()
    return like.new_tensor(scores)[:, None], like.new_tensor(weights)[:, None]


def exposure_like(rate: Tensor, given: Any) -> Tensor:
    """The person-years [population, age, year] at which deaths are counted, from what a user gives."""
    try:  # lists and arrays of any depth are welcome, so no annotation can say what is right
        exposure = torch.as_tensor(given, device=rate.device).to(rate)
    except (TypeError, ValueError, RuntimeError) as error:
        raise MortorchError(f"exposure must be a number or a tensor, not {described(given)}") from error
    if not (exposure.isfinite() & (exposure >= 0)).all():
        raise MortorchError("an exposure must be finite and not negative")
    try:
        return exposure.expand(rate.shape)
    except RuntimeError:
        raise MortorchError(
            f"an exposure of shape {tuple(exposure.shape)} does not fit [population, age, year] = {tuple(rate.shape)}"
        ) from None
