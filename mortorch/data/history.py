"""The counts that a baseline reads, as they were known at many jump-off years at once."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortorch.data.grid import Grid
from mortorch.data.mortality_data import MortalityData

_SECOND_DIFFERENCE_VARIANCE = 6  # of independent values with variance 1
_MOST_IMPLIED_DEATHS = 1e6
_WAR_YEARS = (*range(1914, 1920), *range(1939, 1946))


class History(NamedTuple):
    """Deaths and exposures [population, age, year], which are 0 in missing cells.

    An origin is the position of a jump-off year in `grid.years`. What is computed for an origin
    reads no later year.
    """

    grid: Grid
    deaths: Tensor
    exposure: Tensor

    @classmethod
    def of(cls, data: MortalityData) -> Self:
        """Rates alone get the exposure at which counting noise would make them as rough as they are."""
        if data.has_exposure:
            return cls(data.grid, data.deaths * data.mask, data.exposure)
        exposure = _implied_exposure(data) * data.mask
        return cls(data.grid, data.rates * exposure, exposure)

    def in_peace(self) -> Self:
        """Without the years of the two world wars, unless that would leave nothing."""
        kept = self.deaths.new_tensor([self.grid.simulated or year not in _WAR_YEARS for year in self.grid.years])
        return type(self)(self.grid, self.deaths * kept, self.exposure * kept) if (self.exposure * kept).any() else self

    @property
    def ages(self) -> Tensor:
        return self.deaths.new_tensor(self.grid.mid_ages)

    def periods(self, years: int, least: int = 1) -> int:
        """The number of periods that span so many years."""
        return max(round(years / self.grid.year_step), least)

    def windows(self, origins: Tensor, periods: int) -> tuple[Tensor, Tensor, Tensor]:
        """Deaths and exposures [population, age, origin, period] up to each origin, and their years since it."""
        positions = origins[:, None] + torch.arange(periods, device=origins.device)
        deaths, exposure = (pad(counts, (periods - 1, 0))[..., positions] for counts in (self.deaths, self.exposure))
        return deaths, exposure, self.deaths.new_tensor(range(1 - periods, 1)) * self.grid.year_step

    def has_data(self, origins: Tensor, periods: int = 1) -> Tensor:
        """Whether a population has data in the last periods up to an origin, [population, 1, origin]."""
        return (self.windows(origins, periods)[1].sum(-1) > 0).any(1, keepdim=True)

    def ahead(self, values: Tensor, origins: Tensor, leads: int) -> Tensor:
        """From [population, age, year] to [population, age, origin, lead], with 0 after the last year."""
        return pad(values, (0, leads))[..., origins[:, None] + torch.arange(1, leads + 1, device=origins.device)]


def _implied_exposure(data: MortalityData) -> Tensor:
    """E = mean(m) / var(m) as for Poisson counts, with the variance from second differences, [population, age, 1]."""
    rates, mask = data.rates, data.mask
    lowest = torch.where(rates > 0, rates, 1).amin((1, 2), keepdim=True)
    mean = rates.sum(-1, keepdim=True) / mask.sum(-1, keepdim=True).clamp(min=1)
    complete = mask[..., 2:] & mask[..., 1:-1] & mask[..., :-2]
    squares = (rates.diff(n=2) ** 2 * complete).sum(-1, keepdim=True)
    variance = squares / (_SECOND_DIFFERENCE_VARIANCE * complete.sum(-1, keepdim=True).clamp(min=1))
    # Where nobody ever died, the population's lowest rate stands for one death.
    return torch.where(mean > 0, (mean / variance).minimum(_MOST_IMPLIED_DEATHS / mean), 1 / lowest)
