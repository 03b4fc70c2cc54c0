"""Death probabilities and their yearly improvements, as tables by year and by year of birth."""

import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.arguments import checked
from mortorch.actuarial.quantity import age_position
from mortorch.data import Grid, MortalityData
from mortorch.data.probabilities import dying_within
from mortorch.forecast import Forecast


@checked()
def qx_table(forecast: Forecast | MortalityData) -> pd.DataFrame:
    """Death probabilities q = 1 - exp(-m), with the columns population, age and one for each year.

    In a group of n ages, q = 1 - exp(-n m) is the probability of dying within the group; in an open
    group it is that of one year. A cell is empty up to its population's jump-off year.

    Args:
        forecast: The forecast, or the rates of a scenario.
    """
    forecast = Forecast.of(forecast)
    widths = forecast.rate.new_tensor([width or 1 for width in forecast.grid.age_widths])[:, None]
    return _by_year(forecast.grid, forecast.years, dying_within(widths * forecast.rate), forecast.projected)


@checked()
def improvement_table(forecast: Forecast | MortalityData) -> pd.DataFrame:
    """Yearly improvements 1 - q(t) / q(t - 1), laid out like `qx_table`. 0.02 is a fall of 2% in a year.

    q is that of one year, in age groups too. They begin with each population's second forecast year.
    For periods of several years, they are the constant yearly improvement that leads from one period to the next.

    Args:
        forecast: The forecast, or the rates of a scenario.
    """
    forecast = Forecast.of(forecast)
    dying = dying_within(forecast.rate).clamp(min=torch.finfo(forecast.rate.dtype).tiny)
    improvement = -torch.expm1(dying.log().diff() / forecast.grid.year_step)
    return _by_year(forecast.grid, forecast.years[1:], improvement, forecast.projected[..., :-1])


@checked()
def generational_table(forecast: Forecast | MortalityData) -> pd.DataFrame:
    """One-year death probabilities with the columns population, birth_year and one for each single age.

    A cell belongs to the calendar year birth_year + age, and is empty if that year is not forecast. The rows
    are all who are within the ages in the first forecast year, and later cohorts that the forecast sees to the
    end. The youngest come first, since their rows are the fullest.

    Args:
        forecast: The forecast, or the rates of a scenario.
    """
    forecast = Forecast.of(forecast)
    grid, device = forecast.grid, forecast.rate.device
    ages = range(grid.ages[0], max(grid.ages[-1], grid.last_age or 0) + 1)
    youngest = max(max(forecast.jump_off) + grid.year_step - ages[0], grid.last_year - ages[-1])
    births = range(youngest, grid.years[0] - ages[-1] - 1, -1)
    years = torch.tensor(births, device=device)[:, None] + torch.tensor(ages, device=device)
    periods = ((years - grid.years[0]) // grid.year_step).clamp(0, len(grid.years) - 1)
    groups = torch.tensor([age_position(grid, age) for age in ages], device=device)
    dying = dying_within(forecast.rate.detach()).where(forecast.projected, torch.nan)[:, groups, periods]
    cells = dying.where((years >= grid.years[0]) & (years <= grid.last_year), torch.nan).flatten(0, 1)
    index = pd.MultiIndex.from_product([grid.populations, births], names=["population", "birth_year"])
    return pd.DataFrame(cells.cpu().numpy(), index=index, columns=list(ages)).dropna(how="all").reset_index()


def _by_year(grid: Grid, years: tuple[int, ...], values: Tensor, keep: Tensor) -> pd.DataFrame:
    """Values [population, age, year] with one column per year, and NaN where `keep` is False."""
    index = pd.MultiIndex.from_product([grid.populations, grid.ages], names=["population", "age"])
    cells = values.detach().where(keep, torch.nan).flatten(0, 1).cpu().numpy()
    return pd.DataFrame(cells, index=index, columns=list(years)).reset_index()
