"""The AR(1) process, on an index or on its increments."""

from dataclasses import dataclass

import torch

from mortorch._utils.arguments import checked
from mortorch.dynamics.base import Dynamics, Series
from mortorch.dynamics.gaussian import Correlation, GaussianProcess, blocks_of, less_drift, sigma_of
from mortorch.errors import listing, warn


@checked("dynamics")
@dataclass(frozen=True)
class AR1(Dynamics):
    """An autoregression of order 1, by least squares.

    k[t] = constant + phi k[t-1] + e[t]. A series with |phi| >= 1, or with fewer than four pairs of adjacent
    years, does not revert to a mean. It is projected as a random walk, with drift only if `differenced`, and a
    warning says so.

    Args:
        differenced: Whether the equation is for the increments, which makes it ARIMA(1,1,0).
        constant: Whether the constant is estimated, or is 0.
        correlation: Links the innovations of no series ("independent"), of the indices of one population
            ("population"), or of all ("full").
    """

    differenced: bool = False
    constant: bool = True
    correlation: Correlation = "independent"

    @property
    def estimates_drift(self) -> bool:
        return bool(self.differenced and self.constant)

    def fit(self, series: Series) -> GaussianProcess:
        series.require(2 + self.differenced, "an AR(1) process")
        change, gaps = series.increments()
        drifts = int(self.differenced and self.constant)
        values, seen = (change, gaps == 1) if self.differenced else (series.values, series.observed)
        pairs = seen[:, 1:] & seen[:, :-1]
        count = pairs.sum(-1).clamp(min=1)
        means = [(side * pairs).sum(-1) / count * self.constant for side in (values[..., :-1], values[..., 1:])]
        before, after = (
            (values[..., :-1] - means[0][..., None]) * pairs,
            (values[..., 1:] - means[1][..., None]) * pairs,
        )
        spread = before.square().sum(-1)
        phi = (before * after).sum(-1) / spread.clamp(min=1e-300)
        walks = (phi.abs() >= 1) | (count < 4)
        if len(walks) == 1 and (walks := walks | (spread == 0)).logical_and(spread > 0).any():
            names = listing(name for name, walk in zip(series.names, walks[0] & (spread[0] > 0), strict=True) if walk)
            warn(f"an index of {names} is too short or does not revert to a mean, and is projected as a random walk")

        drift = change.sum(-1) / gaps.sum(-1) * drifts
        steps = less_drift(change, gaps, drift)
        regression = torch.nn.functional.pad(after - phi[..., None] * before, (int(self.differenced), 0))
        residuals = torch.where(walks[..., None], steps, regression)
        freedom = torch.where(walks, (gaps > 0).sum(-1) - drifts, count - 1 - int(self.constant))
        constant = torch.where(walks, drift, means[1] - phi * means[0])
        phi = torch.where(walks, float(not self.differenced), phi)
        last = series.at(series.last[:, None])[..., 0]
        if self.differenced:
            latest = (change / gaps.clamp(min=1)).gather(-1, (series.last - 1)[:, None].expand(len(last), -1, 1))[
                ..., 0
            ]
            ar, state = [1 + phi, -phi], [last + phi * latest, -phi * last]
        else:
            ar, state = [phi], [phi * last]
        return GaussianProcess(
            series,
            constant=constant,
            ar=torch.stack(ar, -1),
            ma=last[..., None][..., :0],
            state=torch.stack(state, -1),
            sigma=sigma_of(residuals, freedom),
            correlation=blocks_of(residuals, series, self.correlation),
            constant_error=(drifts / gaps.sum(-1).sqrt()).expand_as(phi),
            statistics={"constant": constant, "phi": phi},
        )
