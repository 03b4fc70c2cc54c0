"""The kinds of rows, each of which has parameters of its own: the mean of many nations, one nation, and a deviation."""

import torch
from torch import Tensor

from mortorch.models.neural.panel_filter.evidence import FEATURES
from mortorch.models.neural.panel_filter.series import Counts, Split

KINDS = 3
_SIBLINGS_TURNS = len(FEATURES) - 1 - FEATURES[::-1].index("turns")  # the feature of all ages, with siblings
_REGIONS_TURNS, _SHARPNESS = -1.2, 3.0  # parts whose turns have a lower log size are regions of one nation


def kinds_of(counts: Counts, split: Split, evidence: Tensor) -> Tensor:
    """The share of each kind in each row, [row, kind]. A whole is one nation if it has one part, or calm ones."""
    is_restless = (_SHARPNESS * (evidence[counts.wholes :, 0, _SIBLINGS_TURNS] - _REGIONS_TURNS)).sigmoid()
    seen = (counts.exposure > 0).any(-1).any(-1).to(evidence)
    world = counts.summed(seen * split.scale**2 * is_restless) / counts.summed(seen).clamp(min=1)
    wholes = torch.stack([world, 1 - world, torch.zeros_like(world)], -1)
    return torch.cat([wholes, wholes.new_tensor([0, 0, 1]).expand(len(seen), -1)])


def mixed(kinds: Tensor, by_kind: Tensor) -> Tensor:
    """From [kind, ...] to [row, ...], by the shares of `kinds_of`."""
    return torch.tensordot(kinds, by_kind, 1)
