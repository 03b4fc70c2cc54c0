"""Whether the increments of period indices are normal (Schnürch 2022, section 5.5.1)."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import scipy
from numpy.typing import NDArray

from mortorch._utils.arguments import checked
from mortorch.errors import MortorchError
from mortorch.training.factor.fitted import FittedFactorModel
from mortorch.training.factor.projection import series_by_role
from mortorch.training.fitted import Fitted


@checked()
def holm(p_values: Collection[Any]) -> NDArray[np.float64]:
    """Holm's adjusted p-values, which bound the chance of any false rejection.

    Args:
        p_values: The p-values of all tests.
    """
    values = np.asarray(p_values, dtype=float)
    order, adjusted = values.argsort(), np.empty(len(values))
    adjusted[order] = np.maximum.accumulate(values[order] * np.arange(len(values), 0, -1)).clip(max=1)
    return adjusted


@checked()
def normality_tests(fitted: Fitted) -> pd.DataFrame:
    """The Shapiro-Wilk test of each trend's yearly increments, with Holm's correction over all of them.

    Args:
        fitted: A fitted factor model with a period index.
    """
    found = series_by_role(fitted.structure, fitted.batch_values) if isinstance(fitted, FittedFactorModel) else {}
    if "trend" not in found:
        raise MortorchError("the normality test needs a factor model with a period index")
    series = found["trend"][1]
    change, gaps = series.increments()
    steps = [increments[spans == 1].tolist() for increments, spans in zip(change[0], gaps, strict=True)]
    if min(map(len, steps)) < 3:
        raise MortorchError("the normality test needs three increments between adjacent years")
    p_values = [scipy.stats.shapiro(increments).pvalue for increments in steps]
    return pd.DataFrame({"series": series.names, "p_value": p_values, "holm_p_value": holm(p_values)})
