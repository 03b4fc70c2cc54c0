"""The values of several models in a comparison's report: a table of all, and charts that stay small."""

import pandas as pd

from mortorch.report.headlines import amounts
from mortorch.report.pages import charts
from mortorch.report.pages.explorer import Curves
from mortorch.report.pages.page import Section

_TALLEST_CHART = 700  # pixels; a chart that needs scrolling loses its axis


def value_curves(values: pd.DataFrame, runs: list[str]) -> list[Curves]:
    """For the panel: the chosen population's values over age, if there are several ages."""
    if not _has_ages(values):
        return []
    table = _of_runs(values, runs).rename(columns={"population": "owner", "model": "name", "age": "x"})
    return [Curves("Value by age", "age", table, unit="Value")]


def value_sections(values: pd.DataFrame, runs: list[str]) -> dict[str, Section]:
    """`runs` are in the order of the other charts, so that a model keeps its colour."""
    terms, table = values.attrs.get("terms", ""), _of_runs(values, [*runs, *values["model"]])
    numbers = Section(_side_by_side(table), "Each model's value, with its interval in brackets.", plain=False)
    if not _has_ages(table):
        chart = charts.dots_by_row(table, table["population"].unique(), "value", "model")
        if chart.layout["height"] <= _TALLEST_CHART:
            return {"Values by model": Section([chart], terms), "The values as numbers": numbers}
    return {"Values by model": Section(numbers.content, f"{terms} {numbers.explanation}", plain=False)}


def _has_ages(values: pd.DataFrame) -> bool:
    return "age" in values and values["age"].nunique() > 1


def _of_runs(values: pd.DataFrame, runs: list[str]) -> pd.DataFrame:
    places = {run: place for place, run in enumerate(dict.fromkeys(runs))}
    table = values[values["model"].isin(places)]
    return table.sort_values("model", key=lambda models: models.map(places), kind="stable")


def _side_by_side(values: pd.DataFrame) -> pd.DataFrame:
    """A row for each population, and for each age if there are several, and a column for each model."""
    text = amounts(values["value"])

    def cell(row: pd.Series) -> str:
        has_interval = pd.notna(row.get("lower"))
        return text(row["value"]) + (f" ({text(row['lower'])} to {text(row['upper'])})" if has_interval else "")

    keys = ["population", *["age"] * _has_ages(values)]
    cells = values.assign(text=values.apply(cell, axis="columns"))
    table = cells.pivot_table("text", keys, "model", aggfunc="; ".join, fill_value="", sort=False)
    return table.rename_axis([key.capitalize() for key in keys]).rename_axis(columns=None).reset_index()
