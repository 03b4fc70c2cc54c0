"""A user's assumption, given as a number, a tensor or a table, on the cells of a forecast."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.arguments import Wanted
from mortorch.data.grid import Grid
from mortorch.data.readers.config_group import without_settings
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.other_tables.named_numbers import names_in
from mortorch.data.readers.other_tables.single_table import single_table
from mortorch.data.readers.words.headers import POPULATION_NAMES, role_of, squashed
from mortorch.data.readers.words.labels import parse_sex
from mortorch.data.spelling import respelled
from mortorch.errors import MortorchError, described, listing


@dataclass(frozen=True)
class CellFile:
    """The path of a table that is read only once, however many forecasts it steers."""

    path: str

    def __str__(self) -> str:
        return self.path

    @cached_property
    def content(self) -> tuple[Table, pd.DataFrame]:
        return rows_by_cell(self.path, "the table")


ByCell = Annotated[
    float | Tensor | np.ndarray | Sequence[Any] | Mapping[Any, Any] | pd.Series | pd.DataFrame | str | Path | CellFile,
    Wanted("a number, a tensor, a table or the path of a table"),
]
_KEYS = ("population", "sex", "age", "year")
_LAYOUT = "it needs one column of values, beside any of the columns age, year, sex and population"


def on_cells(given: ByCell, name: str, grid: Grid, like: Tensor, neutral: float | None = None) -> Tensor:
    """The values [population, age, year].

    A table's row holds from its age and year up to the next ones that are listed. Cells that no row reaches get the
    `neutral` value, or are an error if there is none.
    """
    given = pd.Series(given) if isinstance(given, Mapping) else given
    if isinstance(given, pd.Series | pd.DataFrame | str | Path | CellFile):
        table, rows = given.content if isinstance(given, CellFile) else rows_by_cell(given, f"the {name}")
        values = like.new_tensor(_from_table(table, rows, grid))
        if neutral is None and values.isnan().any():
            population, age, year = values.isnan().nonzero()[0].tolist()
            cell = f"{grid.populations[population]}, age {grid.ages[age]}, year {grid.years[year]}"
            raise MortorchError(f"the table of the {name} has no row for {cell} or before it")
        return values.nan_to_num(neutral)
    try:
        values = torch.as_tensor(given, dtype=like.dtype, device=like.device)
    except (TypeError, ValueError, RuntimeError):
        raise MortorchError(f"the {name} must hold numbers, unlike {described(given)}") from None
    if not values.isfinite().all():
        raise MortorchError(f"the {name} must be finite")
    if values.shape == (len(grid.ages),) != (len(grid.years),):  # it can only be by age
        values = values[:, None]
    try:
        return values.expand(grid.shape)
    except RuntimeError:
        raise MortorchError(
            f"the {name} has the shape {tuple(values.shape)}, which does not fit [population, age, year] = "
            f"{grid.shape}; values by age need the shape ({len(grid.ages)}, 1)"
        ) from None


@without_settings()
def rows_by_cell(given: pd.Series | pd.DataFrame | str | Path, what: str) -> tuple[Table, pd.DataFrame]:
    """The table as it was given, and its checked rows. `what` names it in errors."""
    table = single_table(_as_rows(given), what, lambda cells: len(cells) > 1 and any(map(_key_of, cells)))
    return table, _rows_of(table)


def _as_rows(given: pd.Series | pd.DataFrame | str | Path) -> pd.DataFrame | str | Path:
    """An index without a name holds ages, unless a column says what the rows are for."""
    if isinstance(given, str | Path):
        return given
    frame = given.to_frame("value") if isinstance(given, pd.Series) else given
    is_labelled = any(frame.index.names) or any(map(_key_of, frame.columns))
    return frame if is_labelled else frame.rename_axis("age")


def _key_of(column: object) -> str | None:
    key = "population" if squashed(column) in POPULATION_NAMES else role_of(column)
    return key if key in _KEYS else None


def _from_table(table: Table, rows: pd.DataFrame, grid: Grid) -> np.ndarray:
    """NaN where no row reaches."""
    spelled = respelled(rows["population"], (*grid.populations, *grid.countries))
    rows = rows.assign(population=[spelled[name] for name in rows["population"]])
    for row, entry in rows[rows.duplicated([*_KEYS])].head(1).iterrows():
        table.fail(row, f"a second value, {entry['value']:g}, is given for the same cells")
    values = np.full(grid.shape, np.nan)
    for (population, sex), part in rows.groupby(["population", "sex"], sort=False):
        matching = [
            row
            for row, (name, country, of_name) in enumerate(
                zip(grid.populations, grid.countries, grid.sexes, strict=True)
            )
            if population in ("", name, country) and sex in ("", of_name or "total")
        ]
        if not matching:
            whose = " ".join(filter(None, (population, sex)))
            table.fail(part.index[0], f"{whose!r} is none of the forecast's populations, {listing(grid.populations)}")
        steps = part.pivot(index="age", columns="year", values="value")
        for age, year in np.argwhere(steps.isna().to_numpy())[:1]:
            raise MortorchError(f"{table.source} has no value for age {steps.index[age]} in {steps.columns[year]}")
        values[matching] = steps.reindex(grid.ages, method="ffill").T.reindex(grid.years, method="ffill").T.to_numpy()
    if np.isnan(values).all():
        raise MortorchError(f"{table.source} begins after the forecast's last age or year, so it would change nothing")
    return values


def _rows_of(table: Table) -> pd.DataFrame:
    """The columns of `_KEYS` and the value. A key that the table lacks holds for all cells."""
    keys = {key: name for name in table.frame if (key := _key_of(name))}
    others = [name for name in table.frame if name not in keys.values()]
    is_wide = (
        bool(others) and "year" not in keys and all(str(name).isdigit() and len(str(name)) == 4 for name in others)
    )
    if len(others) != 1 and not is_wide:
        raise MortorchError(f"{table.source} has the columns {listing(table.frame.columns)}; {_LAYOUT}")
    numbers = table.numbers([*others, *([keys["year"]] if "year" in keys else [])], signed=True)
    for row, column in np.argwhere(np.isnan(numbers))[:1]:
        table.fail(table.frame.index[row], f"the column {[*others, keys.get('year')][column]!r} is empty")
    rows = pd.DataFrame({"population": "", "sex": "", "age": 0, "year": 0}, index=table.frame.index)
    if "population" in keys:
        rows["population"] = names_in(table, keys["population"])
    if "sex" in keys:
        rows["sex"] = [parse_sex(label) or str(label) for label in table.frame[keys["sex"]]]
    if "age" in keys:
        rows["age"] = table.ages(keys["age"])[:, 0]
    if "year" in keys:
        rows["year"] = numbers[:, -1].astype(int)
    if is_wide:
        return pd.concat(rows.assign(year=int(year), value=numbers[:, column]) for column, year in enumerate(others))
    return rows.assign(value=numbers[:, 0])
