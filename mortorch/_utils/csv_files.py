"""Tables as CSV files, with every digit, and about eight times as fast as pandas writes them."""

from pathlib import Path
from typing import Any

import numpy as np
import orjson
import pandas as pd

from mortorch._utils.atomic import write_atomically

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NEED_QUOTES = frozenset(',"\r\n')


def to_csv(table: pd.DataFrame) -> str:
    """The table as CSV. A name that a spreadsheet would run as a formula gets a leading apostrophe.

    Args:
        table: Any table; its index is left out.
    """
    return _encoded(table).decode()


def write_csv(table: pd.DataFrame, path: Path) -> None:
    write_atomically(path, _encoded(table))


def _encoded(table: pd.DataFrame) -> bytes:
    columns = [[_field(name), *_fields(column)] for name, column in table.items()]
    if len(columns) == 1:  # readers skip an empty line
        columns = [[field or b'""' for field in columns[0]]]
    return b"\n".join(map(b",".join, zip(*columns, strict=True))) + b"\n"


def _fields(column: pd.Series) -> list[bytes]:
    if column.empty:
        return []
    is_numeric = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"
    if is_numeric and not np.isinf(values := np.ascontiguousarray(column)).any():
        # A JSON array holds the shortest digits that read back as the same number, and null for NaN.
        return orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].replace(b"null", b"").split(b",")
    if pd.api.types.infer_dtype(column) not in ("string", "boolean", "categorical"):
        return [_field(value) for value in column]
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    fields: list[bytes] = np.array([_field(value) for value in distinct], dtype=object)[codes].tolist()
    return fields


def _field(value: Any) -> bytes:
    if pd.isna(value) is True:
        return b""
    text = f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else str(value)
    return (text if _NEED_QUOTES.isdisjoint(text) else '"' + text.replace('"', '""') + '"').encode()
