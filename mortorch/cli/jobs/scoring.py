"""The scores of a run: inside the training years, and on the years after them."""

from typing import Any

import pandas as pd

from mortorch.data import Grid
from mortorch.evaluation.backtest import cross_validate
from mortorch.evaluation.scores.metrics import GROUPINGS, cell_errors, jump_offs, summarise, summarise_by
from mortorch.evaluation.scores.proper import pit_histogram
from mortorch.evaluation.scores.values import summarise_values, values_of
from mortorch.evaluation.splitting import Split
from mortorch.evaluation.trial import backtest_on, weighted
from mortorch.forecast import Forecast
from mortorch.training.options import Options


def scores_of(
    model: Any, forecast: Forecast, split: Split, options: Options, folds: int | None
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """The figures for metrics.json, and the tables. `errors` are those of the later years, or else of the backtest."""
    figures: dict[str, Any] = {}
    tables: dict[str, pd.DataFrame] = {}
    if folds:
        tables["folds"] = cross_validate(model, split.train, folds, **weighted(split, split.train, options).arguments())
        figures["cross_validation"] = tables["folds"].drop(columns="fold").mean().to_dict()
    if split.task.origins:
        cells = backtest_on(split, model, options)
        figures["backtest"], of_backtest = results_of(cells, cells["origin"], split.whole.grid)
        tables |= {"backtest_errors": cells} if split.test else of_backtest
    if split.test:
        cells = cell_errors(forecast, split.test)
        figures[split.purpose], of_later_years = results_of(cells, jump_offs(cells, forecast), split.whole.grid)
        tables |= of_later_years
    return figures, tables


def results_of(cells: pd.DataFrame, origins: pd.Series, grid: Grid) -> tuple[dict[str, float], dict[str, pd.DataFrame]]:
    """The figures and the tables that follow from a table of errors and the origin of each of its rows."""
    values, with_origins = values_of(cells, grid), cells.assign(origin=origins)
    tables = {"errors": cells} | {f"scores_by_{by}": summarise_by(with_origins, by) for by in GROUPINGS}
    if "pit" in cells:
        tables["pit"] = pit_histogram(cells)
    if len(values):
        tables["value_errors"] = values
    return summarise(cells) | summarise_values(values), tables
