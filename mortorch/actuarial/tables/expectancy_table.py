"""Life expectancies by year, observed and forecast, with intervals."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Annotated

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortorch._utils import limits
from mortorch._utils.arguments import AtLeast, Natural, check_argument, checked
from mortorch.actuarial.history import matching_past
from mortorch.actuarial.tables.closing import OldAges
from mortorch.actuarial.tables.expectancy_paths import Cohorts, Steps, sampled_expectancies
from mortorch.data import Grid, MortalityData
from mortorch.errors import MortorchError, by_number, counted, listing, warn
from mortorch.forecast import Forecast, sample_quantiles
from mortorch.forecast.forecast import PathCount
from mortorch.forecast.path_batches import affordable_paths, path_batches
from mortorch.training.progress import delayed_bar

_COLUMNS = ["population", "kind", "age", "year", "source", "value", "lower", "upper"]
_NONE_FOR_A_CAUSE = "no life expectancy is given for a single cause of death, whose rates make no life table"
_USUAL_AGES = (0, 65)
_SINGLE_PRECISION = 1e-5


@checked()
def life_expectancy_table(
    forecast: Forecast | MortalityData,
    past: MortalityData | None = None,
    ages: Sequence[int] | None = None,
    paths: PathCount | None = None,
    close: bool = True,
    *,
    progress: bool = False,
) -> pd.DataFrame:
    """Period and cohort life expectancies in each year of the forecast and of the observed `past`.

    A cohort is that of the people who reach `age` in `year`. It meets observed rates up to the
    jump-off, and has a row if the forecast lasts until its last age. Causes of death have no rows.

    Args:
        forecast: The forecast, or the rates of a scenario.
        past: The observed years behind the forecast.
        ages: By default 0 and 65, or else the first age.
        paths: The sampled paths over which the bounds are quantiles; by default 120 to 1000, depending on the
            forecast's size.
        close: Whether Kannisto's law may replace or extend the oldest ages.
        progress: Whether long work shows a progress bar.

    Returns:
        The columns population, kind ("period" or "cohort"), age, year, source ("observed" or "forecast"), value, lower
        and upper. The table's `attrs` hold the number of "paths", and a "note" on how the oldest ages were treated and
        what has no value.
    """
    forecast = Forecast.of(forecast)
    if cause_of := forecast.grid.cause_of:
        warn(_NONE_FOR_A_CAUSE)
        if not (of_all_causes := [name for name in forecast.populations if name not in cause_of]):
            table = pd.DataFrame(columns=_COLUMNS)
            table.attrs = {"note": f"{_NONE_FOR_A_CAUSE.capitalize()}.", "paths": 0}
            return table
        forecast = forecast.select(populations=of_all_causes)
    old_ages = OldAges.of_forecast(forecast, close)
    with torch.no_grad():
        closed = old_ages.closed(forecast)
        ages = expectancy_ages(forecast.grid, ages, close)
        past = past and matching_past(old_ages.closed(past) if old_ages.forecast_is_closed else past, forecast.grid)
        observed = past if old_ages.forecast_is_closed else past and old_ages.closed(past)
        grid = _calendar_of(closed.grid, observed)
        rows = _overtaken_rows(observed, forecast.jump_off, ages) if observed else []
        calendar = Steps.of(_joined_rates(closed, observed, grid), grid)
        paths = 0 if forecast.sampler is None else paths or affordable_paths(forecast)
        bounds = {}
        if paths:
            bounds = _bounds(old_ages.closed(_in_single_precision(forecast)), paths, calendar, grid, ages, progress)
        for age in ages:
            rows += _calendar_rows(forecast.jump_off, calendar, grid, age, bounds)
    table = pd.concat(rows, ignore_index=True)
    rank = table["population"].map({name: row for row, name in enumerate(grid.populations)})
    table = table.iloc[np.lexsort((table["year"], table["age"], table["kind"] == "cohort", rank))]
    table = table.reset_index(drop=True)
    table.attrs = {"note": old_ages.note + _gaps(table, past, forecast, ages), "paths": paths}
    if paths and table.loc[table["source"] == "forecast", ["lower", "upper"]].isna().any(axis=None):
        warn("some life expectancies have no interval, because their sampled paths are not finite")
    return table


def expectancy_ages(grid: Grid, ages: Sequence[int] | None, close: bool = True) -> list[int]:
    """The ages that were asked for, if each begins an age group of the closed table, or else the usual ones."""
    fit_ages = OldAges.of(grid, close).fit_ages
    known = [age for age in grid.ages if fit_ages is None or age <= fit_ages[1]]
    if ages is None:
        return [age for age in _USUAL_AGES if age in known] or known[:1]
    check_argument("life_expectancy.ages", ages, Annotated[Sequence[Natural], AtLeast(1)])
    for age in ages:
        if age not in known:
            choices = f"{known[0]} to {known[-1]}" if known[-1] - known[0] < len(known) else listing(known, 30)
            raise MortorchError(f"there is no life expectancy at age {age}; choose among the ages {choices}")
    return sorted({int(age) for age in ages})


def _calendar_of(grid: Grid, observed: MortalityData | None) -> Grid:
    first = min(grid.years[0], observed.years[0]) if observed else grid.years[0]
    return replace(grid, years=tuple(range(first, grid.years[-1] + 1, grid.year_step)))


def _observed_rates(observed: MortalityData) -> Tensor:
    """[year, population, age]. NaN is a missing cell, or an open group whose people would outlive every age."""
    rates = (observed.deaths / observed.exposure).masked_fill_(~observed.mask, torch.nan)
    if observed.grid.last_age is None:
        rates[:, -1] = rates[:, -1].where(rates[:, -1] * (limits.AGE - observed.ages[-1]) > 1, torch.nan)
    return rates.movedim(-1, 0)


def _joined_rates(forecast: Forecast, observed: MortalityData | None, grid: Grid) -> Tensor:
    """Observed rates up to each jump-off and forecast ones after it, [year, population, age]. NaN is unknown."""
    rates = forecast.rate.new_full((len(grid.years), *grid.shape[:2]), torch.nan)
    if observed is not None and observed.years[0] <= grid.years[-1]:
        first = grid.years.index(observed.years[0])
        rates[first : first + len(observed.years)] = _observed_rates(observed)[: len(grid.years) - first]
    future = rates[-len(forecast.years) :].movedim(0, -1)
    future.copy_(forecast.rate.where(forecast.projected, future))
    return rates


def _in_single_precision(forecast: Forecast) -> Forecast:
    """Twice as fast, and far more exact than a quantile of the paths."""

    def sampler(paths: int, seed: int) -> Iterator[Tensor]:
        return (log_rate.float() for log_rate in forecast.simulate_logs(paths, seed))

    return replace(forecast, rate=forecast.rate.float(), sampler=sampler)


def _bounds(
    forecast: Forecast, paths: int, calendar: Steps, grid: Grid, ages: Sequence[int], progress: bool
) -> dict[tuple[str, int], Tensor]:
    """[2, population, year] by kind and age."""
    parts = []
    youngest = grid.ages.index(min(ages))  # the ages below it bear on no value
    grid, calendar = replace(grid, ages=grid.ages[youngest:]), Steps(*(column[..., youngest:] for column in calendar))
    with delayed_bar("life expectancy", paths * len(forecast.years), progress) as bar:

        def log_rates(count: int, seed: int) -> Iterator[Tensor]:
            for log_rate in forecast.simulate_logs(count, seed):
                bar.update(count)
                yield log_rate[..., youngest:]

        for count, seed in path_batches(forecast, paths):
            sampled = log_rates(count, seed)
            parts.append(sampled_expectancies(sampled, count, calendar, forecast.projected[:, 0], grid, ages))
    tails = [(1 - forecast.level) / 2, (1 + forecast.level) / 2]
    return {key: sample_quantiles(torch.cat([part[key] for part in parts]), tails) for key in parts[0]}


def _up_to_jump_off(grid: Grid, jump_off: Sequence[int], device: torch.device) -> Tensor:
    """[population, year]."""
    return torch.tensor(grid.years, device=device) <= torch.tensor(jump_off, device=device)[:, None]


def _overtaken_rows(observed: MortalityData, jump_off: Sequence[int], ages: Sequence[int]) -> list[pd.DataFrame]:
    """The periods after the jump-off that have been observed since, such as test years."""
    if observed.years[-1] <= min(jump_off):
        return []
    later = observed.select(years=(min(jump_off) + 1, observed.years[-1]))
    grid, is_later = later.grid, ~_up_to_jump_off(later.grid, jump_off, later.deaths.device)
    steps = Steps.of(_observed_rates(later), grid)
    values = {age: steps.expectancy(grid.ages.index(age)).T.where(is_later, torch.nan) for age in ages}
    return [_rows(grid, "period", age, expectancy, is_later) for age, expectancy in values.items()]


def _calendar_rows(
    jump_off: Sequence[int], calendar: Steps, grid: Grid, age: int, bounds: dict[tuple[str, int], Tensor]
) -> list[pd.DataFrame]:
    """The periods and cohorts of the observed years up to the jump-off, and of the forecast years after it."""
    device = calendar.years.device
    is_observed, cohorts = _up_to_jump_off(grid, jump_off, device), Cohorts(grid, age, device)
    periods, positions = calendar.expectancy(grid.ages.index(age)).T, cohorts.positions()
    lifetimes, has_ended = cohorts.steps(calendar, positions).expectancy(), is_observed[:, positions[:, -1]]
    return [
        _rows(grid, "period", age, periods, is_observed, bounds.get(("period", age))),
        _rows(grid, "cohort", age, lifetimes, has_ended, bounds.get(("cohort", age))),
    ]


def _rows(
    grid: Grid, kind: str, age: int, values: Tensor, is_observed: Tensor, bounds: Tensor | None = None
) -> pd.DataFrame:
    """One row for each finite value [population, year]. `bounds` belong to the last of those years."""
    ends = values.new_full((2, *values.shape), torch.nan)
    if bounds is not None:
        ends[..., values.shape[1] - bounds.shape[-1] :] = bounds
    ends = ends.where(ends.isfinite() & ~is_observed, torch.nan)
    # Rounding must not put a value outside an interval that has next to no width.
    ends = ends.where(~torch.isclose(ends, values, rtol=_SINGLE_PRECISION), values)
    keep = values.isfinite()
    populations, years = (positions.cpu().numpy() for positions in keep.nonzero(as_tuple=True))
    labels = [np.array(grid.populations)[populations], kind, age, np.array(grid.years)[years]]
    source = np.where(is_observed[keep].cpu().numpy(), "observed", "forecast")
    numbers = [column[keep].double().cpu().numpy() for column in (values, *ends)]
    return pd.DataFrame(dict(zip(_COLUMNS, [*labels, source, *numbers], strict=True)))


def _gaps(table: pd.DataFrame, past: MortalityData | None, forecast: Forecast, ages: Sequence[int]) -> str:
    """A sentence on the years with data but without a period life expectancy, if there are any."""
    years = int(forecast.projected[:, 0].sum())
    if past is not None:
        years += int(past.mask.any(1).sum())
    missing = years * len(ages) - int((table["kind"] == "period").sum())
    if not missing:
        return ""
    cause = "an age lacks data in that year, or too few died at the oldest ages"
    values, are = counted(years * len(ages), "period value"), by_number(missing, "is", "are")
    return f" {missing} of {values} {are} left out, because {cause}."
