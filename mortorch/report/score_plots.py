"""Plots that compare models: errors, coverage and values."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from mortorch.evaluation.metrics import summarise_by
from mortorch.report.style import COLOURS, draw_curves, literal, panels, rows_of_names

_MEASURES = {"mdape": "median absolute percentage error", "picp": "share of rates inside the interval"}
_MARKERS = "osD^vP*X"


def _scores(errors: Mapping[str, pd.DataFrame], by: str) -> pd.DataFrame:
    return pd.concat({name: summarise_by(cells, by) for name, cells in errors.items()}, names=["model"]).reset_index(0)


def _legend(figure: Figure, axis: Any, count: int) -> None:
    if count > 1:
        figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=min(count, 4), frameon=False)


def scores_by_age_and_year(errors: Mapping[str, pd.DataFrame]) -> Figure:
    """Errors and coverage, from each model's `cell_errors`."""
    tables = {by: _scores(errors, by) for by in ("age", "year")}
    places = [(measure, by) for measure in _MEASURES for by in tables if measure in tables[by]]
    figure, axes = panels(len(places), "", "", columns=2)
    figure.set_figwidth(10)
    for (measure, by), axis in zip(places, axes, strict=True):
        draw_curves(axis, tables[by], by, measure, "model")
        axis.set(
            xlabel=by, ylabel=_MEASURES[measure].replace(" percentage", "\npercentage").replace(" inside", "\ninside")
        )
        axis.set_ylim(0, 1.02 if measure == "picp" else None)
    _legend(figure, axes[0], len(errors))
    return figure


def scores_by_population(errors: Mapping[str, pd.DataFrame]) -> Figure:
    table = _scores(errors, "population")
    measures = [measure for measure in _MEASURES if measure in table]
    names = list(table.groupby("population")[measures[0]].mean().sort_values().index)
    figure, axes = rows_of_names(names, [_MEASURES[measure] for measure in measures])
    for number, (model, own) in enumerate(table.groupby("model", sort=False)):
        for measure, axis in zip(measures, axes, strict=True):
            axis.plot(
                own[measure], own["population"].map(names.index), linestyle="", label=literal(model), **_mark(number)
            )
            axis.grid(axis="y", color="#eeeeee")
    _legend(figure, axes[0], len(errors))
    return figure


def valuations(table: pd.DataFrame) -> Figure:
    """Values with their intervals by population, from `value_table`s that a model column tells apart."""
    names, models = list(table["population"].unique()), list(table.groupby("model", sort=False))
    figure, (axis,) = rows_of_names(names, ["value, with its prediction interval"])
    figure.set_figheight(1.5 + len(names) * max(0.17, 0.075 * len(models)))
    for number, (model, own) in enumerate(models):
        rows = own["population"].map(names.index) + 0.8 * ((number + 0.5) / len(models) - 0.5)
        axis.plot(own["value"], rows, linestyle="", label=literal(model), **_mark(number))
        if "lower" in own:
            axis.hlines(rows, own["lower"], own["upper"], color=_mark(number)["color"], linewidth=1)
    _legend(figure, axis, len(models))
    return figure


def _mark(number: int) -> dict[str, Any]:
    return {
        "color": COLOURS[number % len(COLOURS)],
        "marker": _MARKERS[(number + number // len(COLOURS)) % len(_MARKERS)],
        "markersize": 4,
    }
