"""The origins of a suite that takes them from the years of its data."""

from typing import NamedTuple

from mortorch.data import MortalityData
from mortorch.errors import MortorchError, counted
from mortorch.evaluation.inference.design import LEAST_ORIGINS

_LONGEST_HORIZON, _MOST_ORIGINS = 5, 10
_LEAST_HISTORY, _ENOUGH_HISTORY = 5, 10


class Schedule(NamedTuple):
    """When a suite forecasts, how far, and after how many years of data."""

    origins: list[int]
    horizon: int
    history: int


def usual_history(years: int) -> int:
    """Half of a population's years, but from 5 to 10."""
    return min(max(years // 2, _LEAST_HISTORY), _ENOUGH_HISTORY)


def usual_years(data: MortalityData) -> range:
    """From the year by which half of the populations have begun, to the last year that half of them reach."""
    observed = [
        [year for year, has_data in zip(data.years, row, strict=True) if has_data] for row in data.mask.any(1).tolist()
    ]
    firsts, lasts = (sorted(years[end] for years in observed if years) for end in (0, -1))
    return range(firsts[(len(firsts) - 1) // 2], lasts[len(lasts) // 2] + 1)


def schedule_for(years: range, horizon: int | None, history: int | None) -> Schedule:
    """Up to ten forecasts that follow each other and end with the years.

    By default they are as long as leaves the three origins that a test needs, and at most five years.
    """
    history = history or usual_history(len(years))
    left = len(years) - history
    horizon = horizon or min(max(left // LEAST_ORIGINS, 1), _LONGEST_HORIZON)
    if left < horizon:
        raise MortorchError(
            f"the data has the years {years[0]}-{years[-1]}, too few for {counted(history, 'year')} of training and "
            f"{horizon} to score; lower suite.history or suite.horizon"
        )
    count = min(left // horizon, _MOST_ORIGINS)
    return Schedule([years[-1] - horizon * back for back in range(count, 0, -1)], horizon, history)
