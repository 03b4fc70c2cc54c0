"""The sections of a run's report that show what the fit has found, and how its training went."""

from collections.abc import Mapping

import pandas as pd

from mortorch import report
from mortorch.forecast import Forecast
from mortorch.report.labels import label_of, span
from mortorch.report.pages import charts
from mortorch.report.pages.page import Section
from mortorch.report.plot_data import loss_range, membership_weights, variances_by
from mortorch.training.fitted import Fitted

_TABLES = (
    "search clusters weights calibration calibration_by_age dynamics deviation_dynamics cohort_dynamics pairs".split()
)
# By the name of the table and of its plot: the title and the explanation.
_PLOTTED = {
    "granger": (
        "Which populations lead others",
        "How a past change in the index of a column's population moves that of a row's: red the same way, and blue "
        "the other way.",
    ),
    "shock_probabilities": (
        "Shock years",
        "The yearly change of the period index, and the probability that a shock was behind it.",
    ),
    "sensitivity": (
        "Sensitivity",
        "How much the value changes if a cell has 1% more deaths or, right of the dashed line, a forecast rate is 1% "
        "higher. Red raises the value, and blue lowers it.",
    ),
}
_ABOUT_VARIANCE = "How much each source adds to the uncertainty of a forecast log rate, on average by age and by year."
_ABOUT_MEMBERSHIPS = (
    "A population's age effect, which says how fast mortality falls at each age, is a mix of the clusters' age "
    "effects. Its weights in that mix sum to 1. A weight near 1 puts it wholly in one cluster, and similar weights "
    "put it between them."
)
_ABOUT_THE_DENDROGRAM = "Populations that join further left are more alike."


def fit_sections(fitted: Fitted, forecast: Forecast, tables: Mapping[str, pd.DataFrame]) -> dict[str, Section]:
    sections = {}
    if forecast.variances:
        means = {by: variances_by(forecast, by) for by in ("age", "year")}
        scale = {"type": "log", "exponentformat": "power"} if means["age"]["variance"].any() else {}
        drawn = [charts.lines(table, by, "variance", "source", **scale) for by, table in means.items()]
        for chart in drawn:
            chart.layout["showlegend"] = True  # a single source needs its name too
        sections["Sources of variance"] = Section(drawn, _ABOUT_VARIANCE)
    if "training_loss" in tables:
        sections |= _losses(tables["training_loss"], tables.get("validation_loss"))
    if "memberships" in tables:
        sections |= _memberships(tables["memberships"])
    # Few fits have these tables, and only those wait for matplotlib.
    if "dendrogram" in tables:
        figure = report.dendrogram(tables["dendrogram"], fitted.grid.populations)
        sections["Dendrogram"] = Section(figure, _ABOUT_THE_DENDROGRAM)
    for name, (title, about) in _PLOTTED.items():
        if name in tables:
            sections[title] = Section(getattr(report, name)(tables[name]), about)
    return sections | {label_of(name): Section(tables[name], folded=True) for name in _TABLES if name in tables}


def _losses(training: pd.DataFrame, validation: pd.DataFrame | None) -> dict[str, Section]:
    ranges = loss_range(training, validation)
    chart = [charts.lines(ranges, "epoch", "loss", "kind")]
    about = "The median of the ensemble's members, and their range."
    if validation is None or ranges["kind"].nunique() == 1:
        return {"Training loss": Section(chart, f"{about} Nothing was held out, so there is no validation loss.")}
    kept = validation.loc[validation["kept"], "epoch"]
    about += f" The epoch with a member's lowest validation loss: {span(kept.min(), kept.max())}."
    return {"Training and validation loss": Section(chart, about)}


def _memberships(memberships: pd.DataFrame) -> dict[str, Section]:
    weights = membership_weights(memberships).add_prefix("cluster_")
    chart = charts.bars_by_row(weights.reset_index(), "population", list(weights))
    for bars in chart.traces:
        bars |= {"texttemplate": "%{x:.2f}", "textposition": "inside", "insidetextanchor": "middle", "textangle": 0}
    chart.layout.update(
        barmode="relative", xaxis={"title": {"text": "Weight"}}, uniformtext={"mode": "hide", "minsize": 9}
    )
    numbers = weights.map("{:z.3f}".format).reset_index().rename(columns=label_of)
    return {
        "Memberships of the fuzzy clusters": Section([chart], _ABOUT_MEMBERSHIPS),
        "The memberships as numbers": Section(numbers, plain=False),
    }
