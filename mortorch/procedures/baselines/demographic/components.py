"""Principal components of log rates [group, age, year], for many groups at once."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from mortorch._utils.storable import Storable
from mortorch.dynamics.base import Series

_FILLING_ROUNDS = 30
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Components(Storable):
    """level[g, x] + sum over j of loadings[g, x, j] scores[g, j, t], in the years that are `seen` [g, t].

    The loadings have length 1 and a positive sum. `explained` [g, j] is each one's share of the variation.
    """

    level: Tensor
    loadings: Tensor
    scores: Tensor
    seen: Tensor
    explained: Tensor

    @classmethod
    def of(cls, values: Tensor, seen: Tensor, order: int) -> Self:
        """From values that are complete in the years seen. It takes fewer components if the table has fewer."""
        level = masked_mean(values, seen[:, None])
        centred = (values - level[..., None]) * seen[:, None]
        order = max(1, min(order, values.shape[1], values.shape[2] - 1))
        wide = values.shape[1] <= values.shape[2]  # the smaller Gram matrix is faster
        variation, vectors = torch.linalg.eigh(centred @ centred.mT if wide else centred.mT @ centred)
        leading = vectors[..., -order:].flip(-1)
        loadings = torch.nn.functional.normalize(leading if wide else centred @ leading, dim=1)
        loadings = torch.where(loadings.sum(1, keepdim=True) < 0, -loadings, loadings)
        explained = variation[:, -order:].flip(-1).clamp(min=0) / variation.sum(1, keepdim=True).clamp(min=_TINY)
        return cls(level, loadings, loadings.mT @ centred, seen, explained)

    @property
    def fitted(self) -> Tensor:
        return self.level[..., None] + self.loadings @ self.scores

    def series(self, groups: tuple[str, ...], years: tuple[int, ...]) -> Series:
        """The scores, group by group."""
        order = self.scores.shape[1]
        owners = tuple(group for group in groups for _ in range(order))
        names = tuple(f"{group}, component {number + 1}" for group in groups for number in range(order))
        return Series(self.scores.flatten(0, 1)[None], self.seen.repeat_interleave(order, 0), years, names, owners)


def masked_mean(values: Tensor, mask: Tensor) -> Tensor:
    """Over the last axis; 0 where the mask leaves nothing."""
    return (values * mask).sum(-1) / mask.sum(-1).clamp(min=1)


def completed(values: Tensor, mask: Tensor) -> Tensor:
    """Fills the holes in years that have data from a Lee-Carter fit to the other cells, by the EM algorithm.

    An age without any data takes the values of the nearest age that has some.
    """
    seen = mask.any(1)
    values = torch.where(mask, values, masked_mean(values, mask)[..., None])
    rows = (seen[:, None] & ~mask).flatten(1).any(1)
    if not rows.any():
        return values
    filled, known, years = values[rows], mask[rows], seen[rows, None]
    loading = Components.of(filled, seen[rows], 1).loadings
    for _ in range(_FILLING_ROUNDS):
        level = masked_mean(filled, years)[..., None]
        centred = (filled - level) * years
        loading = torch.nn.functional.normalize(centred @ (centred.mT @ loading), dim=1)
        filled = torch.where(known, filled, level + loading @ (loading.mT @ centred))
    values[rows] = filled
    ages = torch.arange(mask.shape[1], device=mask.device)
    nearest = torch.where(mask.any(2)[:, None], (ages[:, None] - ages).abs(), len(ages)).argmin(-1)
    return values.take_along_dim(nearest[..., None], 1)
