"""Random walks that leave shock years out, and the test for a shock in the jump-off year."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import torch
from torch import Tensor

from mortorch._utils.arguments import AtLeast, Count, checked
from mortorch.dynamics.base import Series
from mortorch.dynamics.gaussian import GaussianProcess
from mortorch.dynamics.random_walk import RandomWalk
from mortorch.errors import listing, warn

ShockYears = Annotated[Sequence[Count], AtLeast(1)]
_SHOCK_SCORE = 3.5


def _marks(years: Sequence[int], series: Series) -> Tensor:
    step = series.years[1] - series.years[0] if len(series.years) > 1 else 1
    return series.observed.new_tensor([any(0 <= year - first < step for year in years) for first in series.years])


@checked("dynamics")
@dataclass(frozen=True)
class BestEstimate(RandomWalk):
    """A random walk that replaces the shock years by what the other years predict.

    By Proposition 5.8 of Schnürch (2022) that gives the same parameters and central forecast as a fit without
    those years, which is how it is computed. The intervals count from the last year that is kept.

    Args:
        drift: Whether a drift is estimated. Without one, the central forecast stays at the last value.
        correlation: Links the innovations of no series ("independent"), of the indices of one population
            ("population"), or of all ("full").
        years: The shock years. They do not reach the fit of the mortality model either.
    """

    years: ShockYears = (2020, 2021, 2022)

    @property
    def ignored_years(self) -> Sequence[int]:
        return self.years

    @property
    def treats_shocks(self) -> bool:
        return True

    def fit(self, series: Series) -> GaussianProcess:
        if not (shocked := _marks(self.years, series)).any():
            warn(f"none of the shock years {listing(self.years)} is in the data, so nothing is replaced")
        return super().fit(replace(series, observed=series.observed & ~shocked))


@checked("dynamics")
@dataclass(frozen=True)
class Intervention(RandomWalk):
    """A random walk in which a dummy takes up the increment of each shock year (Schnürch 2022, equation 5.21).

    The level stays as observed.

    Args:
        drift: Whether a drift is estimated. Without one, the central forecast stays at the last value.
        correlation: Links the innovations of no series ("independent"), of the indices of one population
            ("population"), or of all ("full").
        years: The shock years. Without them, the one dummy goes to the largest increment of each population's first
            index.
        rebound: Whether the increment out of one of the `years` gets a dummy too. It would otherwise steepen the drift.
    """

    years: ShockYears | None = None
    rebound: bool = True

    @property
    def treats_shocks(self) -> bool:
        return True

    def absorbed(self, series: Series) -> Tensor:
        change, gaps = series.increments()
        if self.years is None:
            largest = torch.where(gaps > 0, change.mean(0) / gaps, -torch.inf).argmax(-1)
            return series.time[:-1] == largest[[series.owners.index(owner) for owner in series.owners], None]
        shocked = _marks(self.years, series)
        if not shocked.any():
            warn(f"none of the shock years {listing(self.years)} is in the data, so there is no intervention")
        return (shocked[1:] | (shocked[:-1] & bool(self.rebound))) & (gaps > 0)


def shocked_at_jump_off(series: Series) -> list[str]:
    """The owners whose first index ends far above its path from one to three years before.

    The median and the median absolute deviation of the last 30 increments judge that.
    """
    change, gaps = series.increments()
    found = []
    for owner in dict.fromkeys(series.owners):
        row = series.owners.index(owner)
        steps = change[0, row, gaps[row] == 1][-30:].detach()
        if len(steps) >= 10:
            excess = steps - steps.median()
            spread = 1.4826 * excess.abs().median().clamp(min=1e-3 * steps.abs().max())
            if any(excess[-years:].sum() > _SHOCK_SCORE * spread * years**0.5 for years in (1, 2, 3)):
                found.append(owner)
    return found
