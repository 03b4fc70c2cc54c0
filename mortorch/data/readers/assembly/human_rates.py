"""The death rates that humans can have, and how a table's level compares with them."""

from enum import IntEnum

import numpy as np

from mortorch.data.readers.labelled_values import Array

# Death rates by age: lowest, typical of recent decades, highest. The bounds leave room around the wars and famines
# of the Human Mortality Database and around the UN's estimates and projections for 1950-2100.
_HUMAN_RATES = {
    0: (4e-5, 5e-3, 1.2),
    1: (2e-6, 4e-4, 0.4),
    10: (2e-6, 1.5e-4, 0.15),
    20: (5e-6, 6e-4, 0.2),
    40: (3e-5, 1.8e-3, 0.15),
    60: (2e-4, 1e-2, 0.2),
    70: (5e-4, 2.5e-2, 0.55),
    80: (3e-3, 7e-2, 0.9),
    90: (1.5e-2, 0.2, 1.5),
    100: (4e-2, 0.45, 6.0),
}
_USUAL_LEVELS = (0.1, 20)  # as multiples of the typical rates
_HIGHEST_USUAL_LEVEL_OF_A_CAUSE = 3


class Verdict(IntEnum):
    """On a level of mortality. One that is RARE is too low for all causes together, but not for one of them."""

    IMPOSSIBLE = 0
    RARE = 1
    UNUSUAL = 2
    USUAL = 3


def human_rates(ages: Array, level: str) -> Array:
    """[age, 1], interpolated in logarithms."""
    logs = np.log(list(_HUMAN_RATES.values()))[:, ("low", "typical", "high").index(level)]
    return np.asarray(np.exp(np.interp(ages, list(_HUMAN_RATES), logs))[:, None])


def verdict_on(deaths: Array, exposure: Array | None, one_cause: bool) -> Verdict:
    """For [population, single age], with NaN where unknown. Without `exposure`, the deaths are rates."""
    known = deaths > 0 if exposure is None else (deaths >= 0) & (exposure > 0)
    if not deaths[known].any():
        return Verdict.USUAL

    def ratio_to(level: str) -> float:
        bound = human_rates(np.nonzero(known)[1].astype(float), level)[:, 0]
        if exposure is None:
            return float(np.median(deaths[known] / bound))
        return float(deaths[known].sum() / (exposure[known] * bound).sum())

    if ratio_to("high") > 1:
        return Verdict.IMPOSSIBLE
    if ratio_to("low") < 1 and not one_cause:
        return Verdict.RARE
    lowest, highest = (0, _HIGHEST_USUAL_LEVEL_OF_A_CAUSE) if one_cause else _USUAL_LEVELS
    return Verdict.USUAL if lowest <= ratio_to("typical") <= highest else Verdict.UNUSUAL


def are_whole(counts: Array) -> bool:
    return bool(np.allclose(counts, counts.round(), rtol=1e-12, atol=1e-6))
