"""The model confidence set of Hansen, Lunde and Nason (2011), with their range statistic."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def pairwise(values: Array) -> Array:
    """From (..., models) to (..., models, models): the row's value less the column's."""
    return values[..., :, None] - values[..., None, :]


def confidence_set_p_values(losses: Array, resampled: Array) -> Array:
    """Each model's p-value. The set at the level 1 - a holds the models whose p-value is at least a.

    `losses` (models,) are mean losses, and `resampled` (draws, models) the same in each bootstrap draw.
    The statistic is the largest t_ij = (L_i - L_j) / sd(L_i - L_j) among the remaining models. The model
    i that attains it leaves, with the largest p-value of the steps so far.
    """
    noise = pairwise(resampled - losses)
    spread = np.sqrt((noise**2).mean(0)).clip(min=np.finfo(float).eps * np.abs(losses).max() or 1.0)
    observed, noise = pairwise(losses) / spread, noise / spread
    p_values, remaining, p_value = np.ones(len(losses)), list(range(len(losses))), 0.0
    while len(remaining) > 1:
        worst_case = observed[np.ix_(remaining, remaining)].max(1)
        simulated = noise[:, remaining][:, :, remaining].max((1, 2))
        p_value = max(p_value, float((simulated >= worst_case.max()).mean()))
        p_values[remaining.pop(int(worst_case.argmax()))] = p_value
    return p_values
