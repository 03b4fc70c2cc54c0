"""Tables as text, CSV, Markdown and LaTeX."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from mortorch._utils.csv_files import to_csv
from mortorch.evaluation.ranking.export import number, to_latex, to_markdown, without_empty_columns

__all__ = ["beside_published", "number", "to_csv", "to_latex", "to_markdown", "to_text"]


def to_text(table: pd.DataFrame) -> str:
    """Without its empty columns, and with its notes below it.

    Args:
        table: Any table.
    """
    text = without_empty_columns(table).map(number).to_string(index=False)
    return "\n".join([text, *table.attrs.get("notes", ())])


def beside_published(
    ours: pd.DataFrame, published: Mapping[str, Mapping[str, Any]], key: str = "model"
) -> pd.DataFrame:
    """Each row of `ours`, by its index, followed by the published one where there is one.

    Args:
        ours: The project's figures, indexed by name.
        published: The published figures by name and column.
        key: The heading of the column of names.
    """
    rows = []
    for name, row in zip(ours.index, ours.to_dict("records"), strict=True):
        rows.append({key: name, "source": "ours", **row})
        if name in published:
            rows.append({key: name, "source": "published", **published[name]})
    table = pd.DataFrame(rows)
    table.attrs = dict(ours.attrs)
    if competing := ours.attrs.get("competing_rows"):
        table.attrs["competing_rows"] += sum(name in published for name in ours.index[:competing])
    return table if published else table.drop(columns="source")
