"""What is expected of a population before any of its own data is read."""

from typing import NamedTuple

import torch
from torch import Tensor

from mortorch.models.neural.panel_filter.knots import hats
from mortorch.models.neural.parts.panel_batch import PanelLayout

PRIOR_AGES = 111
_ASSUMED_PACE = 0.015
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


def assumed_prior(layout: PanelLayout | None) -> Prior:
    """The mean of the training data, which falls at one pace. `auto` puts what it has measured in its place."""
    ages = torch.arange(PRIOR_AGES, dtype=torch.float32, device="cpu")
    level = hats(ages, ages.new_tensor(layout.ages)) @ layout.mean.to(ages) if layout else torch.zeros_like(ages)
    pace, year = torch.full_like(ages, _ASSUMED_PACE), ages.new_tensor(sum(layout.years) / 2 if layout else 0)
    return Prior(level.repeat(3, 1), pace.repeat(3, 1), pace, year)
