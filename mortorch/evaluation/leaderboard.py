"""Ranks models on the cells that all of them forecast."""

from collections.abc import Mapping

import pandas as pd

from mortorch.errors import warn
from mortorch.evaluation.metrics import on_common_cells, summarise
from mortorch.evaluation.significance import diebold_mariano, yearly_losses

SCORES = ("mse", "mae", "mdape", "deviance", "picp", "mpiw", "interval_score")


def leaderboard(errors: Mapping[str, pd.DataFrame], rank_by: str = "mdape") -> pd.DataFrame:
    """One row per model, best first, from each model's `cell_errors` or `backtest`.

    `dm_p` is the p-value of the one-sided Diebold-Mariano test that the first row's yearly squared
    errors of log rates are lower than this row's. It needs three years.
    """
    common = dict(zip(errors, on_common_cells(list(errors.values())), strict=True))
    if dropped := max(len(errors[name]) - len(cells) for name, cells in common.items()):
        warn(f"up to {dropped} cells are not scored, because not every model forecasts them")
    table = pd.DataFrame.from_dict({name: summarise(cells) for name, cells in common.items()}, orient="index")
    table = table.sort_values(rank_by, key=abs, kind="stable")
    best = yearly_losses(common[table.index[0]])
    if len(best) > 2:
        table["dm_p"] = pd.Series(
            {name: diebold_mariano(best, yearly_losses(common[name])).p_value for name in table.index[1:]}
        )
    return table[[name for name in dict.fromkeys((*SCORES, rank_by, "dm_p")) if name in table]]
