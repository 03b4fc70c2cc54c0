"""The variogram score of joint paths (Scheuerer and Hamill 2015), on a number of pairs that grows linearly.

    score = the mean over pairs (i, j) of (|y_i - y_j|^p - E |X_i - X_j|^p)^2,  with p = 1/2

y is the outcome and X a path. A pair lies 1, 2, 4, 8, 16 or 32 steps apart on one axis, and agrees on the others.
"""

from typing import NamedTuple

import torch
from torch import Tensor

AXES = ("populations", "ages", "years")
_DISTANCES = (1, 2, 4, 8, 16, 32)


class PairScores(NamedTuple):
    """The `total` score and the number of the `pairs` that end in each component, [population, age, year]."""

    total: Tensor
    pairs: Tensor


def variogram_terms(outcome: Tensor, paths: Tensor) -> dict[str, PairScores]:
    """By the axis of the pairs, for an `outcome` [population, age, year] with NaN in its gaps, and `paths` of it."""
    terms = {}
    for axis, name in enumerate(AXES, -len(AXES)):
        total, pairs, size = torch.zeros_like(outcome), torch.zeros_like(outcome), outcome.shape[axis]
        for distance in (distance for distance in _DISTANCES if distance < size):
            squares = (_root_gaps(outcome, axis, distance) - _root_gaps(paths, axis, distance).mean(0)) ** 2
            total.narrow(axis, distance, size - distance).add_(squares.nan_to_num())
            pairs.narrow(axis, distance, size - distance).add_(~squares.isnan())
        terms[name] = PairScores(total, pairs)
    return terms


def _root_gaps(values: Tensor, axis: int, distance: int) -> Tensor:
    count = values.shape[axis] - distance
    return (values.narrow(axis, distance, count) - values.narrow(axis, 0, count)).abs_().sqrt_()
