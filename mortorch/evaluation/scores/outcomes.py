"""Errors of what users take from a forecast: life expectancies, annuities, total deaths and whole paths."""

from collections.abc import Mapping, Sequence
from typing import Annotated

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortorch._utils import limits
from mortorch._utils.arguments import AtLeast, AtMost, Wanted, checked
from mortorch.data import Grid, MortalityData
from mortorch.data.grid import Labels, Range, check_range
from mortorch.errors import MortorchError, listing, warn
from mortorch.evaluation.scores.counting_noise import least_crps
from mortorch.evaluation.scores.courses import Course, ScoredBlock
from mortorch.evaluation.scores.crps import log_count
from mortorch.evaluation.scores.metrics import cell_errors
from mortorch.evaluation.scores.variogram import variogram_terms
from mortorch.forecast import Forecast, sample_quantiles

Tables = dict[str, pd.DataFrame]
Sums = Annotated[Mapping[str, Labels], Wanted("a mapping from new names to lists of populations")]
EnoughPaths = Annotated[int, AtLeast(39), AtMost(limits.PATHS)]  # fewer have no 95% interval

ACTUAL_TO_EXPECTED = "actual_to_expected"
_PATHS, _LEVEL, _COUNTED_AGES = 200, 0.95, (50, 89)
_REFERENCE_PERIODS = 3
_LEAST_RATE = 1e-6  # is to a sum of rates what half a death is to a count


@checked()
def outcome_errors(
    forecast: Forecast,
    data: MortalityData,
    sums: Sums | None = None,
    ages: Range = _COUNTED_AGES,
    paths: EnoughPaths = _PATHS,
) -> Tables:
    """Tables of the errors of life expectancies, cohort annuities and total deaths, from one set of sampled paths.

    Deaths are counted on top of each path at the real exposures, so the 95% intervals are those of observed values.
    A table or a column is left out if it needs paths or exposures, and there are none.

    Args:
        forecast: What is scored.
        data: What was observed. For the variogram score, it must also hold the last years before the forecast.
        sums: The populations whose deaths are also scored together, by the name of the sum; by default `Grid.sums`.
        ages: The first and last age of the total deaths. If none of the default ages is scored, all ages count.
        paths: The number of sampled paths.

    Returns:
        "yearly" has a row for each quantity, population and year, "actual_to_expected" the deaths of all years, and
        "whole_paths" says whether a course stays in its simultaneous band. "variogram" and "counting_noise" have the
        `total` and the `count` of these scores by population and year.
    """
    cells = cell_errors(forecast, data, intervals=False)
    if check_range("ages", ages) != _COUNTED_AGES and not cells["age"].between(*ages).any():
        raise MortorchError(f"none of the ages {ages[0]}-{ages[1]} is both in {forecast} and in {data}")
    if sums:
        data.require_exposure("a sum of populations")
    return outcomes_of(cells, data, data, forecast, sums, ages, paths)


def outcomes_of(
    cells: pd.DataFrame,
    data: MortalityData,
    history: MortalityData,
    forecast: Forecast | None = None,
    sums: Sums | None = None,
    ages: Range = _COUNTED_AGES,
    paths: int = _PATHS,
) -> Tables:
    """The `outcome_errors` behind the `cell_errors` of one origin. The `forecast` adds only its paths."""
    if cells.empty:
        return {}
    block = ScoredBlock.of(cells, data)
    with torch.no_grad():
        courses = block.courses(forecast, paths, ages)
    by_band, scored = courses.pop("by_band"), block.observed
    labels = pd.DataFrame({"population": scored.populations, "summed": False})
    series = [(labels.assign(quantity=name), course, block.lead) for name, course in courses.items()]
    if "deaths" in courses and (summed_rows := _rows_by_sum(scored.grid, sums)):
        labels = pd.DataFrame({"population": list(summed_rows), "summed": True, "quantity": "deaths"})
        lead = torch.stack([block.lead[rows].amax(0) for rows in summed_rows.values()])
        series.append((labels, _summed(courses["deaths"], list(summed_rows.values())), lead))
    parts = {
        "yearly": [_yearly(labels, course, lead, scored.years) for labels, course, lead in series],
        ACTUAL_TO_EXPECTED: [_over_all_years(labels, course) for labels, course, _ in series if _are_deaths(labels)],
        "whole_paths": [_whole_paths(labels, course) for labels, course, _ in series if course.paths is not None],
        "variogram": _variogram(block, by_band, history),
        "counting_noise": [_tally(block, least_crps(scored), scored.mask)] if data.has_exposure else [],
    }
    return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items() if any(map(len, tables))}


def _are_deaths(labels: pd.DataFrame) -> bool:
    return bool((labels["quantity"] == "deaths").all())


def _rows_by_sum(scored: Grid, sums: Sums | None) -> dict[str, list[int]]:
    """The rows of each sum."""
    return {name: scored.locate(parts)[1][0] for name, parts in (scored.sums() if sums is None else sums).items()}


def _summed(deaths: Course, summed_rows: Sequence[list[int]]) -> Course:
    """In each year, a sum has those of its populations that are scored in it."""

    def total(values: Tensor) -> Tensor:
        return torch.stack([_sum_of_scored(values[..., rows, :], -2) for rows in summed_rows], -2)

    return Course(total(deaths.observed), total(deaths.central), None if deaths.paths is None else total(deaths.paths))


def _sum_of_scored(values: Tensor, axis: int) -> Tensor:
    return values.nansum(axis).where(~values.isnan().all(axis), torch.nan)


def _compared(course: Course, are_deaths: bool) -> dict[str, Tensor]:
    """The error of deaths is a log ratio, in which no deaths count as half a death."""
    observed, central, paths = course
    error = (central / observed.where(observed != 0, 0.5)).log() if are_deaths else central - observed
    columns = {"value": central, "observed": observed, "error": error}
    if paths is None:
        return columns
    lower, upper = sample_quantiles(paths, [(1 - _LEVEL) / 2, (1 + _LEVEL) / 2])
    return columns | {"lower": lower, "upper": upper, "covered": (lower <= observed) & (observed <= upper)}


def _by_year(labels: pd.DataFrame, years: Sequence[int], keep: Tensor, **columns: Tensor) -> pd.DataFrame:
    """A row for each of the marks `keep` [row of the labels, year]."""
    row, year = np.nonzero(keep.numpy())
    values = {name: column[keep].numpy() for name, column in columns.items()}
    return labels.iloc[row].assign(year=np.asarray(years)[year], **values)


def _yearly(labels: pd.DataFrame, course: Course, lead: Tensor, years: Sequence[int]) -> pd.DataFrame:
    return _by_year(labels, years, ~course.observed.isnan(), lead=lead, **_compared(course, _are_deaths(labels)))


def _over_all_years(labels: pd.DataFrame, deaths: Course) -> pd.DataFrame:
    paths = None if deaths.paths is None else _sum_of_scored(deaths.paths, -1)
    columns = _compared(Course(_sum_of_scored(deaths.observed, -1), _sum_of_scored(deaths.central, -1), paths), True)
    actual, expected = columns.pop("observed"), columns.pop("value")
    columns = {"actual": actual, "expected": expected, "ratio": actual / expected} | columns
    table = labels.drop(columns="quantity").assign(**{name: column.numpy() for name, column in columns.items()})
    return table.dropna(subset="actual")


def _whole_paths(labels: pd.DataFrame, course: Course) -> pd.DataFrame:
    """The band is the mean plus and minus as many standard deviations as hold 95% of the paths in all years at once."""
    assert course.paths is not None
    # The outcome is treated like one more path, so that right paths cover exactly as often as they should.
    values = torch.cat([course.observed[None], course.paths])
    values = log_count(values) if _are_deaths(labels) else values
    furthest = ((values - values.mean(0)).abs() / values.std(0)).nan_to_num().amax(-1)
    covered = furthest[0] <= sample_quantiles(furthest[1:], [_LEVEL])[0]
    return labels.assign(covered=covered.numpy())[~course.observed.isnan().all(-1).numpy()]


def _tally(block: ScoredBlock, total: Tensor, count: Tensor) -> pd.DataFrame:
    """Sums over the ages of [population, age, year]."""
    labels, count = pd.DataFrame({"population": block.observed.populations}), count.sum(1).long()
    return _by_year(labels, block.observed.years, count > 0, lead=block.lead, total=total.sum(1), count=count)


def _variogram(block: ScoredBlock, deaths: Course, history: MortalityData) -> list[pd.DataFrame]:
    """Of log(deaths / those at the last known rates). Otherwise the known gaps between levels would swamp the score."""
    if deaths.paths is None or (reference := _at_last_known_rates(block, history)) is None:
        return []
    least = 0.5 if block.observed.has_exposure else _LEAST_RATE
    outcome, paths = (((values + least) / (reference + least)).log() for values in (deaths.observed, deaths.paths))
    terms = variogram_terms(outcome, paths.float())
    return [_tally(block, *scores).assign(along=axis) for axis, scores in terms.items()]


def _at_last_known_rates(block: ScoredBlock, history: MortalityData) -> Tensor | None:
    """Deaths [population, band, year] at the rates of each population's last observed years before those scored."""
    scored = block.observed
    history = history.select(scored.populations, ages=(scored.ages[0], scored.ages[-1])).to("cpu")
    first_years = block.lead.new_tensor(scored.years)[(block.lead > 0).byte().argmax(1, keepdim=True)]
    is_known = history.mask.any(1) & (block.lead.new_tensor(history.years) < first_years)
    if unknown := [name for name, years in zip(scored.populations, is_known, strict=True) if not years.any()]:
        warn(f"there is no variogram score, since the data lacks the years before the forecast for {listing(unknown)}")
        return None
    is_recent = (is_known & (is_known.flip(1).cumsum(1).flip(1) <= _REFERENCE_PERIODS))[:, None] & history.mask
    deaths, exposure = ((values * is_recent).sum(-1, keepdim=True) for values in (history.deaths, history.exposure))
    return block.age_bands.double().T @ ((deaths / exposure).nan_to_num() * scored.exposure)
