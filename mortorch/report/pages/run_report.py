"""The report of one run."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from mortorch.data import MortalityData
from mortorch.errors import listing
from mortorch.forecast import Forecast
from mortorch.forecast.checks import summaries
from mortorch.report import headlines
from mortorch.report.checks import FAILED_CHECKS, checks_table
from mortorch.report.headlines import SCORED_PARTS
from mortorch.report.pages.explanation_charts import explanation_sections
from mortorch.report.pages.fit_sections import fit_sections
from mortorch.report.pages.page import Section, render
from mortorch.report.pages.panels import run_explorer
from mortorch.report.pages.score_charts import score_sections
from mortorch.report.pages.update_sections import update_sections
from mortorch.report.provenance import provenance_rows
from mortorch.training.fitted import Fitted

_NAMED_POPULATIONS = 2
_ABOUT_THE_PANEL = "Choose a population and an age. Point at a line for its values. With a mouse, drag to zoom."
_ABOUT_CAPITAL = (
    "For the sum of all values. Run-off capital covers all years until the contracts end, and one-year capital what "
    "one more year of data may do to the value. The standard stress is that of Solvency II."
)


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
    panel = run_explorer(metrics["model"], fitted, forecast, data, tables, metrics)
    sections["The forecast"] = Section(panel, _ABOUT_THE_PANEL)
    if len(values := headlines.values(metrics)):
        sections["Values"] = Section(values, metrics["valuation"]["terms"], plain=False)
    if figures := headlines.valuation_figures(metrics):
        amounts = pd.DataFrame(figures.items(), columns=["Figure", "Amount"])
        about = _ABOUT_CAPITAL * ("scr" in metrics["valuation"])
        sections["Capital and sensitivity"] = Section(amounts, about, plain=False)
    sections |= update_sections(metrics, tables)
    sections |= {
        title: Section(headlines.scores(metrics[part]), headlines.about_coverages(metrics[part]))
        for part, title in SCORED_PARTS.items()
        if part in metrics
    }
    if "errors" in tables:
        sections |= score_sections({metrics["model"]: tables["errors"]}, forecast.level)
    sections |= explanation_sections(tables)
    sections["Fit"] = Section(_figures_of_fit(metrics))
    sections |= fit_sections(fitted, forecast, tables)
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
