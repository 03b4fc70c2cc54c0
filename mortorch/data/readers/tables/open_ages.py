"""Open ages that a table does not label as 85+: classes without a number, and a last age at which all die."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mortorch.data.readers.assembly.common_axes import summed_to_groups
from mortorch.data.readers.assembly.last_age import note_open_age
from mortorch.data.readers.config_group import key_of
from mortorch.data.readers.labelled_values import RATIOS, Cells, joined
from mortorch.data.readers.selection import Wanted
from mortorch.data.readers.tables.quantities_and_units import Meaning, Measure
from mortorch.data.readers.tables.rows import Rows
from mortorch.data.readers.tables.values import is_missing
from mortorch.data.readers.words.headers import header_of
from mortorch.data.readers.words.labels import OPEN
from mortorch.data.reading import Log
from mortorch.errors import MortorchError


def with_open_ages(rows: Rows, measures: Sequence[Measure], wanted: Wanted) -> tuple[Rows, int | None]:
    """The rows with a first age for each such class and, if those differ among the wanted ones, the lowest."""
    is_open = rows.ages[:, 0] == OPEN
    if not is_open.any():
        return rows, None
    filled = np.any([~is_missing(rows.table.frame[measure.column]) for measure in measures], axis=0)
    groups = [rows.countries, rows.sexes, rows.years[:, 0]]
    closed_ends = np.where(filled & ~is_open & rows.valid_ages, rows.ages[:, 1], -1)
    first = pd.Series(closed_ends).groupby(groups).transform("max").to_numpy() + 1
    opened = is_open & filled & (first > 0) & (first <= OPEN)
    covered = pd.Series(opened).groupby(groups).transform("any").to_numpy() & (rows.ages[:, 0] >= first)
    ages = rows.ages.copy()
    ages[opened, 0] = first[opened]
    lowest = int(first[opened].min()) if opened.any() else OPEN
    keep = opened | ~(is_open | covered | (~filled & (ages[:, 0] >= lowest)))
    differ = (ages[keep, 0] > lowest).any() or (~opened[keep] & (ages[keep, 0] == lowest)).any()
    is_wanted = wanted.keeps_ages(np.array([[lowest, OPEN]]))[0]
    return replace(rows, ages=ages).take(keep), lowest if differ and is_wanted else None


def open_where_all_die(rows: Rows, meaning: Meaning, log: Log) -> Rows:
    """A life table closes with q = 1. Its probabilities tell so even where its rates are read in their place."""
    if not rows.valid_ages.any():
        return rows
    is_last = rows.ages[:, 0] == rows.ages[:, 0].max()
    if (rows.ages[is_last, 1] == OPEN).any():
        return rows
    frame = rows.table.frame
    columns = [
        (measure.column, measure.factor, measure.rows)
        for measure in meaning.measures
        if measure.quantity == "probability"
    ]
    spare = {column: header_of(column) for column in meaning.spare}
    columns += [
        (name, 1 / (header.phrase.scale or 1), None) for name, header in spare.items() if header.role == "probability"
    ]
    closing: list[float] = []
    for column, factor, of_rows in columns:
        cells = frame[column][is_last if of_rows is None else is_last & (frame[of_rows[0]] == of_rows[1])]
        # Any other text is not 1, and is reported only if it is wanted.
        texts = pd.Series(cells[~is_missing(cells)].unique()).astype(str).str.replace(",", ".").str.replace(" ", "")
        closing += (pd.to_numeric(texts, errors="coerce") * factor).tolist()
    # A unit that only a title states has not been applied yet.
    if not closing or not any(np.allclose(closing, certain, rtol=1e-9) for certain in (1, 1000, 100_000)):
        return rows
    ages = rows.ages.copy()
    first, last = ages[is_last][0].tolist()
    note_open_age(rows.table.source, (first, last), "its death probability is 1", log)
    ages[is_last, 1] = OPEN
    return replace(rows, ages=ages)


def summed_from_open_age(cells: Cells, open_age: int, log: Log) -> Cells:
    """A year whose oldest ages are incomplete has no sum."""
    old = cells.ages[:, 0] >= open_age
    if cells.quantity in RATIOS:
        raise MortorchError(
            f"{cells.source}: the open age differs by year or population; keep {key_of('ages')} below {open_age}"
        )
    log.note(f"{cells.source}: the open age differs by year or population, so all ages from {open_age} on are summed")
    return joined([cells.only(~old), summed_to_groups([cells.only(old)], [(open_age, OPEN)])]) if old.any() else cells
