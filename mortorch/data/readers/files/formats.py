"""Chooses by a file's ending how to get at its tables."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import pandas as pd

from mortorch.data.readers.files import binary
from mortorch.data.readers.files.delimited import rows_of
from mortorch.data.readers.files.file_access import Source
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.files.xtbml import is_xtbml
from mortorch.errors import MortorchError

TEXT = (".csv", ".tsv", ".txt", ".dat")
BINARY = (*binary.WORKBOOKS, *binary.PARQUET, *binary.R_FILES)
UNREADABLE_WORKBOOKS = (".xls", ".ods")


def is_text(source: Source) -> bool:
    """Whether it is read as text, as a file with an unknown ending is."""
    return source.path.suffix.lower() not in (*BINARY, *UNREADABLE_WORKBOOKS)


def may_be_table(source: Source) -> bool:
    return source.path.suffix.lower() in TEXT or not is_text(source) or is_xtbml(source)


def tables_in(source: Source, framed: Callable[[str, str, pd.DataFrame], Table]) -> Iterator[tuple[Table, bool]]:
    """Each table, and whether its frame already has a header. `framed` takes such a frame, after source and name."""
    suffix, stem = source.path.suffix.lower(), source.path.stem
    if suffix in binary.WORKBOOKS:
        sheets = binary.sheets_of(source).items()
        named = (replace(table, name=f"{stem} {sheet}", sheet=sheet) for sheet, table in sheets)
        yield from ((table, False) for table in named if len(table.frame))
    elif suffix in binary.PARQUET:
        yield framed(source.name, stem, binary.parquet_frame(source)), True
    elif suffix in binary.R_FILES:
        frames = binary.r_frames(source).items()
        yield from ((framed(f"{source.name}, {name}", name, frame), True) for name, frame in frames)
    elif suffix in UNREADABLE_WORKBOOKS:
        raise MortorchError(f"{source.name}: save it as .xlsx or .csv first")
    else:
        table = rows_of(source)
        yield replace(table, name=table.name or stem), False
