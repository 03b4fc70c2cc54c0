"""Plots, tables and the HTML report. Each plot is a matplotlib Figure."""

from mortorch.report.forecast_plots import curves, fan_chart, training_loss, variance_split
from mortorch.report.score_plots import (
    pit_histograms,
    scores_by_age_and_year,
    scores_by_lead,
    scores_by_population,
    valuations,
)
from mortorch.report.shock_plots import excess_deaths, shock_probabilities
from mortorch.report.structure_plots import dendrogram, granger, memberships, parameters
from mortorch.report.surface_plots import lexis, residuals, sensitivity

__all__ = [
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
