"""A log-linear surrogate that shows what a complex model has learned (Schnürch 2022, section 4.3.1)."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from mortorch._utils.arguments import checked
from mortorch.data import MortalityData
from mortorch.training.fitted import Fitted


class Surrogate(NamedTuple):
    coefficients: pd.DataFrame
    r_squared: float


@checked()
def surrogate(fitted: Fitted, data: MortalityData) -> Surrogate:
    """Regresses the fitted log rates on age, sex and country, each against its first level, and on the year.

    Args:
        fitted: A model with fitted rates.
        data: The cells to explain, usually the training data.
    """
    log_rate, known = fitted.in_sample(data)
    cells = data.grid.to_frame(known, log_rate=log_rate)
    for factor, labels in (("country", data.grid.countries), ("sex", data.grid.sexes)):
        cells[factor] = cells["population"].map(dict(zip(data.populations, labels, strict=True))).fillna("")
    first = int(cells["year"].min())
    terms: list[tuple[str, object]] = [("intercept", first), ("year", "")]
    columns = [scipy.sparse.csr_array(np.c_[np.ones(len(cells)), cells["year"] - first])]
    for factor in ("age", "sex", "country"):
        codes, levels = pd.factorize(cells[factor], sort=True)
        columns.append(scipy.sparse.csr_array((np.ones(len(cells)), (np.arange(len(cells)), codes)))[:, 1:])
        terms += [(factor, level) for level in levels[1:]]
    design, target = scipy.sparse.hstack(columns, format="csr"), cells["log_rate"].to_numpy()
    values = np.linalg.lstsq((design.T @ design).toarray(), design.T @ target, rcond=None)[0]
    table = pd.DataFrame(terms, columns=["term", "level"]).assign(coefficient=values)
    return Surrogate(table, float(1 - np.var(target - design @ values) / np.var(target)))
