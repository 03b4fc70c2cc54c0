"""Applies the improvements of a forecast to a user's own base table."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Annotated, Literal

import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.arguments import Count, Key, checked
from mortorch.actuarial.adjust.base_table import ANY_SEX, BaseTable, read_base_table
from mortorch.actuarial.adjust.base_year import YearsAround, age_kernel
from mortorch.actuarial.history import matching_past, observed_past, past_rates
from mortorch.actuarial.quantity import age_position, year_position
from mortorch.data import Grid, MortalityData
from mortorch.data.probabilities import dying_within, hazard_of
from mortorch.data.readers.config_group import without_settings
from mortorch.errors import MortorchError, listing, warn
from mortorch.forecast import Forecast, Transform
from mortorch.training.fitted import Fitted

_ALMOST_CERTAIN = 0.9999  # no finite rate belongs to a probability of 1


@checked()
def apply_improvements(
    forecast: Forecast,
    base: BaseTable,
    year: Annotated[Count, Key("adjust.year")],
    past: Fitted | MortalityData | None = None,
    measure_from: Annotated[Literal["year", "trend"] | None, Key("adjust.measure_from")] = None,
) -> Forecast:
    """A base table, improved as the forecast improves.

    q(x, t) = base(x) q_forecast(x, t) / q_forecast(x, year), in the central forecast and in each path.

    Args:
        forecast: The forecast whose improvements are applied.
        base: A file or a DataFrame with the columns age and qx, with or without sex, or with the columns age, female
            and male. A table that ends with q = 1 gives an open last age.
        year: The calendar year of the base table.
        past: Needed for a base year before the forecast: a fit, whose fitted rates of that year are used, or observed
            data, whose distance from the forecast is smoothed over the ages.
        measure_from: Whether the improvements count from the rates of that very "year", which suits a table that holds
            the year's shock, or from the "trend" of the years around it, which suits one that leaves it out. None is
            "year", with a warning if the two lie far apart.

    Returns:
        A forecast with the ages of the table, and the populations of `forecast`.
    """
    with without_settings():
        table = read_base_table(base)
    forecast = forecast.select(populations=_populations_with_table(forecast.grid, table))
    is_certain = (table == 1).all(axis=1)
    table = table.loc[: is_certain.idxmax()] if is_certain.any() else table
    ages = tuple(table.index.tolist())
    grid = replace(forecast.grid, ages=ages, last_age=None if is_certain.any() else ages[-1], from_probabilities=True)
    columns = [sex if sex in table else ANY_SEX for sex in _sexes(forecast.grid)]
    given = forecast.rate.new_tensor(table[columns].to_numpy().T.copy())
    nearest = _nearest_groups(forecast.grid, table.index[~is_certain.loc[table.index]].tolist(), ages)

    def improved(rate: Tensor, rate_in_base_year: Tensor) -> Tensor:
        """All are [..., population, age]. The forecast's probabilities are those of one year, like the table's."""
        ratio = (dying_within(rate) / dying_within(rate_in_base_year))[..., nearest]
        return hazard_of((given * ratio).where(given < 1, 1).clamp(max=_ALMOST_CERTAIN))

    position = year_position(forecast.grid, year) if year >= forecast.years[0] else None
    observed = observed_past(past, forecast.grid) if isinstance(past, Fitted) else past
    is_fitted = isinstance(past, Fitted) and continues_its_fit(past)
    before = past_rates(past) if isinstance(past, Fitted) and is_fitted else observed
    in_base_year = (
        _past_rates_in(year, forecast, before, is_fitted) if position is None else forecast.rate[..., position]
    )
    to_trend: Tensor | float = 1.0
    if measure_from == "trend":
        to_trend = (-YearsAround.of(year, forecast, before).gaps_by_age()).exp()
    elif measure_from is None:
        with torch.no_grad():
            _warn_of_unusual_year(year, YearsAround.of(year, forecast, before).far_gaps(nearest, year, observed))

    def sampler(paths: int, seed: int) -> Iterator[Tensor]:
        start = in_base_year
        if position is not None:  # the table is certain in its own year, so each path is measured from there
            start = next(islice(forecast.simulate(paths, seed), position, None))
        return (improved(rate, start * to_trend).log() for rate in forecast.simulate(paths, seed))

    rate = improved(forecast.rate.movedim(-1, 0), in_base_year * to_trend).movedim(0, -1)
    transform = Transform("adjusted", f"The forecast's improvements since {year} are applied to a base table.")
    return forecast.derived(transform, rate, sampler, grid)


def continues_its_fit(fitted: Fitted) -> bool:
    """Whether its fitted rates lead into its forecast without a jump."""
    holdings = fitted.holdings()
    if holdings.keeps_centre:
        return continues_its_fit(holdings.parts[0])  # whose options decided the jump-off
    return holdings.has_fitted_rates and fitted.options.jump_off == "fitted"


def _warn_of_unusual_year(year: int, gaps: dict[str, float]) -> None:
    if gaps:
        moves = listing(
            f"{abs(math.expm1(-gap)):.0%} {'lower' if gap > 0 else 'higher'} for {name}" for name, gap in gaps.items()
        )
        warn(
            f"mortality in {year}, the year of the base table, lies far from the trend of the years around it; the "
            f"return to that trend is applied to the table too, and makes its rates about {moves}; set "
            "adjust.measure_from=trend if the table leaves that year's shock out, or adjust.measure_from=year if it "
            "holds it"
        )


def _sexes(grid: Grid) -> list[str]:
    return [sex or "total" for sex in grid.sexes]


def _populations_with_table(grid: Grid, table: pd.DataFrame) -> list[str]:
    kept = [name for name, sex in zip(grid.populations, _sexes(grid), strict=True) if {sex, ANY_SEX} & set(table)]
    if not kept:
        raise MortorchError(
            f"the base table is for {listing(table.columns)}, but the forecast for {listing(grid.populations)}; "
            "forecast those sexes, or give the table without a sex"
        )
    if left_out := [name for name in grid.populations if name not in kept]:
        warn(f"the base table has no probabilities for {listing(left_out)}, so they are left out")
    if unused := [sex for sex in table if sex not in (ANY_SEX, *_sexes(grid))]:
        warn(f"the base table's probabilities for {listing(unused)} are not used, as the forecast has no such sex")
    return kept


def _nearest_groups(grid: Grid, improving: list[int], ages: tuple[int, ...]) -> list[int]:
    """The position of the forecast's age group for each of the `ages`, of which some are `improving`."""
    first, last = grid.ages[0], ages[-1] if grid.last_age is None else grid.last_age
    beyond = [[age for age in improving if age < first], [age for age in improving if age > last]]
    if sum(map(len, beyond)) == len(improving):
        raise MortorchError(
            f"the base table has the ages {ages[0]} to {ages[-1]}, but the forecast {first} to {grid.age_labels[-1]}; "
            "choose data.ages to match"
        )
    for lacking, nearest in zip(beyond, (first, last), strict=True):
        if lacking:
            warn(
                f"the forecast lacks the base table's ages {lacking[0]} to {lacking[-1]}; "
                f"they improve as age {nearest} does"
            )
    return [age_position(grid, max(min(age, last), first)) for age in ages]


def _past_rates_in(year: int, forecast: Forecast, past: MortalityData | None, is_fitted: bool) -> Tensor:
    """Rates [population, age] that the forecast continues."""
    if past is None:
        raise MortorchError(
            f"the base table is of {year}, but the forecast begins in {forecast.years[0]}; "
            "the improvements between them need the fit or the observed data as `past`"
        )
    data = matching_past(past, forecast.grid)
    if not data.years[0] <= year < data.years[-1] + data.grid.year_step:
        raise MortorchError(
            f"the base table is of {year}, but the past rates cover {data.years[0]} to {data.years[-1]}"
        )
    position = year_position(data.grid, year)
    deaths, exposure = (
        (counts * data.mask)[..., position].to(forecast.rate) for counts in (data.deaths, data.exposure)
    )
    if is_fitted and data.mask[..., position].all():
        return deaths / exposure
    # A single age's observed rate is too noisy to divide by.
    kernel, first = age_kernel(forecast), forecast.rate[..., 0]
    rates = first * (deaths @ kernel) / ((exposure * first) @ kernel)
    if not (rates > 0).all():
        name = forecast.populations[int((~(rates > 0)).any(1).nonzero()[0])]
        raise MortorchError(f"{name} has no deaths in {year}, the year of the base table")
    return rates
