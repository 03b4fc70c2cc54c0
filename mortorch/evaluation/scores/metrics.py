"""Scores of a forecast against what happened (Schnürch 2022, section 2.4.4). Shares are unscaled: 5% is 0.05."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import pandas as pd

from mortorch._utils.arguments import checked
from mortorch.data import Grid, MortalityData
from mortorch.errors import MortorchError, check_choice, warn
from mortorch.evaluation.scores.proper import coverages, proper_scores
from mortorch.forecast import Forecast
from mortorch.forecast.quantile_curve import QuantileCurve

BREAKDOWNS = ("population", "age", "year")
GROUPINGS = (*BREAKDOWNS, "lead", "age_band", "origin")
AGE_BANDS = {"0": 0, "1-14": 1, "15-39": 15, "40-64": 40, "65-84": 65, "85+": 85}


@checked()
def cell_errors(forecast: Forecast, data: MortalityData, intervals: bool = True) -> pd.DataFrame:
    """One row per cell that is both projected and observed. In `log_error`, no deaths count as half a death.

    `crps`, `log_score` and `pit` judge the distribution of the deaths at the cell's real exposure.

    Args:
        forecast: What is scored.
        data: What was observed.
        intervals: Whether to add the bounds and the scores of the distribution. It is much faster without.
    """
    widths = dict(zip(data.ages, data.grid.age_widths, strict=True))
    groups = zip(forecast.ages, forecast.grid.age_widths, strict=True)
    if data.grid.year_step != forecast.grid.year_step or any(widths.get(age, width) != width for age, width in groups):
        raise MortorchError(f"{forecast} and {data} group their ages or years differently")
    # The curve comes first, since bounds from sampled paths can then be read from it.
    curve = forecast.curve if intervals and forecast.has_intervals else None
    predicted = forecast.to_frame() if intervals else forecast.grid.to_frame(forecast.projected, rate=forecast.rate)
    # The position in the flattened grid finds each cell's quantiles after the join.
    cells = with_observations(predicted.assign(position=np.flatnonzero(forecast.projected.cpu().numpy())), data)
    if cells.empty:
        raise MortorchError(f"{forecast} has no cell in common with {data}")
    if forecast.trained_until is not None and cells["year"].min() <= forecast.trained_until:
        warn(f"the model was trained on years up to {forecast.trained_until}, so its scores up to then are in sample")
    cells.insert(3, "lead", (cells["year"] - jump_offs(cells, forecast)) // forecast.grid.year_step)
    position = cells.pop("position").to_numpy(copy=True)
    cells = errors_of(cells, forecast.level)
    if not intervals:
        return cells
    return cells.assign(**proper_scores(cells, curve and _curve_at(curve, forecast.grid, position, data.has_exposure)))


def _curve_at(curve: QuantileCurve, grid: Grid, position: np.ndarray, counted: bool) -> QuantileCurve:
    """The quantiles of the underlying log rates or, if no deaths are counted on top, those that a head has learned."""
    offsets = curve.offsets if counted or curve.observed_offsets is None else curve.observed_offsets
    return QuantileCurve(curve.scores, offsets.expand(-1, *grid.shape).flatten(1)[:, position])


def jump_offs(cells: pd.DataFrame, forecast: Forecast) -> pd.Series:
    """The year from which the forecast projects each row's population."""
    return cells["population"].map(dict(zip(forecast.populations, forecast.jump_off, strict=True)))


def with_observations(predicted: pd.DataFrame, data: MortalityData) -> pd.DataFrame:
    """The rows of a table of rates that were observed, with observed, log_error and any deaths and exposure."""
    counts = {"deaths": data.deaths, "exposure": data.exposure} if data.has_exposure else {}
    cells = predicted.merge(data.grid.to_frame(data.mask, observed=data.rates, log_observed=data.log_rates, **counts))
    cells["log_error"] = np.log(cells["rate"].clip(lower=1e-300)) - cells.pop("log_observed")
    if data.grid.causes:  # for tests, in which the causes of a country count as one
        cells["people"] = cells["population"].map(data.grid.people_of)
    return cells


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


@checked()
def summarise(cells: pd.DataFrame) -> dict[str, float]:
    """The metrics of `cell_errors`. MAPE and MdAPE leave out the cells without deaths, and count them.

    Args:
        cells: A table from `cell_errors` or `backtest`.
    """
    error, relative = cells["error"], cells["relative_error"].dropna()
    mse = (error**2).mean()
    scores = {"bias": error.mean(), "mae": error.abs().mean(), "mse": mse, "rmse": mse**0.5}
    if len(relative):
        scores |= {"mape": relative.mean(), "mdape": relative.median()}
    means = {"deviance": "deviance", "picp": "covered", "mpiw": "width", "interval_score": "interval_score"}
    scores |= {name: cells[column].mean() for name, column in means.items() if column in cells}
    # Tables of older releases lack these columns, and a mean over some of the rows would mislead.
    whole = [name for name in ("crps", "log_score", "log_error", "pit") if name in cells and cells[name].notna().all()]
    scores |= {name: cells[name].mean() for name in ("crps", "log_score") if name in whole}
    if "log_error" in whole:
        scores |= {"log_mae": cells["log_error"].abs().mean(), "log_mse": (cells["log_error"] ** 2).mean()}
    if "pit" in whole:
        scores |= coverages(cells["pit"])
    counts = {"cells": len(cells), "cells_without_deaths": len(cells) - len(relative)}
    return {name: float(value) for name, value in scores.items()} | counts


@checked()
def summarise_by(cells: pd.DataFrame, by: str) -> pd.DataFrame:
    """The metrics of `summarise` for each group of cells.

    Args:
        cells: A table from `cell_errors` or `backtest`.
        by: A column, such as "lead" or a backtest's "origin", or "age_band".
    """
    groups = cells.groupby(group_labels(cells, by), sort=by != "population", observed=True)
    return pd.DataFrame([{by: label, **summarise(part)} for label, part in groups])


def group_labels(cells: pd.DataFrame, by: str) -> pd.Series:
    """Each row's group. An age group belongs to the band of its first age."""
    if by == "age_band" and by not in cells:
        return pd.cut(cells["age"], [*AGE_BANDS.values(), np.inf], right=False, labels=list(AGE_BANDS))
    check_choice("by", by, [*cells.columns, "age_band"])
    return cells[by]


@checked()
def score(forecast: Forecast, data: MortalityData) -> dict[str, float]:
    """The scores of points, such as mdape, of intervals, such as picp, and of distributions, such as crps.

    Args:
        forecast: What is scored.
        data: What was observed.
    """
    return summarise(cell_errors(forecast, data))


@checked()
def score_by(forecast: Forecast, data: MortalityData, by: str) -> pd.DataFrame:
    """The scores of `score` for each group of cells.

    Args:
        forecast: What is scored.
        data: What was observed.
        by: "population", "age", "year", "lead", "age_band" or "origin".
    """
    check_choice("by", by, GROUPINGS)
    cells = cell_errors(forecast, data)
    return summarise_by(cells.assign(origin=jump_offs(cells, forecast)), by)
