"""The two baselines that learn nothing: the smoothed trend, and the last observed rates."""

from typing import Annotated, NamedTuple, Self

import torch
from torch import Tensor

from mortorch._utils.arguments import (
    AtLeast,
    checked,
)
from mortorch.data.history import History
from mortorch.procedures.baselines.extrapolation import FixedRule
from mortorch.procedures.baselines.levels_and_slopes import TREND_YEARS, Levels, smoothed_levels, trend_slopes


class TrendLines(NamedTuple):
    """The smoothed trend's levels and yearly slopes [population, age, origin]."""

    levels: Levels
    slope: Tensor

    @classmethod
    def of(cls, history: History, origins: Tensor, years: int = TREND_YEARS) -> Self:
        slope = trend_slopes(history, origins, years)
        return cls(smoothed_levels(history, origins, slope), slope)

    def continued(self, leads: int, year_step: int) -> Tensor:
        """Log rates [population, age, origin, lead]."""
        years = self.slope.new_tensor(range(1, leads + 1)) * year_step
        return self.levels.level[..., None] + self.slope[..., None] * years


@checked("model")
class Trend(FixedRule):
    """Continues each age's smoothed recent trend.

        log m[x, T + h] = level[x] + h slope[x]

    The level is that of the last five years, smoothed along age. The slope is a Poisson fit, smoothed
    along age and averaged with the median of all populations of that sex.

    Args:
        years: The last years, to which the slope is fitted.
    """

    def __init__(self, years: Annotated[int, AtLeast(2)] = TREND_YEARS) -> None:
        self.years = years

    def log_rates(self, history: History, origins: Tensor, leads: int) -> Tensor:
        return TrendLines.of(history, origins, self.years).continued(leads, history.grid.year_step)


@checked("model")
class Naive(FixedRule):
    """Keeps the last observed rates, m[x, T + h] = m[x, T].

    A cell that is missing or has no deaths takes the level of `Trend`.
    """

    def __init__(self) -> None:
        """It has no settings."""

    def log_rates(self, history: History, origins: Tensor, leads: int) -> Tensor:
        deaths, exposure = history.deaths[..., origins], history.exposure[..., origins]
        level = torch.where(deaths > 0, (deaths / exposure).log(), TrendLines.of(history, origins).levels.level)
        return level[..., None].expand(-1, -1, -1, leads)
