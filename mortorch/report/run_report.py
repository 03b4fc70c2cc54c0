"""The reports of one run and of a comparison."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from mortorch.checks import summaries
from mortorch.data import MortalityData, Reading
from mortorch.forecast import Forecast
from mortorch.report import forecast_plots, score_plots, shock_plots, structure_plots, surface_plots
from mortorch.report.checks import checks_table
from mortorch.report.page import render
from mortorch.training.factor.fitted import FittedFactorModel
from mortorch.training.fitted import Fitted

_FAILED_CHECKS = "Failed plausibility checks"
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
) -> str:
    """The plots show the eight best models."""
    best = {name: errors[name] for name in tables["leaderboard"]["model"].unique() if name in errors}
    sections = {"Leaderboard": tables["leaderboard"]}
    if "checks" in tables:
        sections[_FAILED_CHECKS] = tables["checks"]
    sections |= _score_sections(dict(list(best.items())[:8]))
    if "valuations" in tables:
        sections["Values by model"] = score_plots.valuations(tables["valuations"])
    cells = next(iter(errors.values()))
    subtitle = (
        f"{cells['population'].nunique()} populations, ages {cells['age'].min()} to {cells['age'].max()}, years "
        f"{cells['year'].min()} to {cells['year'].max()}. A small dm_p says that the first model's squared errors "
        "of log rates are significantly lower than that row's."
    )
    return render("mortorch: comparison", subtitle, sections, notes, simulated, reading)


def _score_sections(errors: Mapping[str, pd.DataFrame]) -> dict[str, Figure]:
    return {
        "Errors and coverage by age and year": score_plots.scores_by_age_and_year(errors),
        "Errors and coverage by population": score_plots.scores_by_population(errors),
    }
