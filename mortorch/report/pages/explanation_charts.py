"""The sections of a report that show what drives a network's forecast, and what its ensemble's size is worth."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from mortorch.report.pages import charts
from mortorch.report.pages.page import Section

_MOST_POPULATIONS = 30
_MEASURES = ("mdape", "log_mae")


def explanation_sections(tables: Mapping[str, pd.DataFrame]) -> dict[str, Section]:
    """From the tables of `explain=true`, as far as the run has them."""
    sections = {}
    if "attribution_summary" in tables:
        summary = tables["attribution_summary"].iloc[0]
        sections["Which ages and years drive the forecast"] = Section(
            [charts.heat_map(tables["attribution_by_cell"], "year", "age", "attribution")],
            f"The forecast puts {summary['target']} at {summary['at_data']:.4g}. From {summary['baseline']}, it would "
            f"be {summary['at_baseline']:.4g}. The map divides the difference of {summary['change']:.3g} among the "
            "observed ages and years, summed over populations: red cells raise the forecast, and blue ones lower it. "
            f"The network's weights are held fixed, and {abs(summary['gap']):.1g} of the difference is left over.",
        )
        populations = tables["attribution_by_population"]
        largest = populations.nlargest(_MOST_POPULATIONS, "absolute")
        sections["Which populations drive the forecast"] = Section(
            [charts.bars_by_row(largest, "population", ["attribution", "absolute"])],
            "What each population's observed rates add to that difference. The sum without signs also counts "
            "cells that cancel each other."
            + f" These are the largest {len(largest)} of {len(populations)}."
            * (len(largest) < len(populations)),
        )
    if (sizes := tables.get("scores_by_ensemble_size")) is not None:
        curves = [charts.lines(sizes, "members", measure) for measure in _MEASURES if measure in sizes]
        log_axis = {"type": "log", "tickvals": sizes["members"].tolist()}
        sections["Scores by ensemble size"] = Section(
            [replace(curve, layout=curve.layout | {"xaxis": curve.layout["xaxis"] | log_axis}) for curve in curves],
            "The error in the scored years of an ensemble of so many members, averaged over subsets of them. "
            "Where the curve is flat, more members do not help.",
        )
    return sections
