"""A forecast's scores under several possible futures (Schnürch 2022, appendix 5.C)."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import torch

from mortorch._utils.arguments import checked
from mortorch.data import MortalityData
from mortorch.errors import MortorchError
from mortorch.evaluation.scores.metrics import score
from mortorch.forecast import Forecast


@checked()
def score_scenarios(
    forecast: Forecast, scenarios: Mapping[Any, MortalityData | Forecast], weights: Mapping[Any, float] | None = None
) -> pd.DataFrame:
    """The scores under each scenario, their average, their weighted mean and the worst case.

    Args:
        forecast: What is scored.
        scenarios: The futures by name, such as `actuarial.scenario` and `actuarial.thesis_scenarios` give. Of a
            forecast, the central rates count.
        weights: A weight for each scenario. Without them there is no row "weighted".
    """
    scores = {name: score(forecast, _as_observed(future)) for name, future in scenarios.items()}
    table = pd.DataFrame.from_dict(scores, orient="index").drop(columns=["cells", "cells_without_deaths"])
    summaries = {"average": table.mean()}
    if weights is not None:
        shares = pd.Series(weights, dtype=float)
        if set(weights) != set(scenarios) or not (shares >= 0).all() or not shares.sum():
            raise MortorchError(f"each of the scenarios {list(scenarios)} needs a weight, none negative and not all 0")
        summaries["weighted"] = table.mul(shares / shares.sum(), axis=0).sum()
    summaries["worst case"] = pd.Series(
        {name: column.min() if name == "picp" else column[column.abs().idxmax()] for name, column in table.items()}
    )
    return pd.concat([table, pd.DataFrame(summaries).T]).rename_axis("scenario").reset_index()


def _as_observed(future: MortalityData | Forecast) -> MortalityData:
    if isinstance(future, MortalityData):
        return future
    rate = future.rate.detach()
    return MortalityData(future.grid, rate, torch.ones_like(rate), future.projected, has_exposure=False)
