"""Proper scores that train sampled paths. Draws are [cell..., sample], and `noise` is a variance to add to each.

Both scores are fair (Ferro 2014): their expectation does not depend on the number of draws.
"""

import math

import torch
from torch import Tensor

from mortorch.uncertainty.spread import root

_LEAST_VARIANCE = 1e-16
_NO_WEIGHT = 1e-12


def fair_crps(draws: Tensor, noise: Tensor, observed: Tensor) -> Tensor:
    """E|X - y| - E|X - X'| / 2 in each cell, over pairs of different draws. The normal noise is integrated out."""
    count = draws.shape[-1]
    first, second = torch.triu_indices(count, count, 1, device=draws.device)
    apart = _mean_distance(draws[..., first] - draws[..., second], noise[..., first] + noise[..., second])
    return _mean_distance(draws - observed[..., None], noise).mean(-1) - apart.mean(-1) / 2


def energy_score(draws: Tensor, noise: Tensor, observed: Tensor, weight: Tensor) -> Tensor:
    """The same for each example, with the weighted root mean square over its cells as the distance.

    It is repeated in the example's cells. The noise comes from the global generator, which holds the member's stream.
    """
    share = weight.flatten(1) / weight.flatten(1).sum(1, keepdim=True).clamp(min=_NO_WEIGHT)
    errors = (draws + root(noise) * torch.randn_like(draws) - observed[..., None]).flatten(1, -2)
    first, second = torch.triu_indices(draws.shape[-1], draws.shape[-1], 1, device=draws.device)

    def mean_length(differences: Tensor) -> Tensor:
        return root((share[..., None] * differences**2).sum(1)).mean(-1)

    score = mean_length(errors) - mean_length(errors[..., first] - errors[..., second]) / 2
    return score.view(-1, *[1] * (observed.dim() - 1)).expand_as(observed)


def _mean_distance(mean: Tensor, variance: Tensor) -> Tensor:
    """E|Z| for a normal Z."""
    width = (2 * variance.clamp(min=_LEAST_VARIANCE)).sqrt()
    ratio = mean / width
    return mean * ratio.erf() + width * torch.exp(-ratio * ratio) / math.sqrt(math.pi)
