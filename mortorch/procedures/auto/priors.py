"""Measures the network's prior on a panel: the median level and paces of its populations."""

import torch
from torch import Tensor

from mortorch.data.history import History
from mortorch.models.neural.anchored.level import age_kernel
from mortorch.models.neural.panel_filter.knots import hats
from mortorch.models.neural.panel_filter.prior import PRIOR_AGES, Prior
from mortorch.procedures.baselines.levels_and_slopes import LEVEL_YEARS, TREND_YEARS, population_slopes, smoothed_levels

LONG_RUN_YEARS = 40
_LATE_START_YEARS = 2  # a population that starts later in those years has no long run to show
_LEAST_LONG_RUN_PACE = 0.002
_PACE_WIDTH = 4.0
_MOST_WITHOUT_A_LEVEL = 0.1  # a share of the populations
_RISE_BEYOND_THE_DATA = 0.05  # of the log rate, per year of age


def prior_of(history: History, origin: int) -> Prior:
    """From the years up to the position `origin`, of the populations that have recent data.

    The long run is that of women for both sexes. They lead in life expectancy, and their rates do not carry the long
    wave that smoking has made in men's.
    """
    origin = _last_with_data(history, origin)
    origins, ages = torch.tensor([origin], device=history.deaths.device), history.ages
    recent, long_run = (population_slopes(history, origins, years).slope for years in (TREND_YEARS, LONG_RUN_YEARS))
    present = history.has_data(origins, history.periods(TREND_YEARS))[:, 0, 0]
    level = _levels(history, origin, recent)
    start = (origins + 1 - history.periods(LONG_RUN_YEARS - _LATE_START_YEARS)).clamp(min=0)
    established = present & history.has_data(start, history.periods(LONG_RUN_YEARS))[:, 0, 0]

    def medians(values: Tensor, among: Tensor) -> Tensor:
        """[sex, age]; a sex without data takes that of all populations."""
        by_sex = [
            among & among.new_tensor([label == sex for label in history.grid.sexes]) for sex in ("female", "male")
        ]
        female, male = (values[rows if rows.any() else present, :, 0].quantile(0.5, dim=0) for rows in by_sex)
        return torch.stack([female, (female + male) / 2, male])

    all_ages, kernel = torch.arange(PRIOR_AGES, device=ages.device).to(ages), age_kernel(ages, _PACE_WIDTH)
    to_all = hats(all_ages, ages).T
    smoothed = (kernel / kernel.sum(0)) @ to_all
    prior = (
        medians(level, present) @ to_all + _RISE_BEYOND_THE_DATA * (all_ages - ages[-1]).clamp(min=0),
        -medians(recent, present) @ smoothed,
        (-medians(long_run, established)[0] @ smoothed).clamp(min=_LEAST_LONG_RUN_PACE),
        ages.new_tensor(history.grid.years[origin] + (history.grid.year_step - 1) / 2),
    )
    return Prior(*(table.float() for table in prior))


def _last_with_data(history: History, origin: int) -> int:
    return int((history.exposure[..., : origin + 1].sum((0, 1)) > 0).nonzero().max())


def _levels(history: History, origin: int, slope: Tensor) -> Tensor:
    """Log rates [population, age, 1] at the origin, of which a median is wanted.

    A population without data in the last years has no level, and counts as the highest. A median bears a few of
    those. If there are more, each is carried on from its last years along its `slope`.
    """
    periods = history.periods(LEVEL_YEARS)
    origins = (origin - torch.arange(0, history.periods(TREND_YEARS), periods, device=slope.device)).clamp(min=0)
    has_level = history.has_data(origins, periods)
    latest = has_level.int().argmax(-1, keepdim=True)
    if (latest > 0).sum() <= _MOST_WITHOUT_A_LEVEL * has_level.any(-1).sum():
        return smoothed_levels(history, origins[:1], slope).level
    levels = smoothed_levels(history, origins, slope).level + slope * (origin - origins) * history.grid.year_step
    return levels.gather(-1, latest.expand_as(slope))
