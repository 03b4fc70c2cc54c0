"""The course of the log rates that the anchored network's coefficients describe.

For age x and h years after the jump-off,

    log m[x, h] = smooth[x] + shift[x] + short[x] (1 - exp(-h / 3)) + medium[x] (1 - exp(-h / 12))
                  - improvement[x] h + rough[x] (lasting[x] exp(-h / 40) + passing[x] exp(-h / 5))
                  + cohort[x - h] exp(-h / 15).
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from mortorch.models.neural.anchored.level import kernel_of
from mortorch.models.neural.parts.device_and_precision import constants

# The outputs of the network's head, and the change in the log rate that an output of 1 stands for.
HEAD_OUTPUTS = 8
_SHIFT, _SHORT, _TRENDS, _ROUGH_SHARES = slice(0, 1), slice(1, 2), slice(2, 4), slice(4, 6)
_COHORT, _COHORT_SHARE_OF_ROUGH = slice(6, 7), slice(7, 8)
_SHIFT_UNIT, _SHORT_UNIT, _MEDIUM_UNIT, _IMPROVEMENT_UNIT, _COHORT_UNIT = 0.03, 0.05, 0.1, 0.02, 0.02
_FIRST_ROUGH_LOGITS = (-1.0, 0.0)  # of the lasting and the passing share

# The years in which a term runs all but 1/e of its course.
_SHORT_YEARS, _MEDIUM_YEARS = 3, 12
_LASTING_YEARS, _PASSING_YEARS = 40, 5
_COHORT_YEARS = 15
_EVENING_OUT_YEARS = 5

# The widths, in years of age, over which trends are smoothed within the horizon and beyond it.
_TREND_WIDTH, _FAR_TREND_WIDTH = 3.0, 15.0
_LEAST_WEIGHT = 1e-6


class Coefficients(NamedTuple):
    """Each is [member, window, age, 1], but for `kept_rough`, which has the lasting and the passing part."""

    level: Tensor
    short: Tensor
    medium: Tensor
    improvement: Tensor
    kept_rough: Tensor
    cohort: Tensor


def coefficients_of(head: Tensor, smooth: Tensor, rough: Tensor, present: Tensor) -> Coefficients:
    """From the head's outputs [member, window, age, output] and the anchor [member, window, age, 1]."""
    trends = _smoothed(head[..., _TRENDS].mT, present.mT, _TREND_WIDTH)
    medium, improvement = _MEDIUM_UNIT * trends[..., 0, :], _IMPROVEMENT_UNIT * functional.softplus(trends[..., 1, :])
    return Coefficients(
        level=smooth + _SHIFT_UNIT * head[..., _SHIFT],
        short=_SHORT_UNIT * head[..., _SHORT],
        medium=medium[..., None],
        improvement=improvement[..., None],
        kept_rough=torch.sigmoid(head[..., _ROUGH_SHARES] + constants(_FIRST_ROUGH_LOGITS, head)) * rough,
        cohort=(_COHORT_UNIT * head[..., _COHORT] + head[..., _COHORT_SHARE_OF_ROUGH] * rough) * present,
    )


def log_rates_of(coefficients: Coefficients, ahead: Tensor) -> Tensor:
    """The log rates [member, window, age, step] in the years `ahead`, which are 1, 2, ..., steps."""
    *by_age, cohort = coefficients
    courses = [
        torch.ones_like(ahead),
        1 - _fading(ahead, _SHORT_YEARS),
        1 - _fading(ahead, _MEDIUM_YEARS),
        -ahead,
        _fading(ahead, _LASTING_YEARS),
        _fading(ahead, _PASSING_YEARS),
    ]
    return torch.cat(by_age, -1) @ torch.stack(courses) + _aged(cohort, len(ahead)) * _fading(ahead, _COHORT_YEARS)


def evening_out(improvement: Tensor, present: Tensor, years_beyond: Tensor) -> Tensor:
    """What to add to the log rates so that each age's improvement turns into that of a broad range of ages.

    No target reaches beyond the horizon, and lasting differences in speed would make neighbouring ages cross.
    """
    broad = _smoothed(improvement[..., 0], present[..., 0], _FAR_TREND_WIDTH)[..., None]
    years_at_broad_speed = years_beyond - _EVENING_OUT_YEARS * (1 - _fading(years_beyond, _EVENING_OUT_YEARS))
    return (improvement - broad) * years_at_broad_speed


def _fading(years: Tensor, time_scale: float) -> Tensor:
    return torch.exp(-years / time_scale)


def _smoothed(values: Tensor, present: Tensor, width: float) -> Tensor:
    """Local means of values [..., age] over the ages that are present."""
    kernel = kernel_of(torch.arange(values.shape[-1], device=values.device, dtype=values.dtype), width)
    return (values * present) @ kernel / (present @ kernel).clamp(min=_LEAST_WEIGHT)


def _aged(cohort: Tensor, steps: int) -> Tensor:
    """At [..., x, h], the effect [..., age, 1] of age x - h. It is 0 for cohorts below the first age."""
    ages = cohort.shape[-2]
    return functional.pad(cohort[..., 0], (steps, 0)).unfold(-1, steps, 1)[..., :ages, :].flip(-1)
