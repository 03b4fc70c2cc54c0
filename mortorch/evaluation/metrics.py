"""Scores of a forecast against what happened (thesis 2.4.4). Shares are unscaled: 5% is 0.05."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import pandas as pd

from mortorch.data import MortalityData
from mortorch.errors import MortorchError, check_choice, warn
from mortorch.forecast import Forecast

BREAKDOWNS = ("population", "age", "year")


def cell_errors(forecast: Forecast, data: MortalityData, intervals: bool = True) -> pd.DataFrame:
    """One row per cell that is both projected and observed. In `log_error`, no deaths count as half a death."""
    widths = dict(zip(data.ages, data.grid.age_widths, strict=True))
    own = zip(forecast.ages, forecast.grid.age_widths, strict=True)
    if data.grid.year_step != forecast.grid.year_step or any(widths.get(age, width) != width for age, width in own):
        raise MortorchError(f"{forecast} and {data} group their ages or years differently")
    predicted = forecast.to_frame() if intervals else forecast.grid.to_frame(forecast.projected, rate=forecast.rate)
    counts = {"deaths": data.deaths, "exposure": data.exposure} if data.has_exposure else {}
    cells = predicted.merge(data.grid.to_frame(data.mask, observed=data.rates, log_observed=data.log_rates, **counts))
    if cells.empty:
        raise MortorchError(f"{forecast} has no cell in common with {data}")
    if forecast.trained_until is not None and cells["year"].min() <= forecast.trained_until:
        warn(f"the model was trained on years up to {forecast.trained_until}, so its scores up to then are in sample")
    jump_off = cells["population"].map(dict(zip(forecast.populations, forecast.jump_off, strict=True)))
    cells["log_error"] = np.log(cells["rate"].clip(lower=1e-300)) - cells.pop("log_observed")
    cells.insert(3, "lead", (cells["year"] - jump_off) // forecast.grid.year_step)
    return errors_of(cells, forecast.level)


def errors_of(cells: pd.DataFrame, level: float = 0.95) -> pd.DataFrame:
    """Adds the errors to a table of rate and observed and, optionally, deaths, exposure, lower and upper."""
    rate, observed = cells["rate"], cells["observed"]
    cells["error"] = rate - observed
    cells["relative_error"] = cells["error"].abs() / observed.where(observed > 0)
    if "exposure" in cells:
        ratio = (observed / rate.clip(lower=1e-300)).where(observed > 0, 1)
        cells["deviance"] = 2 * (cells["deaths"] * np.log(ratio) + cells["exposure"] * cells["error"])
    if "lower" in cells:
        miss = (cells["lower"] - observed).clip(lower=0) + (observed - cells["upper"]).clip(lower=0)
        cells["covered"], cells["width"] = miss == 0, cells["upper"] - cells["lower"]
        cells["interval_score"] = cells["width"] + 2 / (1 - level) * miss
    return cells


def on_common_cells(tables: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
    """Tables of `cell_errors`, cut to the cells that all of them have."""
    keys = [key for key in ("population", "age", "year", "origin") if any(key in table for table in tables)]
    if not all(key in table for key in keys for table in tables):
        raise MortorchError("backtests cannot be compared with single forecasts")
    common = reduce(pd.merge, (table[keys] for table in tables))
    if common.empty:
        raise MortorchError("the forecasts have no scored cell in common")
    return [common.merge(table) for table in tables]


def summarise(cells: pd.DataFrame) -> dict[str, float]:
    """The metrics of `cell_errors`. MAPE and MdAPE leave out the cells without deaths, and count them."""
    error, relative = cells["error"], cells["relative_error"].dropna()
    mse = (error**2).mean()
    scores = {"bias": error.mean(), "mae": error.abs().mean(), "mse": mse, "rmse": mse**0.5}
    if len(relative):
        scores |= {"mape": relative.mean(), "mdape": relative.median()}
    means = {"deviance": "deviance", "picp": "covered", "mpiw": "width", "interval_score": "interval_score"}
    scores |= {name: cells[column].mean() for name, column in means.items() if column in cells}
    counts = {"cells": len(cells), "cells_without_deaths": len(cells) - len(relative)}
    return {name: float(value) for name, value in scores.items()} | counts


def summarise_by(cells: pd.DataFrame, by: str) -> pd.DataFrame:
    return pd.DataFrame([{by: label, **summarise(part)} for label, part in cells.groupby(by, sort=by != "population")])


def score(forecast: Forecast, data: MortalityData) -> dict[str, float]:
    """bias, mae, mse, rmse, mape, mdape, deviance, picp, mpiw and interval_score."""
    return summarise(cell_errors(forecast, data))


def score_by(forecast: Forecast, data: MortalityData, by: str) -> pd.DataFrame:
    """The scores for each population, age or year."""
    check_choice("by", by, BREAKDOWNS)
    return summarise_by(cell_errors(forecast, data), by)
