"""Approximates exposures, which are person-years, from counts of the population."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mortorch.data.grid import Grid
from mortorch.data.readers.assembly.age_year_arrays import Sheets
from mortorch.data.readers.labelled_values import HEAD_COUNTS, Array, Cells, joined
from mortorch.data.reading import Log
from mortorch.errors import MortorchError, listing

_APPROXIMATIONS = {
    "population_mid": "the mid-year or mean population",
    "population_start": "the mean of the population on 1 January of the year and of the next year",
    "population_end": "the mean of the population on 31 December of the year and of the year before",
    "both ends": "the mean of the population on 1 January and on 31 December",
}
_HALF_A_COHORT = (0.4, 0.6)  # the range of the ratio of age 0 to age 1 that suggests ages by year of birth


def without_spare_counts(parts: list[Cells], log: Log) -> list[Cells]:
    """Of one population: a true exposure wins over counts, and a mid-year count over those at the ends of the year."""
    held = {part.quantity for part in parts}
    if held & {"exposure", "initial_exposure"}:
        spare, better = held & set(HEAD_COUNTS), "exposures"
    else:
        spare, better = held & {"population_start", "population_end"}, "mid-year counts"
        if "population_mid" not in held:
            return parts
    if spare:
        log.note(f"some population counts ({listing(sorted(spare))}) are not used, because {better} are given")
    return [part for part in parts if part.quantity not in spare]


def counts_as_exposures(parts: list[Cells], grid: Grid, log: Log) -> list[Cells]:
    """The parts of one population, with its counts turned into exposures in the periods of the grid."""
    counts = [part for part in parts if part.quantity in HEAD_COUNTS]
    if not counts:
        return parts
    held = {part.quantity for part in counts}
    step = grid.year_step
    for part in counts:
        lengths = np.diff(part.years).ravel() + 1
        of_a_period = (lengths == step) & ((part.years[:, 0] - grid.years[0]) % step == 0)
        for cell in np.flatnonzero((lengths > 1) & ~(of_a_period & (part.quantity == "population_mid")))[:1]:
            raise MortorchError(
                f"{part.place(cell)}: a population count needs a single year, or must be the mean of a period "
                "for which deaths are given"
            )
    # Column i of the yearly sheets is the year `grid.years[0] - 1 + i`.
    yearly = replace(grid, years=tuple(range(grid.years[0] - 1, grid.years[-1] + step + 1)), year_step=1)
    counts = [
        part.only((part.years[:, 0] >= yearly.years[0]) & (part.years[:, 0] <= yearly.years[-1])) for part in counts
    ]
    values = Sheets(yearly, counts).values
    if "population_mid" in held:
        by_period = any((np.diff(part.years) > 0).any() for part in counts)
        within = values["population_mid"][:, 1:-1]
        exposure = step * within[:, ::step] if by_period else _period_sums(within, step)
    else:
        exposure = _from_ends_of_years(values, step)
    approximation = _APPROXIMATIONS[counts[0].quantity if len(held) == 1 else "both ends"]
    log.note(f"exposures are approximated by {approximation}" + f", over periods of {step} years" * (step > 1))
    _note_ages_by_year_of_birth(exposure, grid, log)
    return [*(part for part in parts if part.quantity not in HEAD_COUNTS), _as_cells(exposure, joined(counts), grid)]


def _period_sums(yearly: Array, step: int) -> Array:
    return np.asarray(yearly.reshape(len(yearly), -1, step).sum(-1))


def _from_ends_of_years(values: dict[str, Array], step: int) -> Array:
    """E(t) = (P(t) + P(t + 1)) / 2, where P(t) is the count on 1 January of t or on 31 December of t - 1."""
    missing = np.full_like(next(iter(values.values())), np.nan)
    january, december = values.get("population_start", missing)[:, 1:], values.get("population_end", missing)[:, :-1]
    opening, closing = np.where(np.isnan(january), december, january), np.where(np.isnan(december), january, december)
    by_year = _period_sums((opening[:, :-1] + closing[:, 1:]) / 2, step)
    by_period = step * (opening[:, :-1:step] + closing[:, step::step]) / 2
    return np.where(np.isnan(by_year), by_period, by_year)


def _as_cells(exposure: Array, counts: Cells, grid: Grid) -> Cells:
    """Each cell points to a row that has a count of its age."""
    rows = np.zeros(len(grid.ages), dtype=np.int64)
    rows[np.searchsorted(grid.ages, counts.ages[:, 0])] = counts.rows
    age, year = np.nonzero(~np.isnan(exposure))
    ages, years = _as_spans(grid.ages, age), _as_spans(grid.years, year)
    return replace(
        counts, quantity="counted_exposure", ages=ages, years=years, values=exposure[age, year], rows=rows[age]
    )


def _as_spans(firsts: Sequence[int], positions: NDArray[np.intp]) -> NDArray[np.int64]:
    return np.array(firsts)[positions, None].repeat(2, axis=1)


def _note_ages_by_year_of_birth(exposure: Array, grid: Grid, log: Log) -> None:
    if grid.ages[:3] != (0, 1, 2):
        return
    infants, toddlers = exposure[:2, (exposure[:2] > 0).all(0)].sum(1)
    if _HALF_A_COHORT[0] * toddlers < infants < _HALF_A_COHORT[1] * toddlers:
        log.note(
            "the population at age 0 is about half of that at age 1, as when age is counted by year of birth: "
            "age 0 is then half a cohort, its rate is no infant mortality rate, all other ages are on average "
            "half a year younger than their labels, and the deaths must be counted by year of birth too"
        )
