"""A process that always returns to its mean."""

from dataclasses import dataclass

import torch

from mortorch._utils.arguments import checked
from mortorch.dynamics.base import Dynamics, Series
from mortorch.dynamics.gaussian import GaussianProcess, blocks_of

_TINY = 1e-300
_HIGHEST_PERSISTENCE = 0.99


@checked("dynamics")
@dataclass(frozen=True)
class StationaryAR1(Dynamics):
    """An autoregression of order 1 that always returns to its mean.

    k[t] - mean = phi (k[t-1] - mean) + e[t], by Burg's estimate, with |phi| at most 0.99.
    Unlike `AR1`, it never falls back on a random walk, so differences between populations stay bounded.
    """

    @property
    def estimates_drift(self) -> bool:
        return False

    def fit(self, series: Series) -> GaussianProcess:
        series.require(2, "a stationary AR(1) process")
        seen, count = series.observed, series.observed.sum(-1)
        mean = (series.values * seen).sum(-1) / count
        centred = (series.values - mean[..., None]) * seen
        pairs = seen[:, 1:] & seen[:, :-1]
        before, after = centred[..., :-1] * pairs, centred[..., 1:] * pairs
        phi = 2 * (before * after).sum(-1) / (before.square() + after.square()).sum(-1).clamp(min=_TINY)
        phi = phi.clamp(-_HIGHEST_PERSISTENCE, _HIGHEST_PERSISTENCE)
        variance = centred.square().sum(-1).clamp(min=_TINY) / (count - 1)
        return GaussianProcess(
            series,
            constant=(1 - phi) * mean,
            ar=phi[..., None],
            ma=phi[..., None][..., :0],
            state=phi[..., None] * series.at(series.last[:, None]),
            sigma=(variance * (1 - phi.square())).sqrt(),
            correlation=blocks_of(centred, series, "independent"),
            constant_error=torch.zeros_like(phi),
            statistics={"mean": mean, "phi": phi},
        )
