"""The conversion between death rates m and death probabilities q, under a constant force of mortality."""

import torch
from torch import Tensor


def dying_within(hazard: Tensor) -> Tensor:
    """q = 1 - exp(-n m), for the hazard n m of n years at the rate m."""
    return -torch.expm1(-hazard)


def hazard_of(probability: Tensor) -> Tensor:
    """n m = -log(1 - q), the inverse of `dying_within`."""
    return -torch.log1p(-probability)
