"""Explanatory variables by population and year."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from os import PathLike
from typing import Annotated, Any, TypeAlias

import torch
from torch import Tensor

from mortorch._utils.arguments import Key, Wanted, checked
from mortorch._utils.storable import Storable
from mortorch.data.grid import split_population
from mortorch.data.readers.config_group import without_settings
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.other_tables.named_numbers import (
    GivenTable,
    finite_numbers,
    labelled_table,
    names_in,
    populations_in,
)
from mortorch.data.readers.words.headers import role_of
from mortorch.data.readers.words.labels import parse_year
from mortorch.data.spelling import respelled
from mortorch.errors import MortorchError, listing

CovariateTable: TypeAlias = GivenTable
_LABELS = ("population", "country", "sex", "year")


@checked()
class Covariates(Storable):
    """A table with the column `year` and one numeric column per covariate, as a DataFrame or a file.

    A row holds for the `population` that it names (or its `country` and `sex`), for both sexes of
    its `country`, or for everyone if the table has no such column.

    Args:
        table: A DataFrame, the path of a file, or a mapping from the names of columns to their entries.
        name: What messages call the table.
        base: The covariates in which to look up what the table lacks.
    """

    def __init__(
        self,
        table: Annotated[CovariateTable, Key("covariates"), Wanted("a DataFrame or the path of a file")],
        name: str | None = None,
        base: "Covariates | None" = None,
    ) -> None:
        self.name = name or (str(table) if isinstance(table, str | PathLike) else "the table of covariates")
        self.base = base
        self.rows: dict[tuple[str, float], list[float]] = {}
        with without_settings():
            self._read(labelled_table(table, self.name, _LABELS, _is_header))

    def _read(self, table: Table) -> None:
        frame, base = table.frame, self.base
        if "year" not in frame and len(years := [column for column in frame if role_of(column) == "year"]) == 1:
            frame = frame.rename(columns={years[0]: "year"})
        if base:
            frame = frame.rename(columns=respelled(frame.columns, base.names))
        if "sex" in frame and "population" not in frame:
            if "country" not in frame:
                raise MortorchError(f"{self.name} has a column sex, so it needs a column country too")
            frame = frame.assign(population=populations_in(table))
        self.key = next((column for column in ("population", "country") if column in frame), None)
        self.columns = tuple(column for column in frame if column not in _LABELS)
        if "year" not in frame or not self.columns:
            raise MortorchError(
                f"{self.name} needs a column year and at least one covariate; it has {listing(frame.columns)}"
            )
        if base and (unknown := [column for column in self.columns if column not in base.names]):
            raise MortorchError(f"{self.name} has {listing(unknown)}, but the covariates are {listing(base.names)}")
        table = replace(table, frame=frame)
        labels = names_in(table, self.key) if self.key else [""] * len(frame)
        for row, label, entry, values in zip(
            frame.index, labels, frame["year"], finite_numbers(table, self.columns), strict=True
        ):
            whose, year = label or "all populations", _year_of(entry)
            if year is None:
                table.fail(row, f"the year {entry!r} for {whose} is no whole number")
            if (label, year) in self.rows:
                table.fail(row, f"there are two rows of {listing(self.columns)} for {whose} in {year}; keep one")
            self.rows[label, year] = values
        self._own_labels = set(labels)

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
        return sorted(self._own_labels - set(self._labels_for(populations)))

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
        rows = [[self.rows.get((label, year), absent) for year in years] for label in self._labels_for(populations)]
        entries = torch.tensor(rows, dtype=torch.float64, device="cpu").mT
        if self.base is None:
            return entries
        values, places = self.base._look_up(populations, years), list(map(self.names.index, self.columns))
        values[:, places] = torch.where(entries.isnan(), values[:, places], entries)
        return values

    def _labels_for(self, populations: Iterable[str]) -> list[str]:
        """As the table spells them."""
        labels = [
            {"population": name, "country": split_population(name)[0], None: ""}[self.key] for name in populations
        ]
        spelled = respelled(labels, self._own_labels)
        return [spelled[label] for label in labels]


def _is_header(cells: list[str]) -> bool:
    return len(cells) > 1 and "year" in map(role_of, cells)


def _year_of(entry: Any) -> int | None:
    try:
        return int(float(entry)) if float(entry).is_integer() else None
    except (TypeError, ValueError):
        span = parse_year(entry)
        return span[0] if span and span[0] == span[1] else None
