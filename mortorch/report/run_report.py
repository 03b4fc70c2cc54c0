"""The reports of one run and of a comparison."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from mortorch.checks import summaries
from mortorch.data import MortalityData, Reading
from mortorch.evaluation.export import without_empty_columns
from mortorch.evaluation.seeds import members_of
from mortorch.forecast import Forecast
from mortorch.report import forecast_plots, score_plots, shock_plots, structure_plots, surface_plots
from mortorch.report.checks import checks_table
from mortorch.report.page import render
from mortorch.training.factor.fitted import FittedFactorModel
from mortorch.training.fitted import Fitted

_FAILED_CHECKS = "Failed plausibility checks"
_MOST_PLOTTED = 8
_FIGURES = ("fit", "validation", "backtest", "cross_validation", "test", "valuation")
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


def _title(name: str) -> str:
    return name.replace("_", " ").capitalize()


def run_report(
    metrics: Mapping[str, Any],
    fitted: Fitted,
    forecast: Forecast,
    data: MortalityData,
    tables: Mapping[str, pd.DataFrame],
) -> str:
    """`tables` holds the run's results and the fit's own tables."""
    sections: dict[str, Figure | pd.DataFrame] = {}
    if forecast.checks:
        sections[_FAILED_CHECKS] = checks_table(forecast.checks)
    for part in _FIGURES:
        if part in metrics:
            sections[_title(part)] = pd.DataFrame(
                [{key: own for key, own in metrics[part].items() if not isinstance(own, list)}]
            )
    shown = "" if len(forecast.populations) <= 6 else f" (6 of {len(forecast.populations)} populations)"
    sections[f"Forecast{shown}"] = forecast_plots.fan_chart(forecast, data)
    sections[f"Lexis surface{shown}"] = surface_plots.lexis(data, forecast)
    if "errors" in tables:
        sections |= _score_sections({metrics["model"]: tables["errors"]})
    if forecast.variances:
        sections["Sources of variance"] = forecast_plots.variance_split(forecast)
    if structure_plots.effect_tables(tables):
        sections["Parameters"] = structure_plots.parameters(tables)
    if isinstance(fitted, FittedFactorModel):
        sections["Residuals"] = surface_plots.residuals(fitted)
    plots = {
        "memberships": structure_plots.memberships,
        "dendrogram": lambda table: structure_plots.dendrogram(table, fitted.grid.populations),
        "granger": structure_plots.granger,
        "shock_probabilities": shock_plots.shock_probabilities,
        "training_loss": forecast_plots.training_loss,
        "sensitivity": surface_plots.sensitivity,
    }
    sections |= {_title(name): plot(tables[name]) for name, plot in plots.items() if name in tables}
    if "valuation" in tables:
        sections["Values"] = score_plots.valuations(tables["valuation"].assign(model=metrics["model"]))
    sections |= {_title(name): tables[name] for name in _TABLES if name in tables}
    tabulated = summaries(forecast.checks)
    notes = [note for note in metrics["warnings"] if note not in tabulated]
    return render(f"mortorch: {metrics['model']}", metrics["data"], sections, notes, metrics["simulated"], data.reading)


def comparison_report(
    tables: Mapping[str, pd.DataFrame],
    errors: Mapping[str, pd.DataFrame],
    notes: list[str],
    simulated: bool,
    reading: Reading | None = None,
    groups: Mapping[str, str] | None = None,
    more: Mapping[str, pd.DataFrame] | None = None,
) -> str:
    """The plots show the eight best models and, of runs that `groups` joins in one row, the first."""
    board, members = tables["leaderboard"], members_of(list(errors), groups)
    best = [members[row][0] for row in board["model"].unique() if row in members][:_MOST_PLOTTED]
    sections = {"Leaderboard": without_empty_columns(board), **(more or {})}
    if "checks" in tables:
        sections[_FAILED_CHECKS] = tables["checks"]
    subtitle = list(board.attrs.get("notes", ()))
    if best:
        sections |= _score_sections({name: errors[name] for name in best})
        cells = errors[best[0]]
        subtitle.insert(
            0,
            f"{cells['population'].nunique()} populations, ages {cells['age'].min()} to {cells['age'].max()}, "
            f"years {cells['year'].min()} to {cells['year'].max()}.",
        )
    if "valuations" in tables:
        sections["Values by model"] = score_plots.valuations(tables["valuations"])
    if "dm_p" in sections["Leaderboard"]:
        subtitle.append("A small dm_p says that the first model has lower squared errors of log rates.")
    return render("mortorch: comparison", " ".join(subtitle), sections, notes, simulated, reading)


def _score_sections(errors: Mapping[str, pd.DataFrame]) -> dict[str, Figure]:
    sections = {
        "Errors and coverage by age and year": score_plots.scores_by_age_and_year(errors),
        "Errors and coverage by population": score_plots.scores_by_population(errors),
    }
    if with_leads := {name: cells for name, cells in errors.items() if "lead" in cells}:
        sections["Scores by lead"] = score_plots.scores_by_lead(with_leads)
    if score_plots.with_pit(errors):
        sections["Calibration: PIT histograms"] = score_plots.pit_histograms(errors)
    return sections
