"""Explanatory variables by population and year."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.arguments import Key, Wanted, checked
from mortorch._utils.storable import Storable
from mortorch.data.grid import population_name, split_population
from mortorch.errors import MortorchError, counted, listing

CovariateTable: TypeAlias = pd.DataFrame | str | PathLike[str] | Mapping[Any, Any]
_LABELS = ("population", "country", "sex", "year")


@checked()
class Covariates(Storable):
    """A table with the column `year` and one numeric column per covariate, as a DataFrame or a CSV file.

    A row holds for the `population` that it names (or its `country` and `sex`), for both sexes of
    its `country`, or for everyone if the table has no such column.

    Args:
        table: A DataFrame, the path of a CSV file, or a mapping from the names of columns to their entries.
        name: What messages call the table.
        base: The covariates in which to look up what the table lacks.
    """

    def __init__(
        self,
        table: Annotated[CovariateTable, Key("covariates"), Wanted("a DataFrame or the path of a CSV file")],
        name: str | None = None,
        base: "Covariates | None" = None,
    ) -> None:
        self.name = name or (str(table) if isinstance(table, str | PathLike) else "the table of covariates")
        self.base = base
        frame = frame_of(table, self.name, "covariates")
        if "sex" in frame and "population" not in frame:
            if "country" not in frame:
                raise MortorchError(f"{self.name} has a column sex, so it needs a column country too")
            frame = frame.assign(population=list(map(population_name, frame["country"], frame["sex"])))
        self.key = next((column for column in ("population", "country") if column in frame), None)
        self.columns = tuple(column for column in frame if column not in _LABELS)
        if "year" not in frame or not self.columns or frame.empty:
            raise MortorchError(
                f"{self.name} needs a column year, at least one covariate and at least one row; "
                f"it has {counted(len(frame), 'row')} of {listing(frame.columns)}"
            )
        if base and (unknown := [column for column in self.columns if column not in base.names]):
            raise MortorchError(f"{self.name} has {listing(unknown)}, but the covariates are {listing(base.names)}")
        self.rows: dict[tuple[str, float], list[float]] = {}
        for row in frame.to_dict("records"):
            self._add(row)

    def __repr__(self) -> str:
        return f"Covariates({listing(self.names)})"

    @classmethod
    def of(cls, table: "Covariates | CovariateTable") -> "Covariates":
        """The covariates of a table.

        Args:
            table: What the constructor takes, or covariates, which are returned as they are.
        """
        return table if isinstance(table, Covariates) else cls(table)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the covariates, in the order of `values`."""
        return self.base.names if self.base else self.columns

    def arguments(self) -> dict[str, Any]:
        """The entries themselves, so that a checkpoint does not depend on the file."""
        table: dict[str, list[Any]] = {self.key: [label for label, _ in self.rows]} if self.key else {}
        table["year"] = [year for _, year in self.rows]
        table |= dict(zip(self.columns, map(list, zip(*self.rows.values(), strict=True)), strict=True))
        return {"table": table, "name": self.name, "base": self.base}

    def updated(self, table: "Covariates | CovariateTable") -> "Covariates":
        """With the entries of `table` added, or in place of the present ones.

        Args:
            table: The new entries. It may have fewer columns.
        """
        if not isinstance(table, Covariates):
            return Covariates(table, base=self)
        return table.with_arguments(base=self.updated(table.base) if table.base else self)

    @checked()
    def strangers(self, populations: Iterable[str]) -> list[str]:
        """The populations or countries in the table that match none of `populations`.

        Args:
            populations: The names of the data's populations.
        """
        known = set(map(self._label, populations))
        return sorted({label for label, _ in self.rows} - known)

    @checked()
    def values(self, populations: Sequence[str], years: Sequence[float], needed: Tensor | None = None) -> Tensor:
        """Values [population, covariate, year] in the table's own units, on the CPU.

        Args:
            populations: The names of the populations.
            years: The calendar years.
            needed: The entries [population, year] that must be there; by default all. Others may be NaN.
        """
        values = self._look_up(populations, years)
        missing = values.isnan() if needed is None else values.isnan() & needed.cpu()[:, None]
        if missing.any():
            row, column, _ = missing.nonzero()[0].tolist()
            lacking = [year for year, lacks in zip(years, missing[row, column].tolist(), strict=True) if lacks]
            source = f"{self.base.name}, with {self.name}," if self.base else self.name
            raise MortorchError(
                f"{source} has no {self.names[column]} for {populations[row]} in {listing(lacking)}; add those rows, "
                "or give future years to the forecast, as in fitted.forecast(horizon, covariates=table)"
            )
        return values

    def _look_up(self, populations: Sequence[str], years: Sequence[float]) -> Tensor:
        absent = [math.nan] * len(self.columns)
        rows = [[self.rows.get((label, year), absent) for year in years] for label in map(self._label, populations)]
        entries = torch.tensor(rows, dtype=torch.float64, device="cpu").mT
        if self.base is None:
            return entries
        values, places = self.base._look_up(populations, years), list(map(self.names.index, self.columns))
        values[:, places] = torch.where(entries.isnan(), values[:, places], entries)
        return values

    def _label(self, population: str) -> str:
        return {"population": population, "country": split_population(population)[0], None: ""}[self.key]

    def _add(self, row: Mapping[Any, Any]) -> None:
        label = "" if self.key is None or pd.isna(row[self.key]) else str(row[self.key]).strip()
        if self.key and not label:
            raise MortorchError(f"{self.name} has a row of the year {row['year']} without a {self.key}")
        whose, year = label or "all populations", number_of(row["year"])
        if not year.is_integer():
            raise MortorchError(f"{self.name} has the year {row['year']!r} for {whose}; years are whole numbers")
        if (label, int(year)) in self.rows:
            raise MortorchError(
                f"{self.name} has two rows of {listing(self.columns)} for {whose} in {int(year)}; keep one"
            )
        for column in self.columns:
            if not abs(number_of(row[column])) < torch.finfo(torch.float32).max:
                raise MortorchError(
                    f"{self.name} has {row[column]!r} as {column} for {whose} in {int(year)}; "
                    "give a finite number, or remove the row or the column"
                )
        self.rows[label, int(year)] = [number_of(row[column]) for column in self.columns]


def number_of(entry: Any) -> float:
    try:
        return float(entry)
    except (TypeError, ValueError):
        return math.nan


def frame_of(
    table: CovariateTable, name: str, content: str, labels: Sequence[str] = _LABELS, first_header: str = ""
) -> pd.DataFrame:
    """The table with labels such as Year in lower case, and with a named index among its columns.

    `content` is what messages say that it holds. `first_header` stands in if the first column has none.
    """
    try:
        if isinstance(table, str | PathLike):
            # As text, since pandas would take the country NA for a gap and rename a repeated column.
            with Path(table).open(encoding="utf-8-sig") as file:
                cells = pd.read_csv(file, sep=None, engine="python", header=None, dtype=str, keep_default_na=False)
            frame = cells[1:].set_axis(list(cells.iloc[0]), axis=1)
        else:
            frame = pd.DataFrame(table)
    except (OSError, ValueError, csv.Error) as error:
        raise MortorchError(f"cannot read {content} from {name}: {error}") from error
    if indexed := [level for level in frame.index.names if level is not None and level not in frame]:
        frame = frame.reset_index(indexed)
    columns = [str(column).strip() for column in frame.columns]
    columns = [column.lower() if column.lower() in labels else column for column in columns]
    columns[:1] = [column or first_header for column in columns[:1]]
    if "" in columns or len(set(columns)) < len(columns):
        raise MortorchError(f"every column of {name} needs a name of its own, unlike {columns}")
    return frame.set_axis(columns, axis=1)
