"""How a table's level of mortality compares with the death rates that humans can have."""

from enum import IntEnum

import numpy as np

from mortorch.data.human_rates import human_rates
from mortorch.data.readers.labelled_values import Array

_USUAL_LEVELS = (0.1, 20)  # as multiples of the typical rates
_HIGHEST_USUAL_LEVEL_OF_A_CAUSE = 3


class Verdict(IntEnum):
    """On a level of mortality. One that is RARE is too low for all causes together, but not for one of them."""

    IMPOSSIBLE = 0
    RARE = 1
    UNUSUAL = 2
    USUAL = 3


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
