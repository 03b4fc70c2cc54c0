"""Parts the rows of a file into title, header, body and notes."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mortorch.data.readers.files.numbers import MISSING, is_number
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.words.headers import repeated
from mortorch.data.readers.words.labels import parse_age, parse_year

RowTest = Callable[[list[Any]], object]

MOST_TITLE_ROWS = 50
_FEWEST_WORDS_OF_A_SENTENCE = 4
_RULE = re.compile(r"[-_=]{3,}")
_START_OF_NOTE = re.compile(r"[*#]|[^\W\d][\w ]*: ")  # as in "Source: "


def unnamed(position: int) -> str:
    """What stands for the name of a column without a heading."""
    return f"(column {position + 1})"


def is_unnamed(name: object) -> bool:
    return re.fullmatch(r"\(column \d+\)", str(name)) is not None


def with_header(table: Table, is_header: RowTest, heads_matrix: RowTest | None = None) -> Table | None:
    """The rows under the first one that `is_header`, with it as column names; None if there is none.

    `heads_matrix` tells the header of a matrix, whose first column may lack a heading.
    """
    filled = table.frame.notna().to_numpy()
    frame = (
        table.frame if filled.any(0).all() and filled.any(1).all() else table.frame.loc[filled.any(1), filled.any(0)]
    )
    top = frame.head(MOST_TITLE_ROWS).to_numpy().tolist()
    place = next((place for place, cells in enumerate(top) if is_header(cells)), None)
    if place is None:
        return None
    # A title that holds the delimiter was cut at it.
    joint = table.delimiter if table.delimiter == "," else " "
    lines = (joint.join(dict.fromkeys(str(cell) for cell in cells if not pd.isna(cell))) for cells in top[:place])
    header, (body, notes) = (
        top[place],
        _without_notes(frame.iloc[place + 1 :], filled.sum(1)[filled.any(1)][place + 1 :], joint),
    )
    if len(body) and pd.isna(header[-1]) and body.iloc[:, -1].isna().all():
        body = body.loc[:, body.notna().any() | pd.notna(np.array(header, dtype=object))]
        header = [cell for cell, column in zip(header, frame.columns, strict=True) if column in body.columns]
    named = [position for position, cell in enumerate(header) if not pd.isna(cell)]
    # A header may be repeated.
    if (again := body.iloc[:, named[0]].to_numpy(object) == header[named[0]]).any():
        body = body[~again | (body.iloc[:, named[-1]] != header[named[-1]])]
    surplus = body.iloc[:, named[-1] + 1 :].notna().any(axis=1)
    # R writes no header over its row names: the ages or years of a matrix, or 1, 2, 3.
    shifted = len(body) and surplus.all() and named[-1] == len(header) - 2 and body.iloc[:, 0].is_unique
    if table.delimiter and shifted and ((heads_matrix and heads_matrix([None, *header])) or body.iloc[0, 0] == "1"):
        header, surplus = [None, *header[:-1]], ~surplus
    cause = f"more fields than the header has; if numbers hold {table.delimiter!r}, quote them"
    faults = dict.fromkeys(body.index[surplus], cause) if table.delimiter else {}
    names = [unnamed(position) if pd.isna(cell) else cell for position, cell in enumerate(header)]
    names = [repeated(name, position) if name in names[:position] else name for position, name in enumerate(names)]
    body = body.set_axis(names, axis=1)
    body = body.iloc[:, : named[-1] + 1] if faults else body
    return replace(table, frame=body, title="\n".join(lines), notes=notes, faults=faults)


def _without_notes(body: pd.DataFrame, filled: NDArray[np.int64], joint: str) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Notes under a table fill one cell, are prose, or follow a rule of dashes. `filled` counts each row's cells."""
    end = len(body)
    for row in np.flatnonzero(filled == 1):
        if row and _RULE.fullmatch(str(body.iloc[row, 0])) and 2 * filled[row:].max() <= filled[:row].max() + 1:
            end = int(row)
            break
    while end and (_is_note(body.iloc[end - 1].dropna().tolist(), joint) or _is_cut_prose(body.iloc[:end])):
        end -= 1
    return body.iloc[:end], tuple(joint.join(map(str, cells.dropna())) for _, cells in body.iloc[end:].iterrows())


def _is_label(cell: object) -> bool:
    return parse_age(cell) is not None or parse_year(cell) is not None


def _is_cut_prose(rows: pd.DataFrame) -> bool:
    """Whether the last row is a note that was cut at the delimiter, such as "Source: the office, 2020"."""
    start, cells = rows.iloc[-1, 0], [str(cell) for cell in rows.iloc[-1].dropna()]
    if not isinstance(start, str) or _is_label(start) or is_number(start) or not any(map(is_number, rows.iloc[0])):
        return False
    numbers = list(filter(is_number, cells))
    if len(numbers) > 1 or not all(map(parse_year, numbers)):
        return False
    text = " ".join(cells)
    has_data = any(cell.lower() in MISSING or _is_label(cell) for cell in cells)
    is_sentence = not has_data and len(text.split()) >= _FEWEST_WORDS_OF_A_SENTENCE
    reads_as_note = is_sentence or _START_OF_NOTE.match(text) or (" " in start and _is_label(rows.iloc[0, 0]))
    return bool(reads_as_note) and start not in rows.iloc[:-1, 0].tail(MOST_TITLE_ROWS).tolist()


def _is_note(cells: list[Any], joint: str) -> bool:
    if len(cells) == 2 and joint == "," and re.search(r"\b10{0,2}$", str(cells[0])) and str(cells[1]).startswith("000"):
        cells = [",".join(cells)]  # as in: per 1,000
    cell = cells[0]
    is_label = _is_label(cell) or is_number(cell)
    return len(cells) == 1 and not is_label and bool(re.search(r"[^\W\d]|---", str(cell)))
