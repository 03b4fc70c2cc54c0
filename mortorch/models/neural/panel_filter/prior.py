"""What is expected of a population before any of its own data is read."""

from typing import NamedTuple

import torch
from torch import Tensor

from mortorch.models.neural.panel_filter.knots import hats

PRIOR_AGES = 111
COMMON_MEMORY = 0.9
"""The share of a pace that is left a year later, where it is that of many populations and not the long run's."""


class Prior(NamedTuple):
    """A typical level, whose recent pace fades into that of the long run. Paces are yearly falls of the log rate.

    Args:
        level: The log rates [sex, age] at the ages from 0, for females, for both sexes and for males.
        recent_pace: [sex, age].
        long_run_pace: [age], for all sexes.
        year: The year of the level.
    """

    level: Tensor
    recent_pace: Tensor
    long_run_pace: Tensor
    year: Tensor

    def log_rates(self, sex: Tensor, ages: Tensor, years: Tensor) -> Tensor:
        """[population, age, year], for `sex` as in `Counts`, and `years` [year] or [population, 1, year]."""
        to_ages, row = hats(ages, torch.arange(PRIOR_AGES, device=ages.device).to(ages)).T, sex.long() + 1
        level, recent, long_run = (
            (table.to(ages) @ to_ages)[..., None]
            for table in (self.level[row], self.recent_pace[row], self.long_run_pace)
        )
        elapsed = years - self.year.to(ages)
        fading = COMMON_MEMORY * (1 - COMMON_MEMORY ** elapsed.clamp(min=0)) / (1 - COMMON_MEMORY)
        return level - long_run * elapsed - (recent - long_run) * (fading + elapsed.clamp(max=0))
