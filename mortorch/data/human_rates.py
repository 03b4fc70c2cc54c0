"""The death rates that humans can have."""

import numpy as np
from numpy.typing import NDArray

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


def human_rates(ages: NDArray[np.float64], level: str) -> NDArray[np.float64]:
    """[age, 1], interpolated in logarithms."""
    logs = np.log(list(_HUMAN_RATES.values()))[:, ("low", "typical", "high").index(level)]
    return np.asarray(np.exp(np.interp(ages, list(_HUMAN_RATES), logs))[:, None])
