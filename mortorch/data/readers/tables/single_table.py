"""One small table, from a file or a DataFrame."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from mortorch.data.readers.files import binary
from mortorch.data.readers.files.delimited import rows_of
from mortorch.data.readers.files.file_access import sources_at
from mortorch.data.readers.files.table import Table
from mortorch.errors import MortorchError


def single_table(source: str | Path | pd.DataFrame, what: str) -> Table:
    """With the file's first row as its header. `what` names it in errors, as in "the base table"."""
    if isinstance(source, pd.DataFrame):
        table = Table(what, source.reset_index(drop=not any(source.index.names)))
    else:
        tables: list[Table] = []
        with sources_at(Path(source).expanduser()) as files:
            for file in files:
                is_workbook = file.path.suffix.lower() in binary.WORKBOOKS
                tables += binary.sheets_of(file).values() if is_workbook else [rows_of(file)]
        tables = [sheet for sheet in tables if len(sheet.frame)]
        if len(tables) != 1:
            raise MortorchError(f"{source} holds {len(tables)} tables; give {what} as one file with one sheet")
        table = replace(tables[0], frame=tables[0].frame[1:].set_axis(list(map(str, tables[0].frame.iloc[0])), axis=1))
    if table.frame.empty or not table.frame.columns.is_unique:
        raise MortorchError(f"{table.source} needs rows below a header that names each column once")
    return table
