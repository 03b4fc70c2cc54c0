"""Plots that compare models: errors, coverage and values."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mortorch._utils.arguments import checked
from mortorch.errors import MortorchError
from mortorch.evaluation.ranking.notes import FAIR_COVERAGE
from mortorch.evaluation.scores.proper import pit_histogram
from mortorch.report.plot_data import coverage_of, marker_of, scores_by, with_pit
from mortorch.report.plots.style import COLOURS, draw_curve, draw_curves, literal, panels, rows_of_names

_LABELS = {
    "mdape": "median absolute\npercentage error",
    "log_mae": "mean absolute error\nof the log rate",
    "crps": "CRPS of the log rate",
    "picp": "share of rates\ninside the interval",
    FAIR_COVERAGE: "share of deaths\ninside their 95% range",
}
_MARKERS = "osD^vP*X"


def _legend(figure: Figure, axis: Any, count: int) -> None:
    if count > 1:
        figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=min(count, 4), frameon=False)


@checked()
def scores_by_age_and_year(errors: Mapping[Any, pd.DataFrame]) -> Figure:
    """Errors and coverage, by age and by year.

    Args:
        errors: Each model's `cell_errors`, by its name.
    """
    tables = {by: scores_by(errors, by) for by in ("age", "year")}
    coverage = coverage_of(errors)
    places = [(measure, by) for measure in ("mdape", coverage) for by in tables if measure in tables[by]]
    figure, axes = panels(len(places), "", "", columns=2)
    figure.set_figwidth(10)
    for (measure, by), axis in zip(places, axes, strict=True):
        draw_curves(axis, tables[by], by, measure, "model")
        axis.set(xlabel=by, ylabel=_LABELS[measure], ylim=(0, 1.02 if measure == coverage else None))
    _legend(figure, axes[0], len(errors))
    return figure


@checked()
def scores_by_population(errors: Mapping[Any, pd.DataFrame]) -> Figure:
    """Errors and coverage, with a row for each population.

    Args:
        errors: Each model's `cell_errors`, by its name.
    """
    table = scores_by(errors, "population")
    measures = [measure for measure in ("mdape", coverage_of(errors)) if measure in table]
    names = list(table.groupby("population")[measures[0]].mean().sort_values().index)
    figure, axes = rows_of_names(names, [_LABELS[measure].replace("\n", " ") for measure in measures])
    for number, (model, of_model) in enumerate(table.groupby("model", sort=False)):
        for measure, axis in zip(measures, axes, strict=True):
            axis.plot(
                of_model[measure],
                of_model["population"].map(names.index),
                linestyle="",
                label=literal(model),
                **_mark(number),
            )
            axis.grid(axis="y", color="#eeeeee")
    _legend(figure, axes[0], len(errors))
    return figure


@checked()
def scores_by_lead(errors: Mapping[Any, pd.DataFrame]) -> Figure:
    """How errors grow, and whether coverage holds, with the distance from the origin.

    Args:
        errors: Each model's `cell_errors`, by its name.
    """
    table, coverage = scores_by(errors, "lead"), coverage_of(errors)
    measures = [measure for measure in ("log_mae", "crps", coverage) if measure in table]
    figure, axes = panels(len(measures), "lead", "", height=3.0)
    for measure, axis in zip(measures, axes, strict=True):
        draw_curves(axis, table, "lead", measure, "model")
        axis.set(ylabel=_LABELS[measure], ylim=(0, 1.02 if measure == coverage else None))
    _legend(figure, axes[0], len(errors))
    return figure


@checked()
def pit_histograms(errors: Mapping[Any, pd.DataFrame]) -> Figure:
    """Where the observed deaths fell in each model's distribution. A calibrated forecast gives level bars.

    Args:
        errors: Each model's `cell_errors`, by its name.
    """
    if not (errors := with_pit(errors)):
        raise MortorchError("a PIT histogram needs the column pit, which only forecasts with intervals give")
    figure, axes = panels(len(errors), "PIT", "share of cells", columns=4 if len(errors) > 3 else 3, sharey=True)
    for (name, cells), axis in zip(errors.items(), axes, strict=True):
        shares = pit_histogram(cells)["share"]
        width = 1 / len(shares)
        axis.bar([width * place for place in range(len(shares))], shares, width, align="edge", color=COLOURS[0], ec="w")
        axis.axhline(width, color="black", linewidth=0.8, linestyle="--")
        axis.set_title(literal(name), fontsize=10)
    figure.set_figwidth(min(figure.get_figwidth(), 10))
    figure.supxlabel("Dashed: calibrated. U shape: too narrow. High on the left: rates forecast too high.", fontsize=9)
    return figure


@checked()
def valuations(table: pd.DataFrame) -> Figure:
    """Values with their intervals by population.

    Values at several ages, as of `ByAge`, are curves over age, with a panel for each population.

    Args:
        table: The rows of `value_table`s, which a column model tells apart.
    """
    if "age" in table and table.groupby(["model", "population"])["age"].nunique().max() > 1:
        return _values_by_age(table)
    names, models = list(table["population"].unique()), list(table.groupby("model", sort=False))
    figure, (axis,) = rows_of_names(names, ["value, with its prediction interval"])
    figure.set_figheight(1.5 + len(names) * max(0.17, 0.075 * len(models)))
    for number, (model, of_model) in enumerate(models):
        rows = of_model["population"].map(names.index) + 0.8 * ((number + 0.5) / len(models) - 0.5)
        axis.plot(of_model["value"], rows, linestyle="", label=literal(model), **_mark(number))
        if "lower" in of_model:
            axis.hlines(rows, of_model["lower"], of_model["upper"], color=_mark(number)["color"], linewidth=1)
    _legend(figure, axis, len(models))
    return figure


def _values_by_age(table: pd.DataFrame) -> Figure:
    names, models = list(table["population"].unique()), list(table["model"].unique())
    figure, axes = panels(len(names), "age", "value", sharey=True)
    for name, axis in zip(names, axes, strict=True):
        for number, model in enumerate(models):  # even without rows, so that the first panel gives the whole legend
            of_model = table[(table["population"] == name) & (table["model"] == model)]
            draw_curve(axis, of_model.sort_values("age"), "age", "value", model, number)
        axis.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axis.set_title(literal(name), fontsize=10)
    if any(axis.collections for axis in axes):
        figure.supxlabel("Bands: prediction intervals", fontsize=9)
    _legend(figure, axes[0], len(models))
    return figure


def _mark(number: int) -> dict[str, Any]:
    return {
        "color": COLOURS[number % len(COLOURS)],
        "marker": marker_of(number, _MARKERS),
        "markersize": 4,
    }
