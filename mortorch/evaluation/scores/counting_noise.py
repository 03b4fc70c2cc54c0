"""The part of the CRPS that is chance in the number of deaths, which no forecast can remove."""

from functools import cache
from math import pi

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d
from torch.special import gammaincc

from mortorch._utils.arguments import checked
from mortorch.data import MortalityData
from mortorch.evaluation.scores.crps import log_count

_REACH = 2  # the ages and years on each side whose deaths help to estimate a cell's rate
_PRIOR_DEATHS = 20  # a cell in which so many are expected trusts its own deaths as much as its neighbours
_FEWEST_TABULATED, _MOST_TABULATED, _MEANS_TABULATED = 1e-4, 400, 200


@checked()
def counting_noise(data: MortalityData) -> pd.DataFrame:
    """One row per observed cell, with `crps_noise`: the CRPS to expect of a forecast that knows the true rate.

    For Poisson deaths D and D' with the true mean, it is E |log(D + 1/2) - log(D' + 1/2)| / 2. That mean is estimated
    from the cell's own deaths and, where they are few, from those of the neighbouring years and single ages.

    Args:
        data: The years that are scored, with deaths and exposures.
    """
    data.require_exposure("counting noise")
    return data.grid.to_frame(data.mask, crps_noise=least_crps(data))


def least_crps(data: MortalityData) -> Tensor:
    """The `crps_noise` [population, age, year], on the CPU; 0 outside the mask."""
    means = _likely_means(data.to("cpu")).numpy()
    log_means, log_scores = _table()
    tabulated = np.exp(np.interp(np.log(means.clip(min=_FEWEST_TABULATED)), log_means, log_scores))
    # Beyond the table, the log count is normal with the variance 1 / mean.
    normal = (pi * means.clip(min=_MOST_TABULATED)) ** -0.5
    return torch.from_numpy(np.where(means > _MOST_TABULATED, normal, tabulated * (means > 0)))


def _likely_means(data: MortalityData) -> Tensor:
    """The posterior mean under a Gamma prior at the neighbours' rate. A count of 0 alone would show no noise."""
    # Infants and groups of ages differ too much from the ages beside them.
    is_pooled = [width == 1 and age > 0 for age, width in zip(data.ages, data.grid.age_widths, strict=True)]
    pooled = torch.tensor(is_pooled, device="cpu")[:, None]

    def nearby(values: Tensor) -> Tensor:
        over_years = avg_pool2d(values, (1, 2 * _REACH + 1), 1, (0, _REACH))
        return avg_pool2d(over_years * pooled, (2 * _REACH + 1, 1), 1, (_REACH, 0)).where(pooled, over_years)

    deaths = data.deaths * data.mask
    prior = (data.exposure * nearby(deaths) / nearby(data.exposure)).where(data.mask, 0)
    return prior * (deaths + _PRIOR_DEATHS) / (prior + _PRIOR_DEATHS)


@cache
def _table() -> tuple[np.ndarray, np.ndarray]:
    """Log means, and the log of the sum of F (1 - F) over the steps of their Poisson cdf F."""
    log_means = np.linspace(np.log(_FEWEST_TABULATED), np.log(_MOST_TABULATED), _MEANS_TABULATED)
    counts = torch.arange(2 * _MOST_TABULATED, dtype=torch.float64, device="cpu")
    cdf = gammaincc(counts[1:], torch.from_numpy(log_means).exp()[:, None])
    return log_means, ((cdf * (1 - cdf)) @ log_count(counts).diff()).log().numpy()
