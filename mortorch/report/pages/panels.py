"""What the interactive panel shows beside the rates: checks, results, life expectancy, residuals and parameters."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortorch.data import MortalityData
from mortorch.forecast import Forecast
from mortorch.report.effects import words_for_effect
from mortorch.report.labels import label_of
from mortorch.report.pages.explorer import Curves, Explorer
from mortorch.report.pages.population_tables import Records, failed_checks, results, scores
from mortorch.report.pages.value_charts import value_curves
from mortorch.report.plot_data import effect_tables
from mortorch.training.fitted import Fitted

_OBSERVED = "observed"  # explorer.js draws a series of this name as dots
_MOST_AGES = 4
_ABOUT_OTHER_PEOPLE = (
    "This forecast is summed or adjusted. The checks, scores, residuals and parameters are about the populations "
    "that the model was fitted to, so they are not in this panel. Failed checks are listed at the top."
)
_ABOUT_STEERING = (
    "The rates, life expectancies and values follow your basis. The checks, scores and projected indices are those "
    "of the model's own forecast."
)
_ABOUT_SCORED_RATES = (
    "The death rates, checks and scores are those of the models' own forecasts. Life expectancies and values follow "
    "your basis; those of sums and adjusted forecasts are in each run's own report."
)


def run_explorer(
    name: str,
    fitted: Fitted,
    forecast: Forecast,
    data: MortalityData,
    tables: Mapping[str, pd.DataFrame],
    metrics: Mapping[str, Any] | None = None,
) -> Explorer:
    """`forecast` is the one that the run writes, and `data` holds the observed years of its populations."""
    records = {name: metrics or {}}
    expectancies = life_expectancy_curves({name: tables["life_expectancy"]} if "life_expectancy" in tables else {})
    rates = tables["forecast"] if "forecast" in tables else forecast.to_frame()
    panel = Explorer({name: rates}, data, forecast.level, expectancies, tables=results(records), grid=forecast.grid)
    if adjustment := records[name].get("adjustment"):
        # A portfolio has its own deaths, but a base table has no observed past.
        return replace(panel, data=data if "factors" in adjustment else None, remark=_ABOUT_OTHER_PEOPLE)
    if any(step.kind == "summed" for step in forecast.transforms):
        return replace(panel, remark=_ABOUT_OTHER_PEOPLE)
    maps = {}
    if (residuals := fitted.residual_surface()) is not None:
        maps["Residuals: red where more died than was fitted"] = fitted.grid, residuals
    return replace(
        panel,
        trailing=_parameter_curves(tables, not_shown={*fitted.grid.populations} - {*forecast.populations}),
        maps=maps,
        tables=[*panel.tables, *scores({name: tables["errors"]} if "errors" in tables else {})],
        checks=failed_checks(records),
        remark=_ABOUT_STEERING * bool(records[name].get("transforms")),
    )


def comparison_explorer(
    errors: Mapping[str, pd.DataFrame],
    data: MortalityData | None,
    level: float | None,
    life_expectancies: Mapping[str, pd.DataFrame],
    records: Records,
    values: pd.DataFrame | None,
) -> Explorer:
    """The charts and scores are those of the runs in `errors`. The other tables have all runs in `records`."""
    order = [*(name for name in errors if name in records), *(name for name in records if name not in errors)]
    records = {name: records[name] for name in order}
    adjusted = {name for name, record in records.items() if record.get("adjustment")}
    charted = [name for name in errors if name not in adjusted]
    curves = life_expectancy_curves({name: life_expectancies[name] for name in charted if name in life_expectancies})
    curves += [] if values is None else value_curves(values, charted)
    own_results = results({name: {} if name in adjusted else record for name, record in records.items()})
    is_changed = bool(adjusted) or any(record.get("transforms") for record in records.values())
    return Explorer(
        errors,
        data,
        level,
        curves,
        tables=[*scores(errors), *own_results],
        checks=failed_checks(records),
        remark=_ABOUT_SCORED_RATES * is_changed,
    )


def life_expectancy_curves(by_model: Mapping[str, pd.DataFrame]) -> list[Curves]:
    """A chart of the period life expectancy at each age. The observed one is taken from the first model's table."""
    if not by_model:
        return []
    table = pd.concat(by_model, names=["name"]).reset_index(0).rename(columns={"population": "owner", "year": "x"})
    is_forecast = table["source"] == "forecast"
    table = table.assign(name=table["name"].where(is_forecast, _OBSERVED))[table["kind"] == "period"]
    table = table.drop_duplicates(["name", "owner", "age", "x"]).sort_values("x", kind="stable")
    by_age = list(table.groupby("age"))
    about = f"The charts show the first {_MOST_AGES} of {len(by_age)} ages." * (len(by_age) > _MOST_AGES)
    return [
        Curves(f"Life expectancy at {age or 'birth'}", "year", at_age, unit="Years", about=about)
        for age, at_age in by_age[:_MOST_AGES]
    ]


def _parameter_curves(tables: Mapping[str, pd.DataFrame], not_shown: set[str]) -> list[Curves]:
    """An index and its projection share a chart, unless the dynamics see the index in another form."""
    indices = tables.get("projected_indices", pd.DataFrame(columns=["index"]))
    projected = {name: rows.rename(columns={"year": "x", "source": "name"}) for name, rows in indices.groupby("index")}
    curves = []

    def add(effect: str, ending: str, along: str, table: pd.DataFrame) -> None:
        unit, about = words_for_effect(effect)
        curves.append(
            Curves(label_of(effect) + ending, along, table[~table["owner"].isin(not_shown)], True, unit, about)
        )

    for effect, table in effect_tables(tables).items():
        owner, along = table.columns[:2]
        series = table.rename(columns={owner: "owner", along: "x"}).assign(name="fitted")
        if (whole := projected.get(effect)) is None:
            add(effect, "", along, series)
            continue
        past = whole.loc[whole["name"] == "fitted", "value"]
        if len(past) == len(series) and np.allclose(past, series["value"]):
            whole = pd.concat([series, whole[whole["name"] != "fitted"]])  # with the bands of a bootstrap
        else:
            add(effect, "", along, series)
        add(effect, " and its projection", along, whole)
    return curves
