"""The anchor: each age's recent log rate, as a smooth curve along age and a rough rest."""

from typing import NamedTuple

import torch
from torch import Tensor

# The smoothing narrows towards infancy, where rates fall steeply. Widths are in years of age.
_WIDTH_AT_BIRTH = 0.25
_AGES_PER_WIDTH = 5
_LARGEST_WIDTH = 2.5
_REACH_IN_WIDTHS = 4

_ADDED_DEATHS = 0.1  # keeps the log finite where nobody died
_EMPTY_DEATHS, _EMPTY_EXPOSURE = 1e-9, 2e-9  # and where nobody lived
_LEVEL_RIDGE, _SLOPE_RIDGE = 0.5, 200
_LARGEST_STEP = 0.5

_TRUST_IN_NEIGHBOURS = 8  # in expected deaths; it keeps sparse ages from jumping about


class Anchor(NamedTuple):
    """Smooth plus rough is the log rate. `expected` holds the deaths on the smooth curve. All are [..., age]."""

    smooth: Tensor
    rough: Tensor
    expected: Tensor


def anchor_of(deaths: Tensor, exposure: Tensor, ages: Tensor) -> Anchor:
    """The anchor of deaths and exposures [..., age] that are summed over the last years."""
    smooth = _smooth_level(deaths, exposure, ages)
    expected = exposure * smooth.exp()
    return Anchor(smooth, shrunk_log_ratio(deaths, expected, _TRUST_IN_NEIGHBOURS), expected)


def shrunk_log_ratio(deaths: Tensor, expected: Tensor, prior_deaths: float) -> Tensor:
    """log((D + k) / (expected + k)), which k prior deaths draw towards 0."""
    return ((deaths + prior_deaths) / (expected + prior_deaths)).log()


def kernel_of(ages: Tensor, width: float | Tensor) -> Tensor:
    """Gaussian weights [age, neighbour], with 1 on the diagonal."""
    return torch.exp(-(((ages[:, None] - ages) / width) ** 2) / 2)


def age_kernel(ages: Tensor, width: float) -> Tensor:
    """Gaussian weights [age, neighbour] that keep infants apart from children."""
    return kernel_of(ages, width) * ((ages > 0) == (ages[:, None] > 0))


def _smooth_level(deaths: Tensor, exposure: Tensor, ages: Tensor) -> Tensor:
    """A local log-linear Poisson fit along age: the crude local rate, and one Newton step from there."""
    gap = ages - ages[:, None]
    width = (_WIDTH_AT_BIRTH + ages / _AGES_PER_WIDTH).clamp(max=_LARGEST_WIDTH)[:, None]
    infants_apart = (ages > 0) == (ages[:, None] > 0)
    kernel = kernel_of(ages, width) * infants_apart * (gap.abs() < _REACH_IN_WIDTHS * width)
    deaths = deaths + _ADDED_DEATHS * exposure.clamp(max=1)
    crude = ((deaths @ kernel.T + _EMPTY_DEATHS) / (exposure @ kernel.T + _EMPTY_EXPOSURE)).log()
    return crude + _newton_step(deaths, exposure * crude.exp(), kernel, gap)


def _newton_step(deaths: Tensor, expected: Tensor, kernel: Tensor, gap: Tensor) -> Tensor:
    """The level a in D ~ Poisson(expected exp(a + b gap)). It corrects the crude curve's bias at slopes and edges."""
    level_information, cross_information, slope_information = (
        expected @ (kernel * gap**power).T for power in (0, 1, 2)
    )
    level_score, slope_score = ((deaths - expected) @ (kernel * gap**power).T for power in (0, 1))
    level_information, slope_information = level_information + _LEVEL_RIDGE, slope_information + _SLOPE_RIDGE
    determinant = level_information * slope_information - cross_information**2
    step = (level_score * slope_information - slope_score * cross_information) / determinant
    return step.clamp(-_LARGEST_STEP, _LARGEST_STEP)
