"""The smoothed level of the log rates and their recent yearly change, at many jump-off years at once."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mortorch.data.history import History
from mortorch.models.neural.anchored.level import age_kernel

TREND_YEARS = 15
_AGE_WIDTH = 2.5  # a standard deviation, so about five ages are averaged
_SLOPE_NEWTON_STEPS = 3
_STEEPEST = 1.0
# The standard deviations of yearly slopes that are expected before any data is seen.
_BETWEEN_AGES, _AROUND_ZERO, _BETWEEN_POPULATIONS = 0.02, 0.05, 0.01
_MOST_POPULATION_SHARE = 0.5
_PEER_YEARS = 5  # a population whose data ended earlier is not compared with
LEVEL_YEARS = 5
_YEARLY_DECAY = 0.6
# The expected second difference of the log rates at these ages. They bend most in childhood and youth.
_BEND_AGES, _BENDS = (2, 5, 20, 35), (0.2, 0.08, 0.06, 0.01)
_START_WIDTH = 2.0
_HALF_A_DEATH = 0.5
_FAR_AGES = 1e-12  # their weight decides only where no near age has data
_RIDGE = 1e-3  # keeps the system regular where there is no data
_LEVEL_NEWTON_STEPS = 5
_LARGEST_STEP = 1.5


class Slopes(NamedTuple):
    """Yearly slopes and their Fisher information, both [population, age, origin]."""

    slope: Tensor
    information: Tensor


def population_slopes(history: History, origins: Tensor, years: int = TREND_YEARS) -> Slopes:
    """b in D[x,t] ~ Poisson(E[x,t] exp(a[x] + b[x] t)) over the last years, smoothed along age.

    Each Newton step averages neighbouring ages by their information. Ages with few deaths lean on
    the slope of all ages together.
    """
    deaths, exposure, time = history.windows(origins, history.periods(years, least=2))
    kernel, total, timed = age_kernel(history.ages, _AGE_WIDTH), deaths.sum(-1), deaths @ time
    slope = torch.zeros_like(total)
    for _ in range(_SLOPE_NEWTON_STEPS):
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
        rows = [row for row, label in enumerate(sexes) if label == sex]
        result[rows] = present[rows].nanquantile(probability, dim=0)
    return torch.where(result.isnan(), values, result)


def trend_slopes(history: History, origins: Tensor, years: int = TREND_YEARS) -> Tensor:
    """Own slopes averaged with the peers' median."""
    slopes = population_slopes(history, origins, years)
    return shrunk_to(among_peers(slopes.slope, history, origins), slopes)


def shrunk_to(peers: Tensor, own: Slopes, most: float = _MOST_POPULATION_SHARE) -> Tensor:
    """The own slopes have the share `most`, and less where they are uncertain."""
    return torch.lerp(peers, own.slope, most * own.information / (own.information + _BETWEEN_POPULATIONS**-2))


class Levels(NamedTuple):
    """Smooth log rates, and the weighted deaths and exposures behind them, all [population, age, origin]."""

    level: Tensor
    deaths: Tensor
    exposure: Tensor


def smoothed_levels(history: History, origins: Tensor, slope: Tensor) -> Levels:
    """The last five years, weighted by 0.6 per year back, moved along `slope` to the origin and smoothed in age."""
    deaths, exposure, time = history.windows(origins, history.periods(LEVEL_YEARS))
    weight = _YEARLY_DECAY**-time
    deaths, exposure = deaths @ weight, (exposure * (slope[..., None] * time).exp()) @ weight
    return Levels(whittaker(deaths.mT, exposure.mT, history.ages).mT, deaths, exposure)


def whittaker(deaths: Tensor, exposure: Tensor, ages: Tensor) -> Tensor:
    """The f [..., age] that maximises sum(D f - E exp(f)) - sum((f'' / bend)^2) / 2.

    This is Whittaker's graduation with a Poisson likelihood, so cells without deaths need no substitute.
    Only a whole neighbourhood of ages without any counts half a death. Infants keep their own rate.
    """
    kernel = age_kernel(ages, _START_WIDTH)
    lacking = (_HALF_A_DEATH * (deaths @ kernel < _FAR_AGES**0.5)).to(deaths) / kernel.sum(0)
    deaths = deaths + lacking.minimum(exposure)
    near_deaths, near_exposure = (counts @ (kernel + _FAR_AGES) for counts in (deaths, exposure))
    level = torch.where(near_exposure > 0, near_deaths / near_exposure, 1).log()
    # From the crude rate where it is sure, and from that of the neighbourhood elsewhere.
    level = level + ((deaths + 1) / (exposure * level.exp() + 1)).log()
    penalty = _penalty(ages)
    for _ in range(_LEVEL_NEWTON_STEPS):
        expected = exposure * level.exp()
        step = _solve_banded(penalty, expected + _RIDGE, deaths - expected - level @ penalty)
        level = level + step.clamp(-_LARGEST_STEP, _LARGEST_STEP)
    return level


def _penalty(ages: Tensor) -> Tensor:
    """The matrix [age, age] of the squared second derivatives, for ages that need not be evenly spaced."""
    identity = torch.eye(len(ages), dtype=ages.dtype, device=ages.device)
    widths = (ages[2:] - ages[:-2]) / 2
    second = (identity.diff(dim=0) / ages.diff()[:, None]).diff(dim=0) / widths[:, None]
    bend = ages.new_tensor(np.interp(ages[1:-1].cpu().numpy(), _BEND_AGES, _BENDS))
    return second.T * (widths * (ages[:-2] > 0) / bend**2) @ second


def _solve_banded(penalty: Tensor, diagonal: Tensor, right: Tensor) -> Tensor:
    """Solves (penalty + diag(diagonal)) x = right, a system with five bands, for all curves [..., age] at once.

    It is positive definite, so elimination needs no pivoting. SciPy's solver takes longer to import than a forecast.
    """
    if right.requires_grad:  # the gradient in the deaths is rarely wanted, and can afford the dense system
        dense: Tensor = torch.linalg.solve(penalty + diagonal.diag_embed(), right[..., None])
        return dense[..., 0]
    count, matrix = len(penalty), np.pad(penalty.cpu().numpy(), (0, 2))
    pivot, solution = (
        np.pad(values.reshape(-1, count).T.contiguous().cpu().numpy(), ((0, 2), (0, 0)))
        for values in (penalty.diagonal() + diagonal, right)
    )
    near, far = matrix.diagonal(1)[:, None].repeat(pivot.shape[1], 1), matrix.diagonal(2)
    for age in range(count):
        near_factor, far_factor = near[age] / pivot[age], far[age] / pivot[age]
        pivot[age + 1] -= near_factor * near[age]
        near[age + 1] -= near_factor * far[age]
        pivot[age + 2] -= far_factor * far[age]
        solution[age + 1] -= near_factor * solution[age]
        solution[age + 2] -= far_factor * solution[age]
    for age in reversed(range(count)):
        solution[age] = (solution[age] - near[age] * solution[age + 1] - far[age] * solution[age + 2]) / pivot[age]
    return right.new_tensor(solution[:count].T).reshape(right.shape)
