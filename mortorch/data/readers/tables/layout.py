"""Recognises the header of a table of deaths, and unfolds a matrix into rows."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortorch.data.readers.assembly.proposals import settled
from mortorch.data.readers.config_group import key_of
from mortorch.data.readers.files.table import NoTableError, Table
from mortorch.data.readers.labelled_values import Cells
from mortorch.data.readers.offices.published_tables import as_published, with_places
from mortorch.data.readers.selection import Wanted
from mortorch.data.readers.settings import Settings
from mortorch.data.readers.tables.columns.column_runs import runs_in, unfolded_runs
from mortorch.data.readers.tables.columns.label_columns import find_labels, mapped_columns
from mortorch.data.readers.tables.columns.life_table_columns import without_invented_counts
from mortorch.data.readers.tables.columns.unnamed_axes import axes_by_content, with_stated_year
from mortorch.data.readers.tables.long_table import cells_in
from mortorch.data.readers.tables.marked_years import without_mark
from mortorch.data.readers.tables.quantities_and_units import decide
from mortorch.data.readers.tables.title_and_notes import with_header
from mortorch.data.readers.words.age_labels import with_plain_ages
from mortorch.data.readers.words.headers import role_of
from mortorch.data.readers.words.labels import is_total, parse_age, parse_year, tidy
from mortorch.data.readers.words.vocabulary import QUANTITIES
from mortorch.data.reading import Log
from mortorch.errors import MortorchError

_SAMPLE_ROWS = 200


class YearOnlyInNameError(NoTableError):
    """A table has no years, and that in its name or title was not to be used."""


def cells_of(table: Table, name: str, columns: Mapping[str, Any], headed: bool = False) -> Iterator[Cells]:
    """All cells. `name` is that of the file and sheet. A `headed` frame already has its header as column names."""
    settings = Settings(columns, table.quantity, table.decimal)
    log = Log()
    return iter(settled(list(wanted_cells(replace(table, name=name), headed, settings, Wanted(), log, [])), log))


def wanted_cells(
    table: Table,
    headed: bool,
    settings: Settings,
    wanted: Wanted,
    log: Log,
    known: list[str],
    year_from_name: bool = True,
) -> Iterator[Cells]:
    table = replace(table, decimal=settings.decimal)
    if not headed:
        table = _with_header(_unpacked(table), settings.columns)
    table = as_published(table, settings, wanted, log)
    labels = find_labels(table, mapped_columns(table, settings))
    if not {"age", "year"} <= labels.keys():
        table = _with_both_axes(table, labels, year_from_name, log)
        settings = replace(
            settings, columns={key: column for key, column in settings.columns.items() if key not in ("age", "year")}
        )
        labels = find_labels(table, mapped_columns(table, settings))
    table = with_plain_ages(table, labels["age"], log)
    if table.across is None and not settings.columns.keys() & set(QUANTITIES):
        table = without_invented_counts(table, labels, log)
    yield from with_places(list(cells_in(table, decide(table, settings, log), settings, wanted, log, known)), table)


def _with_both_axes(table: Table, labels: Mapping[str, Any], year_from_name: bool, log: Log) -> Table:
    """A long table with the columns age and year, from one whose headings do not name both."""
    runs = runs_in(list(table.frame.columns))
    runs = None if runs and runs.across in labels else runs
    across = runs.across if runs else _axis_of(list(table.frame.columns))
    if across and across not in labels and not runs:
        return _unfolded(table, labels, across)
    needed = {"age", "year"} - {*labels, runs and runs.across}
    beside_runs = replace(table, frame=table.frame.drop(columns=[*runs.parts])) if runs else table
    found = axes_by_content(beside_runs, labels, needed)
    axes = {role: column for role, column in {**labels, **found}.items() if role in ("age", "year")}
    missing, stated = needed - found.keys(), None
    if missing == {"year"}:
        stated = with_stated_year(table, {**labels, **found})
    if missing and not (stated and year_from_name):
        raise (YearOnlyInNameError if stated else NoTableError)(_lack_of(table, missing))
    for role, column in found.items():
        log.note(
            f"{table.source}: {column} is read as the {role}, because its labels run on as {role}s do; "
            f"{key_of('columns')} names another column"
        )
    if stated:
        table = stated[0]
        log.note(f"{table.source} has no column of years, so its year is {stated[1]}")
    table = replace(table, frame=table.frame.rename(columns={column: role for role, column in axes.items()}))
    return unfolded_runs(table, runs, log) if runs else table


def _lack_of(table: Table, missing: set[str]) -> str:
    if len(missing) == 1:
        return f"{table.source} has no {min(missing)} column; name it in {key_of('columns')}"
    return (
        f"{table.source}: no header names an age and a year column, or lists years or ages; "
        f"name your columns in {key_of('columns')}, as in {{age:Alder,year:Aar}}"
    )


def _unpacked(table: Table) -> Table:
    """Several labels in one field, as under Eurostat's "unit,sex,age,geo\\TIME_PERIOD", become columns."""
    frame = table.frame
    corner = str(frame.iloc[0, 0]) if frame.size else ""
    if not re.fullmatch(r"\w+(,\w+)+\\\w+", corner):
        return table
    names, _, across = corner.partition("\\")
    labels = pd.concat([pd.Series([names], frame.index[:1]), frame.iloc[1:, 0]]).str.split(",", expand=True)
    frame = pd.concat([labels.astype(object), frame.iloc[:, 1:]], axis=1, ignore_index=True)
    return replace(table, frame=frame, packed=(across,))


def _axis_of(header: list[Any]) -> str | None:
    """Whether a header spells out years or ages, after any number of labels."""
    labels = [cell for cell in header if not pd.isna(cell)]
    has_down = bool({"age", "year"} & set(map(role_of, labels)))
    for axis, parse in (("year", parse_year), ("age", parse_age)):
        found = sum(parse(cell) is not None for cell in labels[1:]) + (
            labels[:1] != header[:1] and parse(labels[0]) is not None
        )
        if found and (2 * found >= len(labels) - 1 or (has_down and parse(labels[-1]))):
            return axis
    return None


def _is_number(cell: object) -> bool:
    return re.fullmatch(r"[-+]?[\d.,' ]+(e[-+]?\d+)?", str(cell)) is not None


def _is_header(cells: list[Any], columns: Mapping[str, Any]) -> bool:
    labels = [cell for cell in cells if not pd.isna(cell)]
    mapped = {tidy(column): role for role, column in columns.items()}
    roles = {mapped.get(tidy(cell)) or role_of(cell) for cell in labels}
    if {"age", "year"} <= roles:
        return True
    # A title that was cut at its commas may hold a word and a year, too.
    if (runs := runs_in(labels)) and not any(map(_is_number, labels)):
        return len(runs.parts) > 2 or (len(runs.parts) > 1 and bool(roles & {"age", "year"}))
    # In a row of data the corner holds an age or a year, or the cells do not run on.
    axis = _axis_of(cells)
    spans = [span for span in map(parse_year if axis == "year" else parse_age, labels) if span]
    if not roles & {"age", "year"}:
        in_order = axis == "year" or spans in (sorted(spans), sorted(spans, reverse=True))
        if not in_order or sum(map(_is_number, labels)) > len(spans) + 1:
            return False
    corner_is_data = not pd.isna(cells[0]) and bool(parse_age(cells[0]) or (axis == "age" and parse_year(cells[0])))
    return axis is not None and not corner_is_data and (len(spans) > 1 or bool(roles & {"age", "year"}))


def _with_header(table: Table, columns: Mapping[str, Any]) -> Table:
    headed = with_header(table, lambda cells: _is_header(list(map(without_mark, cells)), columns), _axis_of)
    if headed is None and len(table.frame):
        # Failing that, it is the first row of words that is as wide as most rows, if possible with known headings.
        width = max(table.frame.head(_SAMPLE_ROWS).notna().sum(axis=1).mode().max(), 2)

        def is_full(cells: list[Any]) -> bool:
            return sum(map(pd.notna, cells)) >= width and not any(map(_is_number, cells))

        headed = with_header(table, lambda cells: is_full(cells) and sum(map(bool, map(role_of, cells))) > 1)
        headed = headed or with_header(table, is_full)
    if headed is None:
        raise NoTableError(_lack_of(table, {"age", "year"}))
    return headed


def _unfolded(table: Table, roles: Mapping[str, Any], across: str) -> Table:
    """An age-by-year matrix, in either orientation, as a long table."""
    frame = table.frame
    down, parse, parse_down = ("age", parse_year, parse_age) if across == "year" else ("year", parse_age, parse_year)
    values = [column for column in frame.columns if parse(column)]
    if down in roles:  # wherever it stands, it is a label
        frame = frame[[roles[down], *frame.columns.drop(roles[down])]]
    first = list(frame.columns).index(values[0])
    trailing = [column for column in frame.columns[first:] if column not in values and not is_total(column)]
    for column in trailing:
        if frame[column].astype(str).str.fullmatch(r"[\d.,\s]+").any():
            raise MortorchError(f"{table.source}: the header {column!r} is repeated, or is not a valid {across}")
    if not first:
        raise MortorchError(f"{table.source}: the {down}s must stand in a column before the values")

    def valid_labels(column: Any) -> int:
        return sum(parse_down(label) is not None for label in frame[column].unique())

    down_column = roles[down] if down in roles else max(reversed(frame.columns[:first]), key=valid_labels)
    labels = frame[[*frame.columns[:first], *trailing]].rename(columns={down_column: down})
    long = labels.iloc[np.repeat(np.arange(len(labels)), len(values))]
    cells = {across: np.tile(np.array(values, dtype=object), len(labels)), "value": frame[values].to_numpy().ravel()}
    return replace(table, frame=long.assign(**cells), across=across)


def is_bare_matrix(frame: pd.DataFrame) -> bool:
    """Whether all columns are years, or all ages, so that the other axis must be the index."""
    return any(all(map(parse, frame.columns)) for parse in (parse_year, parse_age))
