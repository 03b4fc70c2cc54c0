"""Whether one forecast is significantly better than another."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from mortorch._utils.arguments import Count, checked
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, counted, warn
from mortorch.evaluation.scores.metrics import cell_errors, on_common_cells
from mortorch.forecast import Forecast


class Verdict(NamedTuple):
    statistic: float
    p_value: float


@checked()
def diebold_mariano(first: Collection[Any], second: Collection[Any], horizon: Count = 1) -> Verdict:
    """The one-sided test that the `first` series of losses is the lower, with Harvey's correction.

    Differences up to `horizon` - 1 apart may be correlated. If their estimated variance is not
    positive, the test falls back to a horizon of 1.

    Each loss must come from a forecast of its own, made `horizon` steps ahead, and the order of the two
    series must be chosen before the losses are seen. The years of one forecast are no such series: an
    error in its trend stays in all of them, and the p-value is then far too small.

    Args:
        first: One series of losses.
        second: The other, of the same length.
        horizon: How many steps ahead the forecasts were made.

    Returns:
        The statistic and its p-value.
    """
    difference = np.asarray(first, dtype=float) - np.asarray(second, dtype=float)
    size = len(difference)
    if size <= horizon or not np.isfinite(difference).all():
        raise MortorchError(
            f"the test needs more than {counted(horizon, 'finite loss', 'finite losses')}, but has {size}"
        )
    centred = difference - difference.mean()
    variance = (centred @ centred + 2 * sum(centred[lag:] @ centred[:-lag] for lag in range(1, horizon))) / size**2
    if variance <= 0 and horizon > 1:
        return diebold_mariano(first, second)
    correction = math.sqrt((size + 1 - 2 * horizon + horizon * (horizon - 1) / size) / size)
    if variance > 0:
        statistic = correction * difference.mean() / math.sqrt(variance)
    else:
        statistic = math.copysign(math.inf, difference[0]) if difference[0] else 0.0
    return Verdict(float(statistic), float(scipy.stats.t.cdf(statistic, size - 1)))


def yearly_losses(cells: pd.DataFrame) -> "pd.Series[float]":
    """Each year's sum of squared errors of the log rates."""
    return (cells["log_error"] ** 2).groupby(cells["year"]).sum()


@checked()
def compare_forecasts(first: Forecast, second: Forecast, data: MortalityData, horizon: Count = 1) -> pd.DataFrame:
    """For each population, the test that `first` has the lower yearly squared errors of log rates.

    The years of a forecast come from one origin, which the test does not allow for. So the p-values are
    too small, and serve only to reproduce papers that use them. For a valid test, give backtests from
    several origins to `leaderboard`.

    Args:
        first: The forecast that is expected to be better.
        second: The other one.
        data: What was observed.
        horizon: As for `diebold_mariano`.
    """
    warn(
        "these years come from one origin, so their errors move together and the p-values are far too small; "
        "for a valid test, use mortorch.compare with three or more origins whose forecasts do not overlap"
    )
    tables = on_common_cells([cell_errors(forecast, data, intervals=False) for forecast in (first, second)])
    rows = []
    for name in tables[0]["population"].unique():
        ours, theirs = (yearly_losses(table[table["population"] == name]) for table in tables)
        rows.append({"population": name, **diebold_mariano(ours, theirs, horizon)._asdict()})
    return pd.DataFrame(rows)
