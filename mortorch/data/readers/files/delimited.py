"""Text with commas, semicolons, tabs, bars or blanks between its fields."""

import csv
import io
import re
from collections import Counter

import pandas as pd

from mortorch._utils import limits
from mortorch.data.readers.files.file_access import Source
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.files.xtbml import markup_of, xtbml_rows
from mortorch.errors import MortorchError

_SAMPLE_ROWS = 200
_ROWS_BETWEEN_CHECKS = 1000


def _delimiter(lines: list[str]) -> str:
    """The first that cuts most lines into the same number of fields. Commas come late, since numbers hold them too."""
    # The notes after a rule of dashes may be longer than the table.
    rules = [row for row, line in enumerate(lines) if row > 1 and re.fullmatch(r'"?[-_]{3,}"?\s*', line)]
    lines = lines[: rules[0]] if rules else lines
    for delimiter in "\t;|,":
        widths = Counter(len(row) for row in csv.reader(lines, delimiter=delimiter))
        if sum(count for width, count in widths.items() if width > 1) > len(lines) / 2:
            return delimiter
    return " "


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
