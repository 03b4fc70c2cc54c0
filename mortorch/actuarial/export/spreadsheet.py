"""Writes tables as the sheets of an Excel workbook."""

import io
import math
import tempfile
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from mortorch._utils.atomic import write_atomically, writing
from mortorch.actuarial.export.bulk_rows import is_plain, with_rows
from mortorch.errors import MortorchError
from mortorch.training.progress import delayed_bar

_MOST_ROWS, _MOST_COLUMNS, _MOST_CHARACTERS = 1_048_576, 16_384, 32_767
_NARROWEST, _WIDEST = 10, 110  # columns, in characters
_LINE_HEIGHT = 15  # in points
_TEXT = {"align": "left", "indent": 1}
_HEADER = {"bold": True, "bg_color": "#DDE6F0", "bottom": 1}


@dataclass(frozen=True)
class Sheet:
    """A table whose first `labels` columns stay in view. Fractions get the `number_format`, or one of `formats`."""

    name: str
    table: pd.DataFrame
    labels: int = 0
    number_format: str = "0.00"
    formats: Mapping[str, str] = field(default_factory=dict)

    def check_size(self) -> None:
        rows, columns = len(self.table) + 1, self.table.shape[1]
        if rows > _MOST_ROWS or columns > _MOST_COLUMNS:
            raise MortorchError(
                f"the sheet {self.name!r} would have {rows:,} rows and {columns:,} columns, but Excel allows "
                f"{_MOST_ROWS:,} and {_MOST_COLUMNS:,}; choose fewer populations"
            )


def write_sheets(path: Path, sheets: Sequence[Sheet], progress: bool = False) -> None:
    """Text is stored as text, even if it looks like a formula. A missing number leaves its cell empty."""
    import xlsxwriter

    for sheet in sheets:
        sheet.check_size()
    content, left_out = io.BytesIO(), {}
    with writing(f"{path}, whose rows wait in {tempfile.gettempdir()}"):
        try:
            with xlsxwriter.Workbook(content, {"constant_memory": True, "use_zip64": True}) as book:
                for number, sheet in enumerate(sheets, 1):
                    if not _write_sheet(book, sheet):
                        left_out[number] = sheet.table
        except xlsxwriter.exceptions.FileCreateError as wrapped:
            raise wrapped.args[0] from None
    with delayed_bar("workbook", sum(table.size for table in left_out.values()), progress) as bar:
        write_atomically(path, with_rows(content, left_out, bar.update))


def _write_sheet(book: Any, sheet: Sheet) -> bool:
    """Returns whether the rows are written too. Those of a plain table are left to `with_rows`."""
    page, table = book.add_worksheet(sheet.name), sheet.table
    styles, wrapped = [], []
    for position, (name, column) in enumerate(table.items()):
        is_text = not pd.api.types.is_numeric_dtype(column)
        longest = max(len(str(text)) for text in [name, *(column.unique() if is_text else ())])
        if longest > _MOST_CHARACTERS:
            raise MortorchError(
                f"a text in the sheet {sheet.name!r} has {longest:,} characters, but Excel allows {_MOST_CHARACTERS:,}"
            )
        number_format = sheet.formats.get(name, sheet.number_format if column.dtype.kind == "f" else "General")
        alignment = _TEXT if is_text else {"align": "right"}
        style = {"num_format": number_format, "text_wrap": longest > _WIDEST, "valign": "top"}
        styles.append(book.add_format(style | alignment))
        wrapped += [position] * (longest > _WIDEST)
        page.set_column(position, position, min(max(longest + 3, _NARROWEST), _WIDEST))
        _write_cell(page, 0, position, name, book.add_format(_HEADER | alignment))
    page.freeze_panes(1, sheet.labels)
    if sheet.labels:
        page.autofilter(0, 0, len(table), sheet.labels - 1)
    if not wrapped and is_plain(table):
        for position, column_style in enumerate(styles):
            page.write_blank(len(table), position, None, column_style)  # in the last row, which sets the sheet's size
        return False
    for row, cells in enumerate(table.to_numpy(object).tolist(), 1):
        if wrapped:  # not every program fits a row to its text
            lines = max(len(textwrap.wrap(str(cells[position]), _WIDEST)) for position in wrapped)
            page.set_row(row, _LINE_HEIGHT * max(lines, 1))
        for position, cell in enumerate(cells):
            _write_cell(page, row, position, cell, styles[position])
    return True


def _write_cell(page: Any, row: int, column: int, value: Any, style: Any) -> None:
    if isinstance(value, bool):
        page.write_string(row, column, "yes" if value else "no", style)
    elif isinstance(value, int | float):
        if math.isfinite(value):
            page.write_number(row, column, value, style)
    elif pd.isna(value) is not True:
        page.write_string(row, column, str(value), style)
