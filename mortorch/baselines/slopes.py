"""The recent yearly change of the log rates, at many jump-off years at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from mortorch.baselines.history import History
from mortorch.models.neural.anchored_level import kernel_of

TREND_YEARS = 15
_AGE_WIDTH = 2.5  # a standard deviation, so about five ages are averaged
_NEWTON_STEPS = 3
_STEEPEST = 1.0
# The standard deviations of yearly slopes that are expected before any data is seen.
_BETWEEN_AGES, _AROUND_ZERO, _BETWEEN_POPULATIONS = 0.02, 0.05, 0.01
_MOST_OWN_SHARE = 0.5
_PEER_YEARS = 5  # a population whose data ended earlier is not compared with


class Slopes(NamedTuple):
    """Yearly slopes and their Fisher information, both [population, age, origin]."""

    slope: Tensor
    information: Tensor


def age_kernel(ages: Tensor, width: float) -> Tensor:
    """Gaussian weights [age, neighbour] that keep infants apart from children."""
    return kernel_of(ages, width) * ((ages > 0) == (ages[:, None] > 0))


def own_slopes(history: History, origins: Tensor, years: int = TREND_YEARS) -> Slopes:
    """b in D[x,t] ~ Poisson(E[x,t] exp(a[x] + b[x] t)) over the last years, smoothed along age.

    Each Newton step averages neighbouring ages by their information. Ages with few deaths lean on
    the slope of all ages together.
    """
    deaths, exposure, time = history.windows(origins, history.periods(years, least=2))
    kernel, total, timed = age_kernel(history.ages, _AGE_WIDTH), deaths.sum(-1), deaths @ time
    slope = torch.zeros_like(total)
    for _ in range(_NEWTON_STEPS):
        weight = exposure * (slope[..., None] * time).exp()
        mass = weight.sum(-1).clamp(min=torch.finfo(weight.dtype).tiny)
        mean = weight @ time / mass
        information = total * (weight @ time**2 / mass - mean**2).clamp(min=0)
        evidence = information * slope + timed - total * mean
        overall = evidence.sum(1, keepdim=True) / (information.sum(1, keepdim=True) + _AROUND_ZERO**-2)
        pooled = kernel @ information
        slope = (kernel @ evidence + overall * _BETWEEN_AGES**-2) / (pooled + _BETWEEN_AGES**-2)
        slope = slope.clamp(-_STEEPEST, _STEEPEST)
    return Slopes(slope, pooled)


def among_peers(values: Tensor, history: History, origins: Tensor, probability: float = 0.5) -> Tensor:
    """A quantile of `values` [population, age, origin] over the populations of the same sex that have recent data."""
    present = torch.where(history.has_data(origins, history.periods(_PEER_YEARS)), values, torch.nan)
    result, sexes = torch.empty_like(values), history.grid.sexes
    for sex in set(sexes):
        rows = [row for row, own in enumerate(sexes) if own == sex]
        result[rows] = present[rows].nanquantile(probability, dim=0)
    return torch.where(result.isnan(), values, result)


def trend_slopes(history: History, origins: Tensor, years: int = TREND_YEARS) -> Tensor:
    """Own slopes averaged with the peers' median."""
    own = own_slopes(history, origins, years)
    return shrunk_to(among_peers(own.slope, history, origins), own)


def shrunk_to(peers: Tensor, own: Slopes, most: float = _MOST_OWN_SHARE) -> Tensor:
    """The own slopes have the share `most`, and less where they are uncertain."""
    return torch.lerp(peers, own.slope, most * own.information / (own.information + _BETWEEN_POPULATIONS**-2))
