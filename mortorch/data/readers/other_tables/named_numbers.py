"""Tables whose columns of numbers the user names: covariates, features and the weights of a graph."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mortorch.data.grid import population_name
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.other_tables.single_table import HeaderTest, check_names, single_table
from mortorch.data.readers.tables.title_and_notes import is_unnamed
from mortorch.data.readers.words.labels import parse_sex
from mortorch.errors import MortorchError

GivenTable: TypeAlias = pd.DataFrame | str | PathLike[str] | Mapping[Any, Any]


def labelled_table(
    given: GivenTable, name: str, labels: Sequence[str], is_header: HeaderTest, row_names: bool = False
) -> Table:
    """With `labels` such as Year in lower case. Without `row_names`, a column that only counts the rows is left out."""
    try:
        source = given if isinstance(given, str | PathLike) else pd.DataFrame(given)
    except ValueError as error:
        raise MortorchError(f"cannot read {name}: {error}") from error
    table = single_table(source, name, is_header, row_names=row_names)
    frame = table.frame.rename(columns=lambda column: column.lower() if column.lower() in labels else column)
    if is_unnamed(frame.columns[0]) and not row_names:
        counter = pd.to_numeric(frame.iloc[:, 0], errors="coerce")
        frame = frame.iloc[:, 1:] if counter.iloc[0] in (0, 1) and (counter.diff().iloc[1:] == 1).all() else frame
    for column in filter(is_unnamed, frame.columns[int(row_names) :]):
        raise MortorchError(f"{table.source}: every column needs a name of its own, but {column.strip('()')} has none")
    check_names(table := replace(table, frame=frame))
    return table


def finite_numbers(table: Table, columns: Sequence[str]) -> list[list[float]]:
    """[row, column]. True and False count as 1 and 0."""
    frame = table.frame[list(columns)]
    if any(dtype.kind not in "fiu" for dtype in frame.dtypes):
        frame = frame.astype(object).map(lambda cell: float(cell) if isinstance(cell, bool | np.bool_) else cell)
    values = replace(table, frame=frame).numbers(list(columns), infinite=True, signed=True)
    for row, column in np.argwhere(~(np.abs(values) < np.finfo(np.float32).max))[:1]:
        shown = "an empty cell" if pd.isna(cell := frame.iloc[row, column]) else repr(str(cell))
        table.fail_at(row, columns[column], shown, "is no finite number; give one, or remove the row or the column")
    numbers: list[list[float]] = values.tolist()
    return numbers


def names_in(table: Table, column: str) -> list[str]:
    names = ["" if pd.isna(cell) else unicodedata.normalize("NFC", str(cell).strip()) for cell in table.frame[column]]
    if "" in names:
        table.fail(table.frame.index[names.index("")], f"the {'name' if is_unnamed(column) else column} is empty")
    return names


def populations_in(table: Table) -> list[str]:
    """From the columns country and sex."""
    sexes = names_in(table, "sex")
    spelled = {sex: parse_sex(sex) or sex for sex in set(sexes)}
    return list(map(population_name, names_in(table, "country"), map(spelled.get, sexes)))
