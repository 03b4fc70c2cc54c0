"""What the checks look at: a central forecast beside the years that it was made from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from mortorch.data import MortalityData
from mortorch.forecast.forecast import Forecast

BAND_STARTS = (0, 1, 15, 30, 45, 55, 65, 75, 85, 95)
"""Ages are pooled into bands, within which mortality moves alike and counting noise averages out."""

RECENT_PERIODS = 3
"""So many last periods stand for the present, so that one or two pandemic years do not."""

NOISE_DEVIATIONS = 3.0
"""A difference of fewer standard deviations of counting noise is put down to chance."""

TINY = 1e-12
_PERIODS_FOR_NOISE = 10
_EXPOSURE_OF_EXACT_RATES = 1e9


@dataclass(frozen=True, eq=False)
class Basis:
    """What a forecast rests on. It decides which checks apply, and which remedies can work.

    Args:
        data: The observed years, up to the jump-off.
        one_trend: The model extrapolates the trend of all its years, where a network or a baseline reads the last few.
        smooth_in_age: Its age profile is a line or a parabola.
        has_cohorts: It has a cohort term.
        coherent: Its populations revert to a shared trend.
        can_anchor: jump_off=observed is possible and not yet set.
        learns_shocks: Its dynamics learn shocks, and so need a long history.
        calibrated: It is calibrated, and so has another setting for the number of years.
        baseline: It is a simple rule.
    """

    data: MortalityData
    one_trend: bool = False
    smooth_in_age: bool = False
    has_cohorts: bool = False
    coherent: bool = False
    can_anchor: bool = False
    learns_shocks: bool = False
    calibrated: bool = False
    baseline: bool = False

    @staticmethod
    def joint(parts: Sequence["Basis"]) -> "Basis":
        """That of a forecast which is made from others. It has the weaknesses of each of them.

        Args:
            parts: The bases of those forecasts.
        """
        # Only a model with one trend says how many years that trend spans.
        longest = max(parts, key=lambda part: (part.one_trend, len(part.data.years)))
        return replace(
            longest,
            smooth_in_age=any(part.smooth_in_age for part in parts),
            has_cohorts=any(part.has_cohorts for part in parts),
            coherent=all(part.coherent for part in parts),
            can_anchor=all(part.can_anchor for part in parts),
            calibrated=any(part.calibrated for part in parts),
        )


class Fault(NamedTuple):
    """What a check finds in the population of one row, and the age at which it is worst."""

    row: int
    figure: float
    detail: str
    age: int | None = None


class Evidence:
    """Arrays [population, age, period], aligned on each population's own jump-off.

    `rate` begins one period after it. `deaths` and `exposure` end with it, and hold 0 where missing.
    """

    def __init__(self, forecast: Forecast, data: MortalityData) -> None:
        self.grid, self.jump_off = forecast.grid, np.array(forecast.jump_off)
        step = self.grid.year_step
        first_lead = (self.jump_off - self.grid.years[0]) // step + 1
        leads = np.arange(len(self.grid.years) - first_lead.max())
        self.rate = _at(as_array(forecast.rate), first_lead[:, None] + leads).clip(min=TINY)

        data = data.select(self.grid.populations, ages=(self.grid.ages[0], self.grid.ages[-1]))
        last = np.minimum((self.jump_off - data.years[0]) // step, len(data.years) - 1)
        positions = last[:, None] + np.arange(1 - len(data.years), 1)
        self.exposure = _at(as_array(data.exposure), positions.clip(min=0)) * (positions >= 0)[:, None]
        self.deaths = _at(as_array(data.deaths), positions.clip(min=0)) * (self.exposure > 0)
        if not data.has_exposure:
            implied = _implied_exposure(self.deaths, self.exposure > 0)
            self.deaths, self.exposure = self.deaths * implied, self.exposure * implied

    @cached_property
    def spans(self) -> np.ndarray:
        """The number of years from each population's first observation to its jump-off."""
        observed = (self.exposure > 0).any(1)
        return np.asarray((observed.shape[1] - observed.argmax(1)) * self.grid.year_step)

    @cached_property
    def band_starts(self) -> np.ndarray:
        """The position of each band's first age."""
        return np.unique(np.searchsorted(BAND_STARTS, self.grid.ages, side="right"), return_index=True)[1]

    def by_band(self, cells: np.ndarray) -> np.ndarray:
        """Sums [population, band, ...] over the ages of each band."""
        return np.add.reduceat(cells, self.band_starts, axis=1)

    def band_label(self, band: int) -> str:
        first = self.grid.ages[self.band_starts[band]]
        is_last = band + 1 == len(self.band_starts)
        last = self.grid.last_age if is_last else self.grid.ages[self.band_starts[band + 1]] - 1
        return f"age {first}" if last == first else f"ages {first}+" if last is None else f"ages {first}-{last}"

    def year(self, row: int, position: int) -> int:
        """The year at a position in `rate`; -1 is the jump-off."""
        return int(self.jump_off[row] + (position + 1) * self.grid.year_step)


def as_array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()


def _at(cells: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return np.take_along_axis(cells, positions[:, None], 2)


def _implied_exposure(rate: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The exposure [population, age, 1] at which Poisson noise would move rates as much as they did of late.

    The change of a rate m between two periods has the variance 2 m / exposure.
    """
    rate, known = rate[..., -_PERIODS_FOR_NOISE:], known[..., -_PERIODS_FOR_NOISE:]
    pairs = known[..., 1:] & known[..., :-1]
    level = ((rate[..., 1:] + rate[..., :-1]) * pairs).sum(2, keepdims=True)
    scatter = (np.diff(rate) ** 2 * pairs).sum(2, keepdims=True)
    return np.asarray(level / np.maximum(scatter, level / _EXPOSURE_OF_EXACT_RATES + TINY**2))
