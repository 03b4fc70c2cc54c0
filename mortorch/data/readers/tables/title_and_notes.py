"""Parts the rows of a file into title, header, body and notes."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortorch.data.readers.files.table import Table
from mortorch.data.readers.labels import parse_age, parse_year
from mortorch.data.readers.tables.headers import repeated

RowTest = Callable[[list[Any]], object]

_MOST_TITLE_ROWS = 50
_RULE = re.compile(r"[-_=]{3,}")


def with_header(table: Table, is_header: RowTest, heads_matrix: RowTest | None = None) -> Table | None:
    """The rows under the first one that `is_header`, with it as column names; None if there is none.

    `heads_matrix` tells the header of a matrix, whose first column may lack a heading.
    """
    frame = table.frame.dropna(how="all").dropna(how="all", axis=1)
    top = frame.head(_MOST_TITLE_ROWS).to_numpy().tolist()
    place = next((place for place, cells in enumerate(top) if is_header(cells)), None)
    if place is None:
        return None
    # A title that holds the delimiter was cut at it.
    joint = table.delimiter if table.delimiter == "," else " "
    lines = (joint.join(dict.fromkeys(str(cell) for cell in cells if not pd.isna(cell))) for cells in top[:place])
    header, (body, notes) = top[place], _without_notes(frame.iloc[place + 1 :], joint)
    if len(body) and body.iloc[:, -1].isna().all() and pd.isna(header[-1]):
        body = body.loc[:, body.notna().any() | pd.notna(np.array(header, dtype=object))]
        header = [cell for cell, column in zip(header, frame.columns, strict=True) if column in body.columns]
    named = [position for position, cell in enumerate(header) if not pd.isna(cell)]
    # A header may be repeated.
    body = body[(body.iloc[:, named[-1]] != header[named[-1]]) | (body.iloc[:, named[0]] != header[named[0]])]
    surplus = body.iloc[:, named[-1] + 1 :].notna().any(axis=1)
    # R writes no header over its row names: the ages or years of a matrix, or 1, 2, 3.
    shifted = len(body) and surplus.all() and named[-1] == len(header) - 2 and body.iloc[:, 0].is_unique
    if table.delimiter and shifted and ((heads_matrix and heads_matrix([None, *header])) or body.iloc[0, 0] == "1"):
        header, surplus = [None, *header[:-1]], ~surplus
    cause = f"more fields than the header has; if numbers hold {table.delimiter!r}, quote them"
    faults = dict.fromkeys(body.index[surplus], cause) if table.delimiter else {}
    names = [f"(column {position + 1})" if pd.isna(cell) else cell for position, cell in enumerate(header)]
    names = [repeated(name, position) if name in names[:position] else name for position, name in enumerate(names)]
    body = body.set_axis(names, axis=1)
    body = body.iloc[:, : named[-1] + 1] if faults else body
    return replace(table, frame=body, title="\n".join(lines), notes=notes, faults=faults)


def _without_notes(body: pd.DataFrame, joint: str) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Notes under a table fill one cell, or follow a rule of dashes."""
    filled, end = body.notna().sum(axis=1).to_numpy(), len(body)
    for row in np.flatnonzero(filled == 1):
        if row and _RULE.fullmatch(str(body.iloc[row, 0])) and 2 * filled[row:].max() <= filled[:row].max() + 1:
            end = int(row)
            break
    while end and _is_note(body.iloc[end - 1].dropna().tolist(), joint):
        end -= 1
    return body.iloc[:end], tuple(joint.join(map(str, cells.dropna())) for _, cells in body.iloc[end:].iterrows())


def _is_note(cells: list[Any], joint: str) -> bool:
    if len(cells) == 2 and joint == "," and re.search(r"\b10{0,2}$", str(cells[0])) and str(cells[1]).startswith("000"):
        cells = [",".join(cells)]  # as in: per 1,000
    cell = cells[0]
    is_label = parse_age(cell) is not None or parse_year(cell) is not None
    return len(cells) == 1 and not is_label and bool(re.search(r"[^\W\d]|---", str(cell)))
