"""Finds the header of a raw table, and what its name and title say."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortorch.data.readers import long_table
from mortorch.data.readers.assemble import Cells
from mortorch.data.readers.labels import is_total, parse_age, parse_sex, parse_year, tidy
from mortorch.data.readers.table import Table
from mortorch.errors import MortorchError

_MOST_TITLE_ROWS = 50
_FILLERS = re.compile(r"(sheet|tabelle|feuille?|hoja)\d*|period|\dx\d+|initial|central")


class NoTableError(MortorchError):
    """A file or sheet has no header that names ages and years."""


def cells_of(table: Table, name: str, columns: Mapping[str, Any], headed: bool = False) -> Iterator[Cells]:
    """`name` is that of the file and sheet. A `headed` frame already has its header as column names."""
    title = ""
    if not headed:
        table, title = _with_header(table, columns)
    table = _with_meaning(table, name, title)
    roles = long_table.find_roles(table, columns)
    if not {"age", "year"} <= roles.keys():
        table = _unfolded(table, roles)
        roles = long_table.find_roles(table, {key: own for key, own in columns.items() if key not in ("age", "year")})
    yield from long_table.read_cells(table, roles)


def _axis_of(header: list[Any]) -> str | None:
    """Whether a header spells out years or ages."""
    labels = [cell for cell in header if not pd.isna(cell)]
    for axis, parse in (("year", parse_year), ("age", parse_age)):
        found = sum(parse(cell) is not None for cell in labels[1:]) + (
            labels[:1] != header[:1] and parse(labels[0]) is not None
        )
        if found and 2 * found >= len(labels) - 1:
            return axis
    return None


def _is_header(cells: list[Any], columns: Mapping[str, Any]) -> bool:
    labels = [cell for cell in cells if not pd.isna(cell)]
    mapped = {tidy(own): role for role, own in columns.items()}
    roles = {mapped.get(tidy(cell)) or long_table.role_of(cell) for cell in labels}
    if {"age", "year"} <= roles:
        return True
    # In a row of data the corner holds an age or a year, or the cells do not run on.
    axis = _axis_of(cells)
    spans = [span for span in map(parse_year if axis == "year" else parse_age, labels) if span]
    corner_is_data = not pd.isna(cells[0]) and bool(parse_age(cells[0]) or (axis == "age" and parse_year(cells[0])))
    return axis is not None and not corner_is_data and (len(spans) > 1 or bool(roles & {"age", "year"}))


def _with_header(table: Table, columns: Mapping[str, Any]) -> tuple[Table, str]:
    frame = table.frame.dropna(how="all").dropna(how="all", axis=1)
    top = frame.head(_MOST_TITLE_ROWS).to_numpy().tolist()
    place = next((place for place, cells in enumerate(top) if _is_header(cells, columns)), None)
    if place is None:
        raise NoTableError(
            f"{table.source}: no header names an age and a year column, or lists years or ages; "
            "name your columns in data.columns, as in {age:Alder,year:Aar}"
        )
    header, body = top[place], frame.iloc[place + 1 :]
    title = " ".join(str(cell) for cells in top[:place] for cell in cells if not pd.isna(cell))
    # Notes under the table fill one cell, and a header may be repeated.
    filled = body.notna().sum(axis=1).to_numpy()
    end = len(body)
    while end and filled[end - 1] == 1 and _is_note(body.iloc[end - 1].dropna().iloc[0]):
        end -= 1
    body = body.iloc[:end]
    named = [position for position, cell in enumerate(header) if not pd.isna(cell)]
    body = body[(body.iloc[:, named[-1]] != header[named[-1]]) | (body.iloc[:, named[0]] != header[named[0]])]
    surplus = body.iloc[:, named[-1] + 1 :].notna().any(axis=1)
    # R writes no header over its row names: the ages or years of a matrix, or 1, 2, 3.
    shifted = len(body) and surplus.all() and named[-1] == len(header) - 2 and body.iloc[:, 0].is_unique
    if table.delimiter and shifted and (_axis_of([None, *header]) or body.iloc[0, 0] == "1"):
        header, surplus = [None, *header[:-1]], ~surplus
    if table.delimiter:
        for row in body.index[surplus][:1]:
            table.fail(row, f"more fields than the header has; if numbers hold {table.delimiter!r}, quote them")
    names = [f"(column {position + 1})" if pd.isna(cell) else cell for position, cell in enumerate(header)]
    names = [f"{name} ({position + 1})" if name in names[:position] else name for position, name in enumerate(names)]
    return replace(table, frame=body.set_axis(names, axis=1)), title


def _is_note(cell: Any) -> bool:
    return parse_age(cell) is None and parse_year(cell) is None and bool(re.search(r"[^\W\d]", str(cell)))


def _with_meaning(table: Table, name: str, title: str) -> Table:
    """Takes quantity, sex and country from a name such as VNM_Dxt_male, and failing that from the title."""
    if re.search(
        r"\bcohort \d+x\d+|\bc(mx|deaths|exposures)\b|\bby cohort|(^| )cohort( |$)", tidy(re.sub(r"[_.]", " ", name))
    ) or re.search(r"\(cohort|by (birth )?cohort", title.lower()):
        raise MortorchError(f"{table.source} is arranged by birth cohort, and models need period data")
    words = [word for word in re.split(r"[\W_]+", name) if word]
    quantity, sex = table.quantity, None
    for own in (words, re.split(r"\W+", title)):
        meant = {long_table.role_of(word) for word in own if len(word) > 1 or word == own[-1] != "m"} & set(
            long_table.QUANTITIES
        )
        meant -= {"deaths"} if "rate" in meant else set()
        if quantity is None and len(meant) == 1:
            quantity = "initial_exposure" if meant == {"exposure"} and "initial" in map(tidy, own) else meant.pop()
        sexes = {
            parse_sex(word)
            for word in own
            if tidy(word) not in ("t", "b", "w", "all") and (own is words or len(word) > 1)
        } - {None}
        sex = sex or (sexes.pop() if len(sexes) == 1 else None)
    if quantity is None and re.search(r"\bpop(ulation)?s?\b", tidy(" ".join([*words, title]))):
        quantity = "population"
    rest = [
        word
        for word in words
        if not (long_table.role_of(word) in long_table.QUANTITIES or parse_sex(word) or _FILLERS.fullmatch(tidy(word)))
    ]
    return replace(table, quantity=quantity, sex=sex, country="_".join(dict.fromkeys(rest)) or None)


def _unfolded(table: Table, roles: Mapping[str, Any]) -> Table:
    """An age-by-year matrix, in either orientation, as a long table."""
    frame = table.frame
    across = _axis_of(list(frame.columns))
    if across is None or across in roles:
        raise NoTableError(
            f"{table.source} has no {'year' if 'age' in roles else 'age'} column; name it in data.columns"
        )
    down, parse = ("age", parse_year) if across == "year" else ("year", parse_age)
    values = [column for column in frame.columns if parse(column)]
    if down in roles:  # wherever it stands, it is a label
        frame = frame[[roles[down], *frame.columns.drop(roles[down])]]
    first = list(frame.columns).index(values[0])
    for column in frame.columns[first:]:
        if (
            column not in values
            and not is_total(column)
            and frame[column].astype(str).str.fullmatch(r"[\d.,\s]+").any()
        ):
            raise MortorchError(f"{table.source}: the header {column!r} is repeated, or is not a valid {across}")
    if not first:
        raise MortorchError(f"{table.source}: the {down}s must stand in a column before the values")
    labels = frame.iloc[:, :first].rename(columns={roles.get(down, frame.columns[first - 1]): down})
    numbers = table.numbers(values)
    long = labels.iloc[np.repeat(np.arange(len(labels)), len(values))]
    return replace(
        table,
        frame=long.assign(**{across: np.tile(np.array(values, dtype=object), len(labels)), "value": numbers.ravel()}),
    )


def is_bare_matrix(frame: pd.DataFrame) -> bool:
    """Whether all columns are years, or all ages, so that the other axis must be the index."""
    return any(all(map(parse, frame.columns)) for parse in (parse_year, parse_age))
