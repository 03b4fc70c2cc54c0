"""The age bands within which forecast errors are taken to be alike."""

from collections.abc import Mapping
from typing import TypeVar

import torch
from torch import Tensor

from mortorch.data import Grid

Fit = TypeVar("Fit")

FIRST_AGES = (0, 1, 15, 40, 65, 85)
LABELS = ("0", "1-14", "15-39", "40-64", "65-84", "85+")
_WIDEST_BLEND = 10.0


def bands_of(grid: Grid, device: torch.device) -> Tensor:
    """The number of each age's band, [age]. An age group counts by its middle."""
    middles, first_ages = (torch.tensor(ages, device=device).double() for ages in (grid.mid_ages, FIRST_AGES))
    return torch.bucketize(middles, first_ages, right=True) - 1


def for_every_band(fits: Mapping[int, Fit]) -> list[Fit]:
    """A band without a fit of its own takes that of the nearest band, or of the younger of two."""
    return [fits[min((abs(other - number), other) for other in fits)[1]] for number in range(len(LABELS))]


def blended(values: Tensor, grid: Grid) -> Tensor:
    """From [band, lead] to [age, lead]. One band's value passes linearly into the next over up to ten ages."""
    first_ages = values.new_tensor(FIRST_AGES[1:])
    from_border = values.new_tensor(grid.mid_ages)[:, None] - (first_ages - 0.5)
    passed = (0.5 + from_border / first_ages.clamp(max=_WIDEST_BLEND)).clamp(0, 1)
    shares = -torch.nn.functional.pad(torch.nn.functional.pad(passed, (1, 0), value=1.0), (0, 1)).diff()
    return shares @ values
