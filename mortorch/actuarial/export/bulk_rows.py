"""Writes the rows of large, plain tables as XML, many times as fast as XlsxWriter does cell by cell.

XlsxWriter still makes the workbook, with its styles and headings. In place of such a table's rows it gets one row
of styled blanks, which `with_rows` replaces.
"""

import io
import re
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import compress
from xml.sax.saxutils import escape
from zipfile import ZIP64_LIMIT, ZIP_DEFLATED, ZipFile

import numpy as np
import pandas as pd

_CELLS_AT_ONCE = 100_000
_MOST_BYTES_OF_MARKUP, _MOST_BYTES_PER_CHARACTER = 100, 5  # of a cell, with its number; of an escaped text
_ROW_NUMBER = "#"
_NUMBER = "><v>%.16G</v></c>"  # the digits that XlsxWriter gives
_TEXT = ' t="inlineStr"><is><t>%s</t></is></c>'
_STYLED_BLANK = re.compile(r'<c r="([A-Z]+)\d+"( s="\d+")?/>')


def is_plain(table: pd.DataFrame) -> bool:
    """Whether each column holds only numbers, or only texts that need none of Excel's own escapes."""
    return not table.empty and all(
        _holds_numbers(column) or all(map(_is_plain_text, column.unique())) for _, column in table.items()
    )


def _holds_numbers(column: pd.Series) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"


def _is_plain_text(text: object) -> bool:
    return isinstance(text, str) and text.isprintable() and text == text.strip() and not re.search(r"_x\w{4}_", text)


def with_rows(workbook: io.BytesIO, tables: Mapping[int, pd.DataFrame], advance: Callable[[int], object]) -> bytes:
    """The workbook with the rows of `tables`, whose keys count the sheets from 1. `advance` hears of written cells."""
    by_file, filled = {f"xl/worksheets/sheet{number}.xml": table for number, table in tables.items()}, io.BytesIO()
    with ZipFile(workbook) as source, ZipFile(filled, "w", ZIP_DEFLATED, compresslevel=1) as target:
        for name in source.namelist():
            if name not in by_file:
                target.writestr(name, source.read(name))
                continue
            table, page = by_file[name], source.read(name).decode()
            start, end = page.rindex("<row "), page.rindex("</sheetData>")
            is_huge = len(page) + _most_bytes(table) > ZIP64_LIMIT
            # A second thread compresses one block while the next is formatted.
            with target.open(name, "w", force_zip64=is_huge) as file, ThreadPoolExecutor(1) as compressor:
                written = compressor.submit(file.write, page[:start].encode())
                for block in _blocks(table, _STYLED_BLANK.findall(page[start:end]), advance):
                    written.result()
                    written = compressor.submit(file.write, block)
                written.result()
                file.write(page[end:].encode())
    return filled.getvalue()


def _most_bytes(table: pd.DataFrame) -> int:
    characters = sum(max(map(len, column.unique())) for _, column in table.items() if not _holds_numbers(column))
    return len(table) * ((table.shape[1] + 1) * _MOST_BYTES_OF_MARKUP + characters * _MOST_BYTES_PER_CHARACTER)


def _blocks(table: pd.DataFrame, blanks: list[tuple[str, str]], advance: Callable[[int], object]) -> Iterator[bytes]:
    """The XML of some rows at a time. `blanks` are the letters and the style of each column."""
    columns, is_filled, cell_templates = [], np.ones(table.shape, bool), []
    for position, ((_, column), (letters, style)) in enumerate(zip(table.items(), blanks, strict=True)):
        if is_number := _holds_numbers(column):
            columns.append(column.to_numpy())
            is_filled[:, position] = np.isfinite(columns[-1])
        else:
            columns.append(column.map({text: escape(text) for text in column.unique()}).to_numpy(object))
        cell_templates.append(f'<c r="{letters}{_ROW_NUMBER}"{style}{_NUMBER if is_number else _TEXT}')
    row_templates: dict[bytes, str] = {}  # by the pattern of filled cells
    size = max(_CELLS_AT_ONCE // len(columns), 1)
    for first in range(0, len(table), size):
        patterns, rows = is_filled[first : first + size], []
        for number, pattern in enumerate(patterns, first + 2):
            if (key := pattern.tobytes()) not in row_templates:
                row_templates[key] = f'<row r="{_ROW_NUMBER}">{"".join(compress(cell_templates, pattern))}</row>'
            rows.append(row_templates[key].replace(_ROW_NUMBER, str(number)))
        cells = np.stack([values[first : first + size] for values in columns], 1, dtype=object)
        yield ("".join(rows) % tuple(cells[patterns].tolist())).encode()
        advance(cells.size)
