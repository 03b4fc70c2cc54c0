"""The death probabilities, improvements and life expectancies that every run writes."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from omegaconf import DictConfig

from mortorch.actuarial.export.workbook import generational_horizon, write_workbook
from mortorch.actuarial.tables.expectancy_table import expectancy_ages, life_expectancy_table
from mortorch.actuarial.tables.probabilities import improvement_table, qx_table
from mortorch.actuarial.update.result import Update
from mortorch.cli.config.settings import plain
from mortorch.cli.outputs.folder import RunFolder
from mortorch.cli.outputs.run_forecast import RunForecast
from mortorch.data import Grid
from mortorch.errors import MortorchError, warn
from mortorch.forecast import Forecast
from mortorch.forecast.checks import unchecked
from mortorch.report import headlines
from mortorch.report.provenance import provenance_rows

WORKBOOK = "tables.xlsx"


def check_life_expectancy(config: DictConfig, grid: Grid) -> None:
    """Before the fit, so that a mistake in these settings costs no training."""
    expectancy_ages(grid, plain(config.life_expectancy.ages))


def life_tables_of(config: DictConfig, outlook: RunForecast) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """The entry `life_expectancy` of metrics.json, and the tables."""
    ages, paths = plain(config.life_expectancy.ages), config.life_expectancy.paths
    forecast, whole_lives = outlook.steer(outlook.forecast), outlook.for_whole_lives(outlook.forecast)
    expectancies = life_expectancy_table(
        whole_lives, outlook.past, ages, paths, outlook.close, progress=config.trainer.progress
    )
    tables = {"qx": qx_table(forecast), "life_expectancy": expectancies, "improvement": improvement_table(forecast)}
    return expectancies.attrs | {"values": _now_and_at_horizon(expectancies, forecast)}, tables


def _now_and_at_horizon(expectancies: pd.DataFrame, forecast: Forecast) -> list[dict[str, Any]]:
    """Period values. "Now" is the last observed year up to the jump-off that has one, and None if there is none."""
    periods = expectancies[expectancies["kind"] == "period"]
    jump_off = periods["population"].map(dict(zip(forecast.populations, forecast.jump_off, strict=True)))
    keys = ["population", "age"]
    now = periods[periods["year"] <= jump_off].drop_duplicates(keys, keep="last")
    horizon = periods[periods["source"] == "forecast"].drop_duplicates(keys, keep="last").set_index(keys)
    horizon = horizon[["year", "value", "lower", "upper"]].add_prefix("horizon_").reset_index()
    both = now[[*keys, "year", "value"]].merge(horizon, "right", keys).astype({"year": "Int64"})
    records: list[dict[str, Any]] = both.astype(object).where(both.notna(), None).to_dict("records")
    return records


def write_run_workbook(
    config: DictConfig,
    folder: RunFolder,
    metrics: Mapping[str, Any],
    outlook: RunForecast,
    valuation: pd.DataFrame | None,
    update: Update | None = None,
) -> None:
    forecast, about = _long_enough(outlook), headlines.account(metrics)
    if forecast is not outlook.forecast:
        about["Forecast"] += f". For these tables it is continued to {forecast.grid.year_labels[-1]}, without checks."
    about["Valuation"] = metrics.get("valuation", {}).get("terms", "None; valuation=pension adds annuities by age.")
    about |= headlines.valuation_figures(metrics)
    if metrics["command"]:
        about["Command"] = metrics["command"]
    about |= provenance_rows(metrics.get("provenance"))
    about |= {f"Warning {number}": text for number, text in enumerate(metrics["warnings"], 1)}
    ages, paths = plain(config.life_expectancy.ages), metrics["life_expectancy"]["paths"] or None
    write_workbook(
        folder.file(WORKBOOK),
        outlook.for_whole_lives(forecast),
        outlook.past,
        valuation,
        about,
        update=update,
        ages=ages,
        paths=paths,
        close=outlook.close,
        progress=config.trainer.progress,
    )


def _long_enough(outlook: RunForecast) -> Forecast:
    """A forecast as long as the generational table needs, if the model can go that far."""
    forecast = outlook.forecast
    missing = generational_horizon(forecast.grid, outlook.close) - int(forecast.projected[:, 0].sum(1).min())
    try:
        with unchecked():
            return outlook.longer_by(missing) if missing > 0 else forecast
    except MortorchError as error:
        warn(f"the workbook ends with the run's forecast, since a longer one fails: {error}")
        return forecast
