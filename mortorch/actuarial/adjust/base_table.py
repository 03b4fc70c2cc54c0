"""Reads a user's own table of death probabilities by age, and perhaps by sex."""

from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mortorch.data.readers.assembly.proposals import settled
from mortorch.data.readers.config_group import key_of
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.labelled_values import Array, Cells, Proposal, Spans
from mortorch.data.readers.other_tables.single_table import single_table
from mortorch.data.readers.settings import Settings
from mortorch.data.readers.tables.quantities_and_units import proposed_units
from mortorch.data.readers.words.age_labels import with_plain_ages
from mortorch.data.readers.words.headers import header_of, role_of, sex_of
from mortorch.data.readers.words.labels import parse_sex
from mortorch.data.readers.words.prose import Text
from mortorch.data.reading import Log
from mortorch.errors import MortorchError, listing

BaseTable: TypeAlias = str | Path | pd.DataFrame
ANY_SEX = "any"
_LAYOUTS = "a base table has the columns age and qx, with or without sex, or the columns age, female and male"


def read_base_table(
    source: BaseTable, *, decimal: str | None = None, encoding: str | None = None, unit: Any = None
) -> pd.DataFrame:
    """Probabilities with a row for each age, and a column for each sex or the one column `ANY_SEX`."""
    table = single_table(source, "the base table", _is_header, decimal=decimal, encoding=encoding)
    age = _only_column(table, "age")
    if age is None:
        raise MortorchError(f"{table.source} has no column of ages among {listing(table.frame.columns)}; {_LAYOUTS}")
    table = with_plain_ages(table, age, Log())
    ages, columns = table.ages(age)[:, 0], _probability_columns(table)
    values = _in_units_of_one(table, columns, ages, Settings(unit=unit))
    for row, column in np.argwhere((values > 1) | (values == 0))[:1]:
        table.fail_at(row, columns[column], f"{values[row, column]:g}", "must be above 0 and at most 1")
    cells = pd.concat(
        pd.DataFrame({"age": ages, "sex": _sexes(table, name), "qx": probabilities}, index=table.frame.index)
        for name, probabilities in zip(columns, values.T, strict=True)
    )
    for row, cell in cells[cells.duplicated(["age", "sex"])].head(1).iterrows():
        table.fail(row, f"age {cell['age']} has a second probability; {_LAYOUTS}")
    by_sex = cells.pivot(index="age", columns="sex", values="qx").reindex(range(ages.min(), ages.max() + 1))
    by_sex = by_sex.mask((by_sex == 1).cummax(), 1.0)  # one sex may die out before the other
    for row, column in np.argwhere(by_sex.isna().to_numpy())[:1]:
        whose = "" if by_sex.columns[column] == ANY_SEX else f" ({by_sex.columns[column]})"
        raise MortorchError(
            f"{table.source} has no probability for age {by_sex.index[row]}{whose}; a base table needs each single age"
        )
    return by_sex


def as_base_table(by_sex: pd.DataFrame) -> pd.DataFrame:
    """What `read_base_table` gave, in a form that it reads as the same."""
    return by_sex.rename(columns=lambda sex: "qx" if sex == ANY_SEX else f"qx {sex}")


def _is_header(cells: list[str]) -> bool:
    return len(cells) > 1 and "age" in map(role_of, cells)


def _in_units_of_one(table: Table, columns: list[Any], ages: Spans, settings: Settings) -> Array:
    """[row, column]. As for deaths, a setting or a heading decides, and a title only if the numbers bear it out."""
    given = settings.scale_of("probability", several_counts=False)
    if settings.unit is not None and given is None:
        raise MortorchError(f"{key_of('unit')}={settings.unit} is no unit of probabilities, as per_1000 or percent is")
    scales = [given or header_of(name).phrase.scale for name in columns]
    values = table.numbers(columns) / [scale or 1 for scale in scales]
    units = proposed_units("probability", table, [Text("title", table.title), Text("file name", table.name)])
    if units and (undecided := [place for place, scale in enumerate(scales) if not scale]):
        spans, rows = np.column_stack([ages, ages]), np.arange(len(ages))
        plain = Cells(table.source, "", "probability", spans, np.zeros_like(spans), values[:, 0], rows)
        parts = [
            replace(plain, values=values[:, place], proposals=(Proposal("probability"), *units)) for place in undecided
        ]
        values[:, undecided] = np.column_stack([part.values for part in settled(parts, Log())])
    return np.where(np.isclose(values, 1, rtol=1e-12, atol=0), 1.0, values)  # 100000 * 1e-5 is not quite 1


def _only_column(table: Table, role: str) -> Any:
    names = [name for name in table.frame.columns if role_of(name) == role]
    if len(names) > 1:
        raise MortorchError(f"{table.source} has several columns for the {role}: {listing(names)}")
    return names[0] if names else None


def _probability_columns(table: Table) -> list[Any]:
    names = table.frame.columns
    found = [name for name in names if role_of(name) == "probability"] or [name for name in names if sex_of(name)]
    if not found:
        raise MortorchError(f"{table.source} has no death probabilities among {listing(names)}; {_LAYOUTS}")
    for name in found:
        if doubt := header_of(name).doubt:
            raise MortorchError(f"{table.source}: {doubt!r} in the column {name!r} is not understood; name it qx")
    return found


def _sexes(table: Table, probabilities: Any) -> str | list[str | None]:
    """That of a whole column of probabilities, or that of each row."""
    if len(named := header_of(probabilities).phrase.sexes) == 1:
        return next(iter(named))
    if (column := _only_column(table, "sex")) is None:
        return sex_of(probabilities) or ANY_SEX
    for row, label in table.frame[column].items():
        if parse_sex(label) is None:
            table.fail(row, f"{str(label)!r} is not female, male or total")
    return [parse_sex(label) for label in table.frame[column]]
