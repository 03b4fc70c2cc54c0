"""Deals with cells that have deaths but no exposure, or the reverse."""

from collections.abc import Sequence

import numpy as np

from mortorch.data.grid import Grid
from mortorch.data.readers.assembly.age_year_arrays import Sheets
from mortorch.data.readers.labelled_values import Array, Flags
from mortorch.data.reading import Log
from mortorch.errors import MortorchError, listing


def matched_part(
    sheets: Sequence[Sheets], deaths: Array, exposure: Array, has_exposure: bool, advice: str, log: Log
) -> tuple[slice, slice]:
    """The ages and years that remain without the ends where one side is lacking; other such cells are reported.

    `deaths` and `exposure` are [population, age, year]. `advice` is added to a note on ages that are cut.
    """
    grid = sheets[0].grid
    complete = ~np.isnan(deaths + exposure)
    if has_exposure:
        lacking = {
            "deaths but no exposure": (~np.isnan(deaths) & np.isnan(exposure)) | ((deaths > 0) & (exposure == 0)),
            "exposure but no deaths": np.isnan(deaths) & (exposure > 0),
        }
        halves = ~complete & ~(np.isnan(deaths) & np.isnan(exposure))
    else:
        lacking = {}
        halves = np.stack([arrays.values.get("probability", deaths[0] * 0) == 1 for arrays in sheets]) & ~complete
    if not complete.any() and halves.any() and has_exposure:
        raise MortorchError(
            f"{listing(dict.fromkeys(part.source for part in sheets[0].parts), 3)}: no age and year has both deaths "
            "and an exposure; a count on 1 January also needs that of the next year, and one on 31 December that "
            "of the year before"
        )
    ages = _without_ends(complete, halves, axis=1)
    years = _without_ends(complete, halves[:, ages], axis=2)
    if cut := _cut_labels(grid, ages, years):
        cause = "deaths or exposures are lacking there" if has_exposure else "they have no finite rate"
        log.note(f"{cut} are left out, because {cause}" + advice * cut.startswith("ages"), warn=has_exposure)
    inside = np.zeros(grid.shape[1:], dtype=bool)
    inside[ages, years] = True
    for cause, cells in lacking.items():
        _report(sheets, cells & inside, cause, log)
    return ages, years


def _without_ends(complete: Flags, halves: Flags, axis: int) -> slice:
    """An end that is simply empty stays, since the file lists it."""
    others = tuple({0, 1, 2} - {axis})
    complete, halves = np.asarray(complete.any(others)), np.asarray(halves.any(others))
    if not complete.any():
        return slice(0, len(complete))
    first, last = np.flatnonzero(complete)[[0, -1]].tolist()
    return slice(first if halves[:first].any() else 0, last + 1 if halves[last + 1 :].any() else len(complete))


def _cut_labels(grid: Grid, ages: slice, years: slice) -> str:
    phrases = []
    for axis, labels, kept in (("ages", grid.age_labels, ages), ("years", grid.year_labels, years)):
        ends = [end for end in (labels[: kept.start], labels[kept.stop :]) if end]
        if ends:
            phrases.append(f"{axis} " + " and ".join(" to ".join(dict.fromkeys([end[0], end[-1]])) for end in ends))
    return " and ".join(phrases)


def _report(sheets: Sequence[Sheets], cells: Flags, cause: str, log: Log) -> None:
    affected = np.flatnonzero(cells.any((1, 2)))
    if len(affected):
        place = sheets[affected[0]].place(cells[affected[0]], cause.split()[0])
        spread = f" in {len(affected)} populations" * (len(affected) > 1)
        log.note(f"{place} has {cause} on record; such cells ({cells.sum()}{spread}) count as missing", warn=True)
