"""The one way from a file or a DataFrame to a table that is not of deaths, such as covariates or a base table."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from mortorch.data.readers.files.file_access import sources_at
from mortorch.data.readers.files.formats import may_be_table, tables_in
from mortorch.data.readers.files.numbers import is_number
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.tables.title_and_notes import MOST_TITLE_ROWS, is_unnamed, unnamed, with_header
from mortorch.data.readers.words.headers import repeated
from mortorch.errors import MortorchError, listing

HeaderTest = Callable[[list[str]], object]


def single_table(
    source: str | PathLike[str] | pd.DataFrame,
    what: str,
    is_header: HeaderTest,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    row_names: bool = False,
    repeats: bool = False,
) -> Table:
    """With text as column names, and without title, notes and empty rows.

    `what` names it in errors, as in "the base table". `is_header` knows its header by the filled cells. `row_names`
    keeps an index without a name, or R's row names, as an unnamed first column. `repeats` lets columns share a name.
    """
    framed = partial(_framed, row_names=row_names)
    if isinstance(source, pd.DataFrame):
        table = framed(what, "", source)
    else:
        with sources_at(Path(source).expanduser(), encoding) as files:
            files = list(filter(may_be_table, files)) or files
            found = [table for file in files for table in tables_in(file, framed)]
        # Other sheets or files may hold a description.
        found = [(table, headed) for table, headed in found if headed or _known_header(table, is_header)] or found
        if len(found) != 1:
            raise MortorchError(f"{source} holds {len(found)} tables; give {what} as one file with one sheet")
        table, headed = found[0]
        table = table if headed else _headed(table, is_header, row_names)
    if not repeats:
        check_names(table)
    if table.frame.empty:
        raise MortorchError(f"{table.source} has no rows below its header")
    return replace(table, decimal=decimal)


def check_names(table: Table) -> None:
    if len(twice := table.frame.columns[table.frame.columns.duplicated()].unique()):
        raise MortorchError(f"{table.source} has several columns named {listing(twice)}; each needs a name of its own")


def _framed(source: str, name: str, frame: pd.DataFrame, row_names: bool) -> Table:
    """Rows are counted from 0."""
    if levels := [level for level in frame.index.names if level is not None and level not in frame]:
        frame = frame.reset_index(levels)
    elif row_names and frame.index.names == [None]:
        frame = frame.reset_index(names=unnamed(0))
    names = [str(column).strip() or unnamed(position) for position, column in enumerate(frame.columns)]
    return Table(source, frame.reset_index(drop=True).set_axis(names, axis=1), name=name)


def _headed(table: Table, is_header: HeaderTest, row_names: bool) -> Table:
    header = _known_header(table, is_header) or _first_full_row(table)
    table = with_header(table, lambda cells: _filled(cells) == header, lambda _: row_names) or table
    for row, cause in table.faults.items():
        table.fail(row, cause)
    frame = table.frame
    frame = frame.drop(columns=[name for name in frame if is_unnamed(name) and frame[name].isna().all()])
    originals = {repeated(name, position): name for name in header for position in range(len(table.frame.columns))}
    return replace(table, frame=frame.rename(columns=lambda name: originals.get(name, str(name))))


def _filled(cells: list[Any]) -> list[str]:
    return [str(cell) for cell in cells if not pd.isna(cell)]


def _known_header(table: Table, is_header: HeaderTest) -> list[str] | None:
    """The last one above the numbers, since a title that was cut at its commas may look like a header too."""
    header = None
    for cells, below in pairwise([*map(_filled, table.frame.head(MOST_TITLE_ROWS).to_numpy().tolist()), []]):
        if is_header(cells):
            header = cells
        elif header and len(cells) >= len(header) and any(map(is_number, cells)) and not is_header(below):
            break
    return header


def _first_full_row(table: Table) -> list[str]:
    """The header by its shape alone: it reaches as far as most rows that have several cells."""
    top = table.frame.head(MOST_TITLE_ROWS)
    ends = [int(filled.nonzero()[0][-1]) if filled.sum() > 1 else 0 for filled in top.notna().to_numpy()]
    counts = Counter(filter(None, ends))
    usual = max(counts, key=lambda end: (counts[end], end), default=0)
    return _filled(top.iloc[ends.index(usual)].tolist())
