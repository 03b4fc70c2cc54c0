"""The report of one run."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from mortorch.data import MortalityData
from mortorch.forecast import Forecast
from mortorch.report.forecast_plots import fan_chart
from mortorch.report.page import render
from mortorch.training.fitted import Fitted


def run_report(
    metrics: Mapping[str, Any],
    fitted: Fitted,
    forecast: Forecast,
    data: MortalityData,
    tables: Mapping[str, pd.DataFrame],
) -> str:
    sections = {part.capitalize(): pd.DataFrame([metrics[part]]) for part in ("fit", "test") if part in metrics}
    sections["Forecast"] = fan_chart(forecast, data)
    return render(f"mortorch: {metrics['model']}", metrics["data"], sections, metrics["warnings"], metrics["simulated"])


def comparison_report(
    tables: Mapping[str, pd.DataFrame], errors: Mapping[str, pd.DataFrame], notes: list[str], simulated: bool
) -> str:
    return render("mortorch: comparison", ", ".join(errors), {"Leaderboard": tables["leaderboard"]}, notes, simulated)
