"""How bad a year was: excess deaths, standardised rates and improvements (Schnürch 2022, section 5.2.1)."""

from collections.abc import Sequence

import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.arguments import Count, checked
from mortorch.data import Grid, MortalityData
from mortorch.data.weekly import WeeklyDeaths, weeks_in
from mortorch.errors import MortorchError, counted, listing, warn

# The European Standard Population 2013 (Eurostat), per 100,000: ages 0, 1-4, 5-9, ..., 90-94 and 95+.
_STANDARD = (
    1000,
    4000,
    5500,
    5500,
    5500,
    6000,
    6000,
    6500,
    7000,
    7000,
    7000,
    7000,
    6500,
    6000,
    5500,
    5000,
    4000,
    2500,
    1500,
    800,
    200,
)
Weights = Sequence[float] | Tensor | None


def standard_weights(grid: Grid, weights: Weights, like: Tensor) -> Tensor:
    """Weights by age that sum to 1. The standard's groups are spread evenly over their ages, 95+ over 95-99."""
    if weights is None:
        single = [
            count / width for count, width in zip(_STANDARD, [1, 4] + [5] * 19, strict=True) for _ in range(width)
        ]
        weights = [
            sum(single[age : width and age + width]) for age, width in zip(grid.ages, grid.age_widths, strict=True)
        ]
    shares = torch.as_tensor(weights, dtype=like.dtype, device=like.device)
    if shares.shape != (len(grid.ages),) or not (shares >= 0).all() or not 0 < shares.sum() < torch.inf:
        raise MortorchError(
            f"{counted(len(grid.ages), 'age needs', 'ages need')} as many weights, none negative and not all 0"
        )
    return shares / shares.sum()


def _by_year(
    data: MortalityData, name: str, values: Tensor, known: Tensor, due: Tensor, weights: Weights
) -> pd.DataFrame:
    """The weighted mean over ages, for the years in which every age with a weight is known."""
    shares = standard_weights(data.grid, weights, values)[:, None]
    complete = (known | (shares == 0)).all(1)
    if (due & ~complete).any():
        place = data.place(~known & (shares > 0) & due[:, None])
        years = counted(int((due & ~complete).sum()), "year lacks an age and is", "years lack an age and are")
        warn(f"{years} left out (first: {place}); group the ages")
    grid = data.grid.locate(ages=(data.ages[0], data.ages[0]))[0]
    return grid.to_frame(complete[:, None], **{name: (values * shares).sum(1, keepdim=True)}).drop(columns="age")


@checked()
def standardised_rates(data: MortalityData, weights: Weights = None) -> pd.DataFrame:
    """Age-standardised death rates by population and year.

    Args:
        data: The observed deaths and exposures.
        weights: A weight for each age; by default those of the European Standard Population 2013.
    """
    return _by_year(data, "rate", data.rates, data.mask, data.mask.any(1), weights)


def improvements(data: MortalityData) -> tuple[Tensor, Tensor]:
    """1 - m[t] / m[t-1] as [population, age, year], and where it is defined."""
    before = torch.nn.functional.pad(data.rates, (1, -1))
    known = data.mask & (before > 0)
    return torch.where(known, 1 - data.rates / torch.where(known, before, 1), 0), known


@checked()
def improvement_rates(data: MortalityData, weights: Weights = None) -> pd.DataFrame:
    """Age-standardised improvement rates by population and year; negative where mortality rose.

    Args:
        data: The observed deaths and exposures.
        weights: A weight for each age; by default those of the European Standard Population 2013.
    """
    values, known = improvements(data)
    return _by_year(data, "improvement", values, known, known.any(1), weights)


@checked()
def worst_years(data: MortalityData, count: Count = 10, weights: Weights = None) -> pd.DataFrame:
    """Each population's years with the lowest improvement, the worst first.

    Args:
        data: The observed deaths and exposures.
        count: The number of years for each population.
        weights: A weight for each age; by default those of the European Standard Population 2013.
    """
    table = (
        improvement_rates(data, weights).sort_values(["population", "improvement"]).groupby("population").head(count)
    )
    return table.assign(rank=table.groupby("population").cumcount() + 1).reset_index(drop=True)


@checked()
def years_lost(data: MortalityData, year: int, weights: Weights = None) -> pd.DataFrame:
    """The years since the standardised rate was last as high as in `year`; 0 if it fell that year.

    Args:
        data: The observed deaths and exposures.
        year: The year of the shock.
        weights: A weight for each age; by default those of the European Standard Population 2013.

    Returns:
        A row for each population. `at_least` marks a rate above all earlier ones in the data.
    """
    rows = []
    for name, table in standardised_rates(data, weights).groupby("population", sort=False):
        rates = table.set_index("year")["rate"]
        if year not in rates.index[1:]:
            raise MortorchError(f"{name} needs rates for {year} and for earlier years")
        higher = rates.index[(rates.index < year) & (rates >= rates[year])]
        since = int(higher[-1] if len(higher) else rates.index[0])
        rows.append(
            {
                "population": name,
                "years_lost": 0 if since == year - 1 and len(higher) else year - since,
                "at_least": not len(higher),
            }
        )
    return pd.DataFrame(rows)


@checked()
def excess_deaths(weekly: WeeklyDeaths, year: int, baseline_years: Count = 4) -> pd.DataFrame:
    """Weekly deaths against their mean in the same week of the years before; week 52 stands in for a missing 53rd.

    `ratio` is the excess over the expected deaths, `cumulative_ratio` its running sum as in
    Schnürch (2022), and `ratio_to_date` the excess of all weeks so far over their expected deaths.

    Args:
        weekly: The weekly deaths, as `mortorch.read_weekly` gives them.
        year: The year whose weeks are compared.
        baseline_years: The number of years before it that give the expected deaths.
    """
    grid = weekly.grid
    if year not in grid.years[baseline_years:]:
        raise MortorchError(
            f"excess deaths need {year - baseline_years}-{year}, but the data has {grid.years[0]}-{grid.years[-1]}"
        )
    column, weeks = year - grid.years[0], torch.arange(53, device=weekly.deaths.device)
    earlier = [(column - back, weeks.clamp(max=weeks_in(year - back) - 1)) for back in range(1, baseline_years + 1)]
    expected = torch.stack([weekly.deaths[:, :, position, week] for position, week in earlier]).mean(0)
    based = torch.stack([weekly.recorded[:, position, week] for position, week in earlier]).all(0)[:, None] & (
        expected > 0
    )
    recorded = weekly.recorded[:, column, None]
    if (recorded & ~based).any():
        names = listing(name for name, cells in zip(grid.populations, recorded & ~based, strict=True) if cells.any())
        warn(f"cells of {names} without earlier deaths to compare with are left out; group the ages")
    used, deaths = recorded & based, weekly.deaths[:, :, column]
    excess, expected = (deaths - expected) * used, expected * used
    ratio = excess / expected.clamp(min=1e-300)
    columns = {
        "ratio": ratio,
        "cumulative_ratio": ratio.cumsum(-1),
        "ratio_to_date": excess.cumsum(-1) / expected.cumsum(-1).clamp(min=1e-300),
    }
    by_week = Grid(grid.populations, grid.ages, tuple(range(1, 54)), grid.last_age)
    return by_week.to_frame(used, deaths=deaths, expected=expected, **columns).rename(columns={"year": "week"})
