"""Forecasts and data whose rates are known in closed form."""

from dataclasses import replace

import torch

from mortorch.data import Grid, MortalityData
from mortorch.forecast import Forecast

YEARLY_FALL, YEARLY_SHOCK = 0.015, 0.02


def rates_on(grid):
    """Gompertz's law with a constant, falling by the same share at all ages. Men have 1.5 times the rates of women."""
    ages, years = (torch.tensor(axis, dtype=torch.float64) for axis in (grid.ages, grid.years))
    by_age = 2e-4 + 1e-5 * torch.exp(0.105 * ages) + 0.004 * (ages == 0)
    return torch.tensor([1.0, 1.5])[:, None, None] * by_age[:, None] * torch.exp(-YEARLY_FALL * (years - 2020))


def falling(ages, years, is_open=True, **settings):
    """Its log rates follow one random walk in each population."""
    grid = Grid(("A_female", "A_male"), tuple(ages), tuple(years), None if is_open else ages[-1], years.step)
    rate = rates_on(grid)

    def sampler(paths, seed):
        generator, walk = torch.Generator().manual_seed(seed), 0
        for of_year in rate.unbind(-1):
            walk = walk + YEARLY_SHOCK * torch.randn(paths, 2, 1, generator=generator, dtype=torch.float64)
            yield of_year.log() + walk

    return Forecast(grid, rate, (years[0] - years.step,) * 2, sampler=sampler, **settings)


def observed_like(forecast, first_year, last_year=2019, factor=1.0, exposure=1e5):
    """The years before a `falling` forecast, with exactly `factor` times the expected deaths."""
    grid = replace(forecast.grid, years=tuple(range(first_year, last_year + 1, forecast.grid.year_step)))
    rates = factor * rates_on(grid)
    return MortalityData(grid, rates * exposure, torch.full_like(rates, exposure), torch.ones_like(rates).bool())
