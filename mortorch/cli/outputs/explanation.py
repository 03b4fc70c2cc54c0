"""The tables of `explain=true`."""

import pandas as pd

from mortorch.data import MortalityData
from mortorch.errors import MortorchError, warn
from mortorch.evaluation.attribution import explain, why_unexplained
from mortorch.evaluation.ensemble_size import ensemble_in, score_by_ensemble_size
from mortorch.training.fitted import Fitted
from mortorch.training.idle_settings import warn_of_idle


def explanation_tables(
    fitted: Fitted, origin: MortalityData | None, horizon: int, test: MortalityData | None, seed: int
) -> dict[str, pd.DataFrame]:
    """The attributions of the mean log rate in the forecast's last year, and the scores by ensemble size."""
    tables = {}
    if test is not None and ensemble_in(fitted):
        tables["scores_by_ensemble_size"] = score_by_ensemble_size(fitted, test, origin, seed=seed)
    if not tables and (reason := why_unexplained(fitted)):
        warn_of_idle({"explain": reason}, "this model")
        return {}
    try:
        found = explain(fitted, origin, horizon=horizon).tables()
    except MortorchError as error:  # the run's other results are sound
        warn(f"explain=true writes no attributions: {error}")
        return tables
    return {f"attribution_{name}": table for name, table in found.items()} | tables
