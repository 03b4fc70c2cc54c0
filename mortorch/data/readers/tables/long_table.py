"""Turns a table with one row per age and year into cells, once its meaning is decided."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mortorch.data.grid import population_name, split_population
from mortorch.data.readers.assembly.proposals import settled
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.labelled_values import Cells
from mortorch.data.readers.selection import Wanted
from mortorch.data.readers.settings import Settings
from mortorch.data.readers.tables.columns.label_columns import find_labels, mapped_columns
from mortorch.data.readers.tables.open_ages import open_where_all_die, summed_from_open_age, with_open_ages
from mortorch.data.readers.tables.quantities_and_units import Meaning, Measure, decide
from mortorch.data.readers.tables.rows import Rows, chosen_rows
from mortorch.data.readers.tables.third_sex import confirm_total, third_sex_as_total
from mortorch.data.readers.tables.values import values_of
from mortorch.data.readers.words.headers import role_of as role_of
from mortorch.data.readers.words.labels import OPEN, tidy
from mortorch.data.readers.words.vocabulary import QUANTITIES as QUANTITIES
from mortorch.data.reading import Log


def find_roles(table: Table, mapping: Mapping[str, Any]) -> dict[str, Any]:
    """The column of each role: as the user maps it, or by its usual names."""
    mapped = mapped_columns(table, Settings(mapping))
    named = {role_of(column) or "": column for column in table.frame.columns if role_of(column) in QUANTITIES}
    return named | mapped | find_labels(table, mapped)


def read_cells(table: Table, roles: Mapping[str, Any]) -> Iterator[Cells]:
    """All cells of a table whose columns have these roles."""
    log, settings = Log(), Settings(roles, table.quantity, sex=table.sex)
    return iter(settled(list(cells_in(table, decide(table, settings, log), settings, Wanted(), log, [])), log))


def cells_in(
    table: Table, meaning: Meaning, settings: Settings, wanted: Wanted, log: Log, known: list[str]
) -> Iterator[Cells]:
    """The wanted cells. `known` gains the countries that the table holds, wanted or not."""
    rows = chosen_rows(table, meaning, settings, wanted, log, known)
    rows, open_age = with_open_ages(rows, meaning.measures, wanted)
    if settings.open_age is None and "open" not in meaning.labels:
        rows = open_where_all_die(rows, meaning, log)
    oldest = int(rows.ages[:, 0].max(initial=0))
    keep = ~rows.valid_ages
    keep[rows.valid_ages] = wanted.keeps_ages(rows.ages[rows.valid_ages])
    rows = rows.take(keep if open_age is None else keep | (rows.ages[:, 0] >= open_age))
    tried, third_sex = third_sex_as_total(rows, meaning)
    tried.check(meaning)
    parts = list(_cells(tried, table, meaning, oldest if open_age is None else open_age, log))
    if third_sex is not None and not confirm_total(parts, third_sex, log):
        rows.check(meaning)  # refuses the label
    yield from (cells if open_age is None else summed_from_open_age(cells, open_age, log) for cells in parts)


def _cells(rows: Rows, table: Table, meaning: Meaning, oldest: int, log: Log) -> Iterator[Cells]:
    """`oldest` is where the last group of the table begins, which need not be among the rows."""
    values = values_of(rows.table, table, meaning, log)
    ages, numbering = rows.ages, rows.table.frame.index.to_numpy()
    if "open" in meaning.labels:
        ages[rows.table.frame[meaning.labels["open"]].map(tidy).isin(["true", "1", "yes"]).to_numpy(), 1] = OPEN
    is_cut = oldest > ages[:, 0].max(initial=0)
    for (country, row_sex), positions in rows.populations().items():
        for measure, column in zip(meaning.measures, values, strict=True):
            measured = _of_measure(rows, measure, positions)
            if len(measured):
                # A name that ends in a sex comes from a column, and outranks the title and the file's name.
                sex = measure.sex or row_sex or (None if split_population(country)[1] else meaning.sex)
                name = population_name(country, sex)
                yield Cells(
                    table.source,
                    name,
                    measure.quantity,
                    ages[measured],
                    rows.years[measured],
                    column[measured],
                    numbering[measured],
                    *rows.causes.get(country, ("", "")),
                    last_age=oldest if is_cut else min(oldest, int(ages[measured, 0].max())),
                    proposals=measure.proposals,
                    of_one_cause=meaning.of_one_cause,
                )


def _of_measure(rows: Rows, measure: Measure, positions: NDArray[np.int64]) -> NDArray[np.int64]:
    if measure.rows is None:
        return positions
    column, label = measure.rows
    return positions[(rows.table.frame[column].iloc[positions] == label).to_numpy()]
