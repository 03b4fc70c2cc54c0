"""Tells the columns that may name populations from those that hold a statistic, such as a yearly total."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray


def likeliest_keys(frame: pd.DataFrame, ages: NDArray[Any], years: NDArray[Any], sexes: NDArray[Any]) -> list[Any]:
    """The columns in the order in which to try them: text, then whole numbers, then fractions.

    A population has many ages and years, so its name recurs in them. A number that does not is no name at all, and
    text that does not goes last. One that recurs little, or for one sex only, yields to those that recur more.
    """
    if frame.columns.empty:
        return []
    axes = [pd.factorize(labels)[0] for labels in (ages, years, sexes)]
    ranks = {}
    for column in frame.columns:
        codes, values = pd.factorize(frame[column], use_na_sentinel=False)
        recurrences = [(_labels_per_value(codes, axis), axis.max() + 1) for axis in axes]
        never_recurs = any(count == 1 < most for count, most in recurrences[:2])
        if re.search(r"[^\W\de]", str(values[0]), re.IGNORECASE):
            ranks[column] = (never_recurs, False, False, False)
        elif not never_recurs:
            recurs_little = any(2 * count <= most for count, most in recurrences)
            has_fractions = any(re.search(r"[.,]\d*[1-9]", str(value)) for value in values[:100])
            ranks[column] = (False, True, recurs_little, has_fractions)
    return sorted(ranks, key=ranks.__getitem__)


def _labels_per_value(codes: NDArray[Any], axis: NDArray[Any]) -> float:
    """With how many different ages, years or sexes a typical value occurs."""
    size = axis.max() + 1
    return float(np.median(np.bincount(pd.unique(codes * size + axis) // size)))
