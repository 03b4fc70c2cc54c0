"""What the other populations did: a summary that travels with the weights, so that one population suffices."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from mortorch._utils.storable import Storable
from mortorch.data import Grid
from mortorch.data.history import History
from mortorch.procedures.baselines.levels_and_slopes import TREND_YEARS, population_slopes
from mortorch.procedures.baselines.trend import TrendLines

SLOPE_YEARS = (5, 10, TREND_YEARS, 25)
_SEXES = ("female", "male")
_LONG_SLOPE = -1  # its place among the statistics


class PeerView(NamedTuple):
    """Log rates and yearly slopes [population, age, origin]. `known` [age] marks the ages that the peers cover."""

    median: Tensor
    slopes: dict[int, Tensor]
    known: Tensor


@dataclass(frozen=True, eq=False)
class Peers(Storable):
    """`values` [sex, statistic, age, year] holds the median level and the median slopes.

    Each year's values rest on that year and earlier ones only.
    """

    ages: Tensor
    years: Tensor
    values: Tensor

    @classmethod
    def of(cls, history: History, origins: Tensor) -> Self:
        level = TrendLines.of(history, origins).levels.level
        statistics = [level, *(population_slopes(history, origins, years).slope for years in SLOPE_YEARS)]
        present, by_sex = history.has_data(origins), []
        for sex in _SEXES:
            rows = present.new_tensor([label == sex for label in history.grid.sexes])[:, None, None] & present
            rows = torch.where(rows.any(0), rows, present | ~present.any(0))  # without that sex, all stand in
            by_sex.append(
                torch.stack([statistic.where(rows, torch.nan).nanquantile(0.5, 0) for statistic in statistics])
            )
        closed = slice(None, -1 if history.grid.last_age is None and len(history.ages) > 1 else None)
        return cls(history.ages[closed], _years_of(history.grid, origins), torch.stack(by_sex)[:, :, closed].float())

    def view(self, history: History, origins: Tensor) -> PeerView:
        """At the history's own ages and origins. Beyond the stored years, the levels go on along the long slopes."""
        ages, years, stored = history.ages, _years_of(history.grid, origins), self.years.to(origins.device)
        position = (torch.bucketize(years, stored, right=True) - 1).clamp(min=0)
        values = along_age(self.values.to(ages)[..., position], self.ages.to(ages), ages)
        values[:, 0] += values[:, _LONG_SLOPE] * (years - stored[position])
        male = ages.new_tensor([{"female": 0.0, "male": 1.0}.get(sex or "", 0.5) for sex in history.grid.sexes])
        median, *slopes = torch.lerp(values[0], values[1], male[:, None, None, None]).unbind(1)
        known = (ages >= self.ages[0].item()) & (ages <= self.ages[-1].item())
        known[-1] &= history.grid.last_age is not None  # an open group has no typical age
        return PeerView(median, dict(zip(SLOPE_YEARS, slopes, strict=True)), known)

    def long_slopes(self, ages: Tensor) -> Tensor:
        """The median slopes [sex, age] over the last 25 years."""
        return along_age(self.values[:, _LONG_SLOPE, :, -1:].to(ages), self.ages.to(ages), ages)[..., 0]


def _years_of(grid: Grid, origins: Tensor) -> Tensor:
    return grid.years[0] + grid.year_step * origins + (grid.year_step - 1) // 2


def along_age(values: Tensor, ages: Tensor, wanted: Tensor) -> Tensor:
    """Interpolates [..., age, origin] to [..., *wanted.shape, origin]. Beyond the ends, the values stay as they are."""
    if len(ages) == 1:
        return values[..., torch.zeros_like(wanted, dtype=torch.long), :]
    left = (torch.bucketize(wanted.contiguous(), ages, right=True) - 1).clamp(0, len(ages) - 2)
    share = ((wanted - ages[left]) / ages.diff()[left]).clamp(0, 1).to(values)
    return torch.lerp(values[..., left, :], values[..., left + 1, :], share[..., None])
