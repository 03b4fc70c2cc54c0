"""Takes the excess of 2020-2022 out of a history, so that it is not mistaken for a trend."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mortorch.data import MortalityData
from mortorch.data.history import History
from mortorch.procedures.auto.pandemic_years import FIRST_YEAR, LAST_YEAR
from mortorch.procedures.auto.version_1.peer_populations import Peers
from mortorch.procedures.auto.version_1.trend_signals import log_ratio, signals_of

_YEARLY_SHARE_KEPT = 0.5  # an assumption: no earlier pandemic in the data is like this one
_AGE_WIDTH = 8.0
_PRIOR_DEATHS = 30


class Cleaned(NamedTuple):
    """The data without the excess, and the excess log rate [population, age] in each population's last year."""

    data: MortalityData
    last_excess: Tensor
    changed: Tensor

    def remaining(self, years: Tensor) -> Tensor:
        """The excess [population, age, lead] so many `years` later."""
        return self.last_excess[..., None] * _YEARLY_SHARE_KEPT**years


def as_it_is(data: MortalityData) -> Cleaned:
    return Cleaned(data, torch.zeros_like(data.deaths[..., 0]), torch.zeros_like(data.mask[:, 0, 0]))


def without_pandemic(data: MortalityData, peers: Peers) -> Cleaned:
    """The excess is measured against the trend from 2019, smoothly in age.

    Whatever gap to that trend is still there in 2023 is taken to have grown evenly, and stays in the data.
    """
    if data.grid.simulated or data.grid.year_step > 1 or not data.years[0] < FIRST_YEAR <= data.years[-1]:
        return as_it_is(data)
    history, first = History.of(data), data.years.index(FIRST_YEAR)
    stop = min(first + LAST_YEAR - FIRST_YEAR + 2, len(data.years))
    years = data.deaths.new_tensor(range(1, stop - first + 1))
    origin = torch.tensor([first - 1], device=years.device)
    trend = signals_of(history, peers, origin, years).trend(years)[:, :, 0]
    deaths, expected = history.deaths[..., first:stop], history.exposure[..., first:stop] * trend.exp()
    excess = log_ratio(deaths, expected, history.ages, _AGE_WIDTH, _PRIOR_DEATHS)
    if data.years[stop - 1] > LAST_YEAR:
        excess = excess - excess[..., -1:] * years / years[-1]
    changed = history.has_data(origin, 2)[:, 0, 0] & (data.last_observed >= first)
    whole = torch.nn.functional.pad(excess * changed[:, None, None], (first, len(data.years) - stop))
    rows = torch.arange(len(whole), device=whole.device)
    return Cleaned(replace(data, deaths=data.deaths / whole.exp()), whole[rows, :, data.last_observed], changed)
