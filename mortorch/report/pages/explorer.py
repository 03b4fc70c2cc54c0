"""The data of the report's interactive panel, in which the reader picks a population and an age."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from mortorch.data import Grid, MortalityData
from mortorch.errors import listing
from mortorch.report.labels import label_of
from mortorch.report.pages.charts import numbers
from mortorch.report.pages.packing import packed

_MOST_BYTES_OF_FORECASTS = 7_000_000  # with the library and the observed rates, a report stays below 15 MB
_MOST_OBSERVED_CELLS = 3_000_000
_RESIDUAL_STEPS_PER_UNIT = 50
_BOUNDS = ("lower", "upper")


@dataclass(frozen=True)
class Curves:
    """A chart that follows the chosen population. `table` has the columns owner, name, x, value and perhaps bounds.

    An owner that is no population, such as a cluster, is always shown. The name "observed" is drawn as dots.
    With `beside_others`, the other populations stay in view in grey.
    """

    title: str
    along: str
    table: pd.DataFrame
    beside_others: bool = False


@dataclass(frozen=True)
class Explorer:
    """`forecasts` holds each model's rates and bounds by population, age, year and perhaps origin, best first.

    Without `data`, the observed rates are those in the forecasts' tables.
    """

    forecasts: Mapping[str, pd.DataFrame]
    data: MortalityData | None = None
    level: float | None = None
    leading: Sequence[Curves] = ()
    trailing: Sequence[Curves] = ()
    maps: Mapping[str, tuple[Grid, Tensor]] = field(default_factory=dict)

    def content(self) -> dict[str, Any]:
        """What explorer.js reads."""
        first = next(iter(self.forecasts.values()))
        axes = _Axes(pd.Index(first["population"].unique().tolist()), pd.Index(sorted(first["age"].unique().tolist())))
        age_labels = dict(zip(self.data.ages, self.data.grid.age_labels, strict=True)) if self.data else {}
        models = self._models(axes)
        left_out = list(self.forecasts)[len(models) :]
        return {
            "populations": axes.populations.tolist(),
            "ages": axes.ages.tolist(),
            "ageLabels": [age_labels.get(age, str(age)) for age in axes.ages],
            "level": self.level,
            "observed": self._observed(axes, first),
            "models": models,
            "leading": [_curves(curves) for curves in self.leading],
            "trailing": [_curves(curves) for curves in self.trailing],
            "maps": [
                {"title": title, **axes.on_grid(grid, values, _RESIDUAL_STEPS_PER_UNIT)}
                for title, (grid, values) in self.maps.items()
            ],
            "remark": f"To keep this file small, it leaves out {listing(left_out)}." if left_out else "",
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
        most_years = max(1, _MOST_OBSERVED_CELLS // (len(axes.populations) * len(axes.ages)))
        recent = self.data.select(years=(self.data.years[-most_years:][0], self.data.years[-1]))
        return axes.on_grid(recent.grid, recent.rates.log().where(recent.mask, np.nan))


@dataclass(frozen=True)
class _Axes:
    """The populations and ages that all of the panel's surfaces share. Each has its own years."""

    populations: pd.Index
    ages: pd.Index

    def log_rates(self, table: pd.DataFrame, column: str) -> dict[str, Any]:
        rows, ages = self.populations.get_indexer(table["population"]), self.ages.get_indexer(table["age"])
        years, places = np.unique(table["year"], return_inverse=True)
        known = (rows >= 0) & (ages >= 0)
        surface = np.full((len(self.populations), len(self.ages), len(years)), np.nan, np.float32)
        with np.errstate(divide="ignore", invalid="ignore"):
            surface[rows[known], ages[known], places[known]] = np.log(table[column].to_numpy(np.float32)[known])
        return {"years": years.tolist(), **packed(surface)}

    def on_grid(self, grid: Grid, values: Tensor, *steps_per_unit: int) -> dict[str, Any]:
        rows, ages = (
            pd.Index(grid.populations).get_indexer(self.populations),
            pd.Index(grid.ages).get_indexer(self.ages),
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
    return described | {"series": series}


def _rows_by_series(table: pd.DataFrame) -> dict[tuple[str, str], list[int]]:
    rows: dict[tuple[str, str], list[int]] = {}
    for row, key in enumerate(zip(table["owner"].astype(str).tolist(), table["name"].tolist(), strict=True)):
        rows.setdefault(key, []).append(row)
    return rows
