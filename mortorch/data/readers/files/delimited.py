"""Text with commas, semicolons, tabs, bars or blanks between its fields."""

import csv
import io
import re
from itertools import groupby

import pandas as pd

from mortorch._utils import limits
from mortorch.data.readers.files.file_access import Source
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.files.xtbml import markup_of, xtbml_rows
from mortorch.errors import MortorchError

_DELIMITERS = "\t;|, "
_SAMPLE_ROWS = 200
_ROWS_BETWEEN_CHECKS = 1000
_NUMBER, _WORD = re.compile(r"\d+"), re.compile(r"[^\W\d_]+")


def _delimiter(lines: list[str]) -> str:
    """The first that cuts most lines into several fields. Commas come late, since numbers hold them too."""
    # The notes after a rule of dashes may be longer than the table.
    rules = [row for row, line in enumerate(lines) if row > 1 and re.fullmatch(r'"?[-_]{3,}"?\s*', line)]
    lines = lines[: rules[0]] if rules else lines
    # So may a title and notes. They have more words than numbers, and seldom as many fields as their neighbours.
    of_numbers = [line for line in lines if len(_NUMBER.findall(line)) >= len(_WORD.findall(line))]
    for delimiter in _DELIMITERS[:-1]:
        if (cut := _lines_cut(lines, delimiter)) < 2 and 2 * cut <= len(lines):
            continue
        if delimiter != "," and _stands_in_labels(lines, delimiter):
            continue
        if delimiter == "," and _has_decimal_commas(lines, of_numbers):
            continue
        if 2 * cut > len(lines) or 2 * _lines_cut(of_numbers, delimiter) > len(of_numbers):
            return delimiter
        if _longest_block(lines, delimiter) >= max(3, *(_longest_block(lines, other) for other in _DELIMITERS)):
            return delimiter
    return " "


def _stands_in_labels(lines: list[str], delimiter: str) -> bool:
    """Whether only the rows have it, as in "[60; 65)", and commas cut them as they cut the header."""
    first = next((row for row, line in enumerate(lines) if delimiter in line), 0)
    widths = set(_widths(lines[first - 1 : first + 3], ",")) if first else set()
    return len(widths) == 1 and widths.pop() > 2 and bool(_NUMBER.search(lines[first]))


def _has_decimal_commas(lines: list[str], of_numbers: list[str]) -> bool:
    """Whether blanks part the header and the rows alike, and commas stand only within numbers."""
    within = bool(of_numbers) and all(" " in line and not re.search(r"(?<!\d),|,(?!\d)", line) for line in of_numbers)
    return within and _longest_block(lines, " ") > _longest_block(lines, ",")


def _widths(lines: list[str], delimiter: str) -> list[int]:
    return [len(row) for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter == " ")]


def _lines_cut(lines: list[str], delimiter: str) -> int:
    return sum(width > 1 for width in _widths(lines, delimiter))


def _longest_block(lines: list[str], delimiter: str) -> int:
    """The most lines in a row that have the same number of fields, and more than one."""
    return max((len(list(block)) for width, block in groupby(_widths(lines, delimiter)) if width > 1), default=0)


def rows_of(source: Source) -> Table:
    """Every field as trimmed text, or None if empty, by row number and column position."""
    text, first_row, fields_name = source.text(), 1, f"the number of fields in {source.name}"
    if markup_of(text):
        return xtbml_rows(source, text)
    try:
        if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's hint
            delimiter, text, first_row = declared[1], text[declared.end() :], 2
        else:
            delimiter = _delimiter([line for line in text.split("\n", _SAMPLE_ROWS)[:_SAMPLE_ROWS] if line.strip()])
        reader, rows, numbers, widest = (
            csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True),
            [],
            [],
            0,
        )
        for row in reader:
            # Unlike lists, tuples of text cost the garbage collector nothing.
            fields = tuple([field or None for field in map(str.strip, row)])
            if any(fields):
                rows.append(fields)
                numbers.append(reader.line_num + first_row - 1)
                if len(fields) > widest or len(rows) % _ROWS_BETWEEN_CHECKS == 0:
                    widest = max(widest, len(fields))
                    limits.check_limit(fields_name, widest * len(rows), limits.FIELDS)
    except csv.Error as error:
        raise MortorchError(f"{source.name} is not a table: {error}") from error
    limits.check_limit(fields_name, widest * len(rows), limits.FIELDS)
    if not rows:
        raise MortorchError(f"{source.name} is empty")
    rows = [fields + (None,) * (widest - len(fields)) for fields in rows]
    return Table(source.name, pd.DataFrame(rows, index=numbers, dtype=object), delimiter=delimiter)
