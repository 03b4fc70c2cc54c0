"""Plots, tables and the HTML report. Each plot is a matplotlib Figure.

The plots load on first use, since a report draws its usual charts in the browser and needs no matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mortorch.report.plots.forecasts import age_profiles, curves, fan_chart, training_loss, variance_split
    from mortorch.report.plots.scores import (
        pit_histograms,
        scores_by_age_and_year,
        scores_by_lead,
        scores_by_population,
        valuations,
    )
    from mortorch.report.plots.shocks import excess_deaths, shock_probabilities
    from mortorch.report.plots.structure import dendrogram, granger, memberships, parameters
    from mortorch.report.plots.surfaces import lexis, residuals, sensitivity

__all__ = [
    "age_profiles",
    "curves",
    "dendrogram",
    "excess_deaths",
    "fan_chart",
    "granger",
    "lexis",
    "memberships",
    "parameters",
    "pit_histograms",
    "residuals",
    "scores_by_age_and_year",
    "scores_by_lead",
    "scores_by_population",
    "sensitivity",
    "shock_probabilities",
    "training_loss",
    "valuations",
    "variance_split",
]
_PLOT_MODULES = ("forecasts", "scores", "shocks", "structure", "surfaces")


def __getattr__(name: str) -> Any:
    if name in __all__:
        modules = (import_module(f"mortorch.report.plots.{module}") for module in _PLOT_MODULES)
        return next(getattr(module, name) for module in modules if hasattr(module, name))
    raise AttributeError(f"module 'mortorch.report' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
