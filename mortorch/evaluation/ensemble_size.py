"""How an ensemble's scores depend on the number of its members."""

import math
import warnings
from itertools import combinations

import pandas as pd
import torch

from mortorch._utils.arguments import Count, Natural, checked
from mortorch._utils.randomness import stream
from mortorch.actuarial.quantity import periods_lacking
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, MortorchWarning
from mortorch.evaluation.scores.metrics import cell_errors, summarise
from mortorch.training.fitted import Fitted

NO_ENSEMBLE = "the model is not one ensemble of networks"
_COUNTS = ["cells", "cells_without_deaths"]


@checked()
@torch.no_grad()
def score_by_ensemble_size(
    fitted: Fitted, test: MortalityData, data: MortalityData | None = None, subsets: Count = 8, seed: Natural = 0
) -> pd.DataFrame:
    """The scores of the central forecasts of 1, 2, 5, 10, 20, ... and all members, averaged over subsets of each size.

    Each subset forecasts as an ensemble of its own, so a recursive network continues from that subset's mean.

    Args:
        fitted: An ensemble of networks, or its calibration.
        test: The observations of the forecast years.
        data: What the forecasts continue, as in `Fitted.forecast`.
        subsets: The most subsets of each size. If there are more, so many are drawn.
        seed: That of the drawn subsets.

    Returns:
        One row for each size, with `members`, the number of `subsets`, and the point scores of `score`.
    """
    if (ensemble := ensemble_in(fitted)) is None:
        raise MortorchError(f"there are no scores by ensemble size: {NO_ENSEMBLE}")
    horizon = 1 + periods_lacking(ensemble.central_forecast(1, data).grid, test.trimmed().years[-1])

    def scores_of(part: Fitted) -> dict[str, float]:
        return summarise(cell_errors(part.central_forecast(horizon, data), test, intervals=False))

    whole = ensemble.holdings().members
    scores = {whole: [scores_of(ensemble)]}
    with warnings.catch_warnings(action="ignore", category=MortorchWarning):  # the whole ensemble has given them
        for size in _sizes_below(whole):
            scores[size] = [scores_of(ensemble.of_members(chosen)) for chosen in _subsets(whole, size, subsets, seed)]
    rows = [
        {"members": size, "subsets": len(found), **pd.DataFrame(found).drop(columns=_COUNTS).mean()}
        for size, found in sorted(scores.items())
    ]
    return pd.DataFrame(rows)


def ensemble_in(fitted: Fitted) -> Fitted | None:
    """The ensemble that gives this predictor's central forecast, if one does."""
    holdings = fitted.holdings()
    if holdings.keeps_centre:
        return ensemble_in(holdings.parts[0])
    return fitted if holdings.members else None


def _sizes_below(whole: int) -> list[int]:
    """Round numbers that are about evenly spaced on a log scale."""
    sizes = (digit * 10**power for power in range(len(str(whole))) for digit in (1, 2, 5))
    return [size for size in sizes if size < whole]


def _subsets(whole: int, size: int, most: int, seed: int) -> list[tuple[int, ...]]:
    """All subsets or `most` different ones. Cutting up shuffled ensembles uses the members about equally often."""
    if math.comb(whole, size) <= most:
        return list(combinations(range(whole), size))
    generator, drawn = stream(seed, "subsets", size), set[tuple[int, ...]]()
    while len(drawn) < most:
        order = torch.randperm(whole, generator=generator, device="cpu").tolist()
        starts = range(0, whole - size + 1, size)[: most - len(drawn)]
        drawn |= {tuple(sorted(order[start : start + size])) for start in starts}
    return sorted(drawn)
