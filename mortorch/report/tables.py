"""Tables as text and CSV."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def number(value: Any) -> str:
    """Four significant digits; whole numbers of a thousand and more keep theirs."""
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return "" if value != value else f"{value:.2f}".removesuffix(".00") if abs(value) >= 1000 else f"{value:.4g}"


def to_text(table: pd.DataFrame) -> str:
    return str(table.map(number).to_string(index=False))


def to_csv(table: pd.DataFrame) -> str:
    """A name that a spreadsheet would run as a formula gets a leading apostrophe."""
    table = table.rename(columns=_as_text)
    for column in table.select_dtypes(exclude=["number", "bool"]):
        table[column] = table[column].map({value: _as_text(value) for value in table[column].unique()})
    return str(table.to_csv(index=False, lineterminator="\n"))


def _as_text(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def beside_published(
    ours: pd.DataFrame, published: Mapping[str, Mapping[str, Any]], key: str = "model"
) -> pd.DataFrame:
    """Each row of `ours`, by its index, followed by the published one where there is one."""
    rows = []
    for name, row in zip(ours.index, ours.to_dict("records"), strict=True):
        rows.append({key: name, "source": "ours", **row})
        if name in published:
            rows.append({key: name, "source": "published", **published[name]})
    table = pd.DataFrame(rows)
    return table if published else table.drop(columns="source")
