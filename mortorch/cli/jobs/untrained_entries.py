"""Scores the entries of `compare` that have no run of their own, and writes their folders."""

from typing import Any

import pandas as pd
from omegaconf import DictConfig

from mortorch.cli.config.idle_settings import idle_for_model
from mortorch.cli.config.settings import data_of, options_of
from mortorch.cli.jobs.predictor import split_for
from mortorch.cli.jobs.scoring import results_of
from mortorch.cli.messages import noted_warnings
from mortorch.cli.outputs.folder import RunFolder
from mortorch.evaluation.outside import OutsideForecast
from mortorch.evaluation.ready_made import backtest_unchanged, outside_errors, saw_scored_years
from mortorch.evaluation.splitting import Split
from mortorch.training.idle_settings import warn_of_idle
from mortorch.training.storage.shipped_weights import is_shipped, read_pretrained


def run_outside(config: DictConfig, folder: RunFolder, label: str, outside: OutsideForecast, split: Split) -> None:
    with noted_warnings() as notes:
        cells = outside_errors(outside, split, config.intervals.level)
        _write(config, folder, cells, split, {"model": label, "outside": True, "warnings": notes})


def is_pretrained_backtest(config: DictConfig) -> bool:
    data = config.data
    only_origins = bool(data.origins) and not (data.test_years or data.validation_years)
    return only_origins and is_shipped(config.checkpoint) and not (config.fine_tune or config.grow)


def run_pretrained_backtest(config: DictConfig, folder: RunFolder, label: str) -> None:
    with noted_warnings() as notes:
        idle = {key: reason for key, reason in idle_for_model(config).items() if key != "data.origins"}
        warn_of_idle(idle, label)
        fitted = read_pretrained(config.checkpoint)
        split = split_for(config, fitted, data_of(config))
        cells = backtest_unchanged(fitted, split, options_of(config, folder.workspace))
        seen = saw_scored_years(fitted.last_training_year, cells)
        record = {"model": label, "saw_test_years": seen, "fit": {"pretrained": True}, "warnings": notes}
        _write(config, folder, cells, split, record)


def _write(config: DictConfig, folder: RunFolder, cells: pd.DataFrame, split: Split, record: dict[str, Any]) -> None:
    grid = split.whole.grid
    figures, tables = results_of(cells, cells["year"] - cells["lead"] * grid.year_step, grid)
    folder.write_tables(tables)
    purpose = split.purpose if split.test else "backtest"
    folder.finish(config, {"fit": {}} | record | {"simulated": grid.simulated, purpose: figures})
