"""The report of one run."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from mortorch import report
from mortorch.data import MortalityData
from mortorch.errors import listing
from mortorch.forecast import Forecast
from mortorch.forecast.checks import summaries
from mortorch.report import headlines
from mortorch.report.checks import FAILED_CHECKS, checks_table
from mortorch.report.headlines import SCORED_PARTS
from mortorch.report.labels import label_of
from mortorch.report.pages import charts
from mortorch.report.pages.explanation_charts import explanation_sections
from mortorch.report.pages.page import Section, render
from mortorch.report.pages.panels import run_explorer
from mortorch.report.pages.score_charts import score_sections
from mortorch.report.pages.update_sections import update_sections
from mortorch.report.plot_data import loss_range, variances_by
from mortorch.report.provenance import provenance_rows
from mortorch.training.fitted import Fitted

_NAMED_POPULATIONS = 2
_ABOUT_THE_PANEL = "Choose a population and an age. Point at a line for its values, and drag to zoom."
_TABLES = (
    "search",
    "clusters",
    "weights",
    "calibration",
    "calibration_by_age",
    "dynamics",
    "deviation_dynamics",
    "cohort_dynamics",
    "pairs",
)
_PLOTTED_TABLES = ("memberships", "granger", "shock_probabilities", "sensitivity")


def run_report(
    metrics: Mapping[str, Any],
    fitted: Fitted,
    forecast: Forecast,
    data: MortalityData,
    tables: Mapping[str, pd.DataFrame],
) -> str:
    """`tables` holds the run's results and the fit's own tables."""
    sections = {"Summary": Section(headlines.account(metrics))}
    if forecast.checks:
        sections[FAILED_CHECKS] = Section(checks_table(forecast.checks))
    if len(expectancies := headlines.life_expectancies(metrics)):
        about = (
            f"Period life expectancy: the years left at that year's death rates. {metrics['life_expectancy']['note']}"
        )
        sections["Life expectancy"] = Section(expectancies, about, plain=False)
    sections["The forecast"] = Section(run_explorer(metrics["model"], fitted, forecast, data, tables), _ABOUT_THE_PANEL)
    if len(values := headlines.values(metrics)):
        sections["Values"] = Section(values, metrics["valuation"]["terms"], plain=False)
    if figures := headlines.valuation_figures(metrics):
        sections["Capital and sensitivity"] = Section(figures)
    sections |= update_sections(metrics, tables)
    sections |= {
        title: Section(headlines.scores(metrics[part])) for part, title in SCORED_PARTS.items() if part in metrics
    }
    if "errors" in tables:
        sections |= score_sections({metrics["model"]: tables["errors"]}, forecast.level)
    sections |= explanation_sections(tables)
    sections["Fit"] = Section(_figures_of_fit(metrics))
    sections |= _about_the_fit(fitted, forecast, tables)
    tabulated = summaries(forecast.checks)
    notes = [note for note in metrics["warnings"] if note not in tabulated]
    title = f"Mortality forecast for {listing(forecast.populations, _NAMED_POPULATIONS)}"
    command, provenance = metrics.get("command", ""), provenance_rows(metrics.get("provenance"))
    return render(title, "", sections, notes, metrics["simulated"], data.reading, command, provenance)


def _figures_of_fit(metrics: Mapping[str, Any]) -> dict[str, str]:
    """Without the time, which is in the summary if this run took it. The deviance of a fit is a sum, not a mean."""
    figures = {
        key: figure
        for key, figure in metrics["fit"].items()
        if key != "seconds" and not isinstance(figure, list | dict)
    }
    return headlines.scores({"total_deviance" if key == "deviance" else key: figure for key, figure in figures.items()})


def _about_the_fit(fitted: Fitted, forecast: Forecast, tables: Mapping[str, pd.DataFrame]) -> dict[str, Section]:
    sections = {}
    if forecast.variances:
        means = {by: variances_by(forecast, by) for by in ("age", "year")}
        scale = {"type": "log", "exponentformat": "power"} if means["age"]["variance"].any() else {}
        sections["Sources of variance"] = Section(
            [charts.lines(table, by, "variance", "source", **scale) for by, table in means.items()]
        )
    if "training_loss" in tables:
        sections["Training loss"] = Section(
            [charts.lines(loss_range(tables["training_loss"]), "epoch", "loss")],
            "The median of the ensemble's members, and their range.",
        )
    # Few fits have these tables, and only those wait for matplotlib.
    if "dendrogram" in tables:
        sections["Dendrogram"] = Section(report.dendrogram(tables["dendrogram"], fitted.grid.populations))
    for name in _PLOTTED_TABLES:
        if name in tables:
            sections[label_of(name)] = Section(getattr(report, name)(tables[name]))
    return sections | {label_of(name): Section(tables[name], folded=True) for name in _TABLES if name in tables}
