"""What the interactive panel shows beside the rates: life expectancy, residuals, parameters and indices."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mortorch.data import MortalityData
from mortorch.forecast import Forecast
from mortorch.report.labels import label_of
from mortorch.report.pages.explorer import Curves, Explorer
from mortorch.report.plot_data import effect_tables
from mortorch.training.fitted import Fitted

_OBSERVED = "observed"  # explorer.js draws a series of this name as dots
_MOST_AGES = 4


def run_explorer(
    name: str, fitted: Fitted, forecast: Forecast, data: MortalityData, tables: Mapping[str, pd.DataFrame]
) -> Explorer:
    maps = {}
    if (residuals := fitted.residual_surface()) is not None:
        maps["Residuals: red where more died than was fitted"] = fitted.grid, residuals
    expectancies = life_expectancy_curves({name: tables["life_expectancy"]} if "life_expectancy" in tables else {})
    rates = tables["forecast"] if "forecast" in tables else forecast.to_frame()
    return Explorer({name: rates}, data, forecast.level, expectancies, _parameter_curves(tables), maps)


def life_expectancy_curves(by_model: Mapping[str, pd.DataFrame]) -> list[Curves]:
    """A chart of the period life expectancy at each age. The observed one is taken from the first model's table."""
    if not by_model:
        return []
    table = pd.concat(by_model, names=["name"]).reset_index(0).rename(columns={"population": "owner", "year": "x"})
    is_forecast = table["source"] == "forecast"
    table = table.assign(name=table["name"].where(is_forecast, _OBSERVED))[table["kind"] == "period"]
    table = table.drop_duplicates(["name", "owner", "age", "x"]).sort_values("x", kind="stable")
    return [
        Curves(f"Life expectancy at {age or 'birth'}, in years", "year", at_age)
        for age, at_age in list(table.groupby("age"))[:_MOST_AGES]
    ]


def _parameter_curves(tables: Mapping[str, pd.DataFrame]) -> list[Curves]:
    """An index and its projection share a chart, unless the dynamics see the index in another form."""
    indices = tables.get("projected_indices", pd.DataFrame(columns=["index"]))
    projected = {name: rows.rename(columns={"year": "x", "source": "name"}) for name, rows in indices.groupby("index")}
    curves = []
    for effect, table in effect_tables(tables).items():
        owner, along = table.columns[:2]
        series, title = table.rename(columns={owner: "owner", along: "x"}).assign(name="fitted"), label_of(effect)
        if (whole := projected.get(effect)) is None:
            curves.append(Curves(title, along, series, beside_others=True))
            continue
        past = whole.loc[whole["name"] == "fitted", "value"]
        if len(past) == len(series) and np.allclose(past, series["value"]):
            whole = pd.concat([series, whole[whole["name"] != "fitted"]])  # with the bands of a bootstrap
        else:
            curves.append(Curves(title, along, series, beside_others=True))
        curves.append(Curves(f"{title} and its projection", along, whole, beside_others=True))
    return curves
