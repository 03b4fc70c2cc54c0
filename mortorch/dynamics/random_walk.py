"""The random walk, with or without drift (Schnürch 2022, equations 2.40-2.48)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mortorch._utils.arguments import checked
from mortorch.dynamics.base import Dynamics, Series
from mortorch.dynamics.gaussian import Correlation, GaussianProcess, blocks_of, less_drift
from mortorch.errors import MortorchError


@checked("dynamics")
@dataclass(frozen=True)
class RandomWalk(Dynamics):
    """A random walk, with or without drift (Schnürch 2022, equations 2.40-2.48).

    k[t] = k[t-1] + drift + e[t]. Drift and variance are per period, across missing years too.

    Args:
        drift: Whether a drift is estimated. Without one, the central forecast stays at the last value.
        correlation: Links the innovations of no series ("independent"), of the indices of one population
            ("population"), or of all ("full").
    """

    drift: bool = True
    correlation: Correlation = "population"

    def absorbed(self, series: Series) -> Tensor:
        """The increments [series, time - 1] that have a dummy of their own, and say nothing of drift and variance.

        Args:
            series: The fitted indices.
        """
        return torch.zeros_like(series.observed[:, 1:])

    @property
    def estimates_drift(self) -> bool:
        return bool(self.drift)

    def fit(self, series: Series) -> GaussianProcess:
        series.require(2 + self.drift, "a random walk")
        change, gaps = series.increments()
        dummies = self.absorbed(series) & (gaps > 0)
        change, gaps = change * ~dummies, gaps * ~dummies
        if (gaps > 0).sum(-1).min() <= self.drift:
            raise MortorchError("too few increments are left beside the shock years; fit more years")
        span, count = gaps.sum(-1), (gaps > 0).sum(-1)
        drift = change.sum(-1) / span * self.drift
        residuals = less_drift(change, gaps, drift)
        squares = (residuals**2).sum(-1).clamp(min=1e-300)
        # An absorbed increment counts as observed, with a residual of 0.
        size = count + dummies.sum(-1)
        log_likelihood = -(size * (1 + (2 * torch.pi * squares / size).log()) + gaps.clamp(min=1).log().sum(-1)) / 2
        last = series.at(series.last[:, None])
        return GaussianProcess(
            series,
            constant=drift,
            ar=torch.ones_like(last),
            ma=last[..., :0],
            state=last,
            sigma=(squares / (count - int(self.drift))).sqrt(),
            correlation=blocks_of(residuals, series, self.correlation),
            constant_error=(self.drift / span.sqrt()).expand_as(drift),
            statistics={
                "drift": drift,
                "log_likelihood": log_likelihood,
                "bic": (1 + self.drift + dummies.sum(-1)) * size.to(drift).log() - 2 * log_likelihood,
            },
        )
