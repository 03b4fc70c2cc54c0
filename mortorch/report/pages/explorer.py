"""The data of the report's interactive panel, in which the reader picks a population and an age."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from mortorch.data import Grid, MortalityData
from mortorch.data.grid import split_population
from mortorch.report.labels import label_of
from mortorch.report.pages.charts import numbers
from mortorch.report.pages.packing import packed, packed_json
from mortorch.report.spans import Spans, age_spans, year_spans

_MOST_BYTES_OF_FORECASTS = 7_000_000  # with the library and the observed rates, a report stays below 15 MB
_MOST_OBSERVED_CELLS = 3_000_000
_RESIDUAL_STEPS_PER_UNIT = 50
_BOUNDS = ("lower", "upper")


@dataclass(frozen=True)
class Curves:
    """A chart that follows the chosen population. `table` has the columns owner, name, x, value and perhaps bounds.

    An owner is a population, or its country or sex. The name "observed" is drawn as dots. With `beside_others`, the
    other populations stay in view in grey, and any other owner, such as a cluster, is always shown.
    `unit` labels the values, and `about` stands below the chart.
    """

    title: str
    along: str
    table: pd.DataFrame
    beside_others: bool = False
    unit: str = ""
    about: str = ""


@dataclass(frozen=True)
class Rows:
    """A table of which the panel shows the rows of the chosen population, which the column Population names."""

    title: str
    table: pd.DataFrame
    about: str = ""


@dataclass(frozen=True)
class Explorer:
    """`forecasts` holds each model's rates and bounds by population, age, year and perhaps origin, best first.

    Without `data`, the observed rates are those in the forecasts' tables. `grid` is that of the forecasts, if it is
    not that of `data`. `checks` holds the failed ones; without it, the panel gives no verdict.
    """

    forecasts: Mapping[str, pd.DataFrame]
    data: MortalityData | None = None
    level: float | None = None
    leading: Sequence[Curves] = ()
    trailing: Sequence[Curves] = ()
    maps: Mapping[str, tuple[Grid, Tensor]] = field(default_factory=dict)
    tables: Sequence[Rows] = ()
    checks: Rows | None = None
    grid: Grid | None = None
    remark: str = ""

    def content(self) -> dict[str, Any]:
        """What explorer.js reads."""
        first = next(iter(self.forecasts.values()))
        grid = self.grid or (self.data.grid if self.data else None)
        axes = _Axes(pd.Index(first["population"].unique().tolist()), age_spans(first["age"], grid))
        years = year_spans(first["year"], grid)
        models = self._models(axes)
        left_out = ", ".join(list(self.forecasts)[len(models) :])
        cut = f" To keep this file small, the death rates of {left_out} are left out." * bool(left_out)
        return {
            "populations": axes.populations.tolist(),
            "groups": [[name, *split_population(name)] for name in axes.populations],
            "ages": axes.ages.starts,
            "ageEdges": axes.ages.edges,
            "ageLabels": axes.ages.labels,
            "yearStep": years.edges[1] - years.edges[0],
            "level": self.level,
            "observed": self._observed(axes, first),
            "models": models,
            "leading": [_curves(curves) for curves in self.leading],
            "trailing": [_curves(curves) for curves in self.trailing],
            "maps": [
                {"title": title, **axes.on_grid(grid, values, _RESIDUAL_STEPS_PER_UNIT)}
                for title, (grid, values) in self.maps.items()
            ],
            "remark": (self.remark + cut).strip(),
            "checks": self.checks and _rows(self.checks),
            "tables": [_rows(rows) for rows in self.tables if "Population" in rows.table],
        }

    def _models(self, axes: "_Axes") -> list[dict[str, Any]]:
        models: list[dict[str, Any]] = []
        size = 0
        for name, table in self.forecasts.items():
            parts = [part for _, part in table.groupby("origin")] if "origin" in table else [table]
            columns = [column for column in ("rate", *_BOUNDS) if column in table]
            forecasts = [{column: axes.log_rates(part, column) for column in columns} for part in parts]
            size += sum(len(surface["bytes"]) for forecast in forecasts for surface in forecast.values())
            if models and size > _MOST_BYTES_OF_FORECASTS:
                break
            models.append({"name": name, "forecasts": forecasts})
        return models

    def _observed(self, axes: "_Axes", scored: pd.DataFrame) -> dict[str, Any] | None:
        if self.data is None:
            return axes.log_rates(scored, "observed") if "observed" in scored else None
        most_years = max(1, _MOST_OBSERVED_CELLS // (len(axes.populations) * len(axes.ages.starts)))
        recent = self.data.select(years=(self.data.years[-most_years:][0], self.data.years[-1]))
        return axes.on_grid(recent.grid, recent.rates.log().where(recent.mask, np.nan))


@dataclass(frozen=True)
class _Axes:
    """The populations and ages that all of the panel's surfaces share. Each has its own years."""

    populations: pd.Index
    ages: Spans

    def log_rates(self, table: pd.DataFrame, column: str) -> dict[str, Any]:
        rows = self.populations.get_indexer(table["population"])
        ages = pd.Index(self.ages.starts).get_indexer(table["age"])
        years, places = np.unique(table["year"], return_inverse=True)
        known = (rows >= 0) & (ages >= 0)
        surface = np.full((len(self.populations), len(self.ages.starts), len(years)), np.nan, np.float32)
        with np.errstate(divide="ignore", invalid="ignore"):
            surface[rows[known], ages[known], places[known]] = np.log(table[column].to_numpy(np.float32)[known])
        return {"years": years.tolist(), **packed(surface)}

    def on_grid(self, grid: Grid, values: Tensor, *steps_per_unit: int) -> dict[str, Any]:
        rows, ages = (
            pd.Index(grid.populations).get_indexer(self.populations),
            pd.Index(grid.age_labels).get_indexer(self.ages.labels),  # 85+ is not 85
        )
        surface = values.detach().cpu().float().numpy()[rows][:, ages]
        surface[rows < 0], surface[:, ages < 0] = np.nan, np.nan
        return {"years": list(grid.years), **packed(surface, *steps_per_unit)}


def _curves(curves: Curves) -> dict[str, Any]:
    columns = {name: numbers(curves.table[name]) for name in ("x", "value", *_BOUNDS) if name in curves.table}
    series = [
        {"owner": owner, "name": name, **{column: [values[row] for row in rows] for column, values in columns.items()}}
        for (owner, name), rows in _rows_by_series(curves.table).items()
    ]
    described = {"title": curves.title, "along": label_of(curves.along), "besideOthers": curves.beside_others}
    return described | {"unit": curves.unit, "about": curves.about, "series": series}


def _rows(rows: Rows) -> dict[str, Any]:
    texts = rows.table.astype(object).where(rows.table.notna(), "").astype(str)
    cells = texts.drop(columns="Population")
    by_population: dict[str, list[list[str]]] = {}
    for population, row in zip(texts["Population"], cells.to_numpy().tolist(), strict=True):
        by_population.setdefault(population, []).append(row)
    described = {"title": rows.title, "about": rows.about, "columns": list(cells)}
    return described | {"rows": packed_json(list(by_population.items()))}


def _rows_by_series(table: pd.DataFrame) -> dict[tuple[str, str], list[int]]:
    rows: dict[tuple[str, str], list[int]] = {}
    for row, key in enumerate(zip(table["owner"].astype(str).tolist(), table["name"].tolist(), strict=True)):
        rows.setdefault(key, []).append(row)
    return rows
