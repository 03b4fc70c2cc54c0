"""The sections of a report that chart errors and coverage."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from mortorch.evaluation.ranking.notes import FAIR_COVERAGE
from mortorch.evaluation.scores.proper import pit_histogram
from mortorch.report.pages import charts
from mortorch.report.pages.charts import Chart
from mortorch.report.pages.page import Section
from mortorch.report.plot_data import FAIR_LEVEL, coverage_of, scores_by, with_pit

_ABOUT_COVERAGE = {
    FAIR_COVERAGE: "Coverage is the share of cells whose deaths fell inside their 95% range, which includes chance.",
    "picp": "Coverage is the share of the observed rates that fell inside the interval.",
}
_SCALES: dict[str, dict[str, Any]] = {coverage: {"range": [0, 1.02]} for coverage in _ABOUT_COVERAGE}
_FROM_ZERO = {"rangemode": "tozero"}
_ABOUT_PIT = (
    "Where the observed deaths fell in the forecast's distribution, from below all of it (0) to above all of it (1). "
    "Honest intervals give level bars. A U shape means that they are too narrow, a hump that they are too wide, "
    "and high bars on the left that the rates were forecast too high."
)


def score_sections(errors: Mapping[str, pd.DataFrame], level: float | None) -> dict[str, Section]:
    """From each model's `cell_errors`. `level` is the share of the rates that the intervals are meant to hold."""
    coverage = coverage_of(errors)
    measures, level = ("mdape", coverage), FAIR_LEVEL / 100 if coverage == FAIR_COVERAGE else level
    meant = f" The dashed line is the goal of {level * 100:g}%." if level else ""
    along = [_lines(scores_by(errors, by), by, measures, level) for by in ("age", "year")]
    sections = {
        "Errors and coverage by age and year": Section(
            [chart for pair in zip(*along, strict=True) for chart in pair],
            _ABOUT_COVERAGE[coverage] + meant,
        ),
        "Errors and coverage by population": Section(_by_population(errors, measures, level)),
    }
    if with_leads := {name: cells for name, cells in errors.items() if "lead" in cells}:
        by_lead = _lines(scores_by(with_leads, "lead"), "lead", ("log_mae", "crps", coverage), level)
        sections["Scores by years ahead"] = Section(
            by_lead, "The CRPS judges the whole distribution of a log rate, not only its centre. Lower is better."
        )
    if judged := with_pit(errors):
        histograms = [_pit_chart(name, cells) for name, cells in judged.items()]
        sections["Calibration: PIT histograms"] = Section(histograms, _ABOUT_PIT)
    return sections


def _lines(table: pd.DataFrame, by: str, measures: tuple[str, ...], level: float | None) -> list[Chart]:
    return [
        _marked(charts.lines(table, by, measure, "model", **_SCALES.get(measure, _FROM_ZERO)), "y", measure, level)
        for measure in measures
        if measure in table
    ]


def _by_population(errors: Mapping[str, pd.DataFrame], measures: tuple[str, ...], level: float | None) -> list[Chart]:
    table = scores_by(errors, "population")
    rows = list(table.groupby("population")[measures[0]].mean().sort_values().index)
    return [
        _marked(charts.dots_by_row(table, rows, measure, "model"), "x", measure, level)
        for measure in measures
        if measure in table
    ]


def _marked(chart: Chart, axis: str, measure: str, level: float | None) -> Chart:
    return chart.with_reference(axis, level) if level and measure in _ABOUT_COVERAGE else chart


def _pit_chart(name: str, cells: pd.DataFrame) -> Chart:
    shares = pit_histogram(cells)["share"]
    return charts.histogram(shares, name, "Place in the distribution (PIT)").with_reference("y", 1 / len(shares))
