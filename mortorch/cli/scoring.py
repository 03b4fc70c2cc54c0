"""The scores of a run: inside the training years, and on the years after them."""

from typing import Any

import pandas as pd

from mortorch.evaluation.backtest import cross_validate
from mortorch.evaluation.metrics import BREAKDOWNS, cell_errors, summarise, summarise_by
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
        cells = tables["backtest_errors" if split.test else "errors"] = backtest_on(split, model, options)
        figures["backtest"] = summarise(cells)
    if split.test:
        tables["errors"] = cell_errors(forecast, split.test)
        figures[split.purpose] = summarise(tables["errors"])
    if "errors" in tables:
        tables |= {f"scores_by_{by}": summarise_by(tables["errors"], by) for by in BREAKDOWNS}
    return figures, tables
