"""The correlation of innovations, held block by block, so that its size grows with the series and not their square."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor


class BlockCorrelation(NamedTuple):
    """A correlation matrix [batch, series, series] that is 0 between series of different blocks.

    Args:
        matrices: The correlations [batch, block, place, place]. Smaller blocks are padded with the identity.
        block: The block of each series.
        place: The position of each series in its block.
    """

    matrices: Tensor
    block: Tensor
    place: Tensor

    @classmethod
    def of(cls, residuals: Tensor, labels: Sequence[str]) -> Self:
        """From residuals [batch, series, time] that are 0 where unobserved. Series of one label form a block."""
        sizes, places = Counter[str](), []
        for label in labels:
            places.append(sizes[label])
            sizes[label] += 1
        block, place = _numbered(labels, residuals.device), torch.tensor(places, device=residuals.device)
        width = max(sizes.values())
        unit = residuals.new_zeros(len(residuals), len(sizes), width, residuals.shape[-1])
        unit[:, block, place] = torch.nn.functional.normalize(residuals, dim=-1)
        identity = torch.eye(width, dtype=torch.bool, device=residuals.device)
        return cls(torch.where(identity, 1, unit @ unit.mT), block, place)

    @classmethod
    def whole(cls, matrix: Tensor) -> Self:
        """A matrix [batch, series, series] as one block."""
        place = torch.arange(matrix.shape[-1], device=matrix.device)
        return cls(matrix[:, None], torch.zeros_like(place), place)

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        """The correlations [batch, pair] of the series at two lists of positions."""
        inside = self.matrices[:, self.block[first], self.place[first], self.place[second]]
        return torch.where(self.block[first] == self.block[second], inside, 0)

    def matrix(self) -> Tensor:
        """All correlations [batch, series, series]."""
        positions = torch.arange(len(self.block), device=self.block.device)
        return self.between(positions[:, None], positions)

    def links_different(self, labels: Sequence[str]) -> bool:
        """Whether any two series with different labels are correlated."""
        numbers = self.block.new_zeros(self.matrices.shape[1:3])
        numbers[self.block, self.place] = _numbered(labels, self.block.device)
        return bool(((self.matrices != 0) & (numbers[..., None] != numbers[:, None])).any())

    def mixed(self, noise: Tensor) -> Tensor:
        """Correlated noise from independent noise [path, batch, series, step]."""
        if not self.matrices.triu(1).any():
            return noise
        blocks, width = self.matrices.shape[1:3]
        # The ridge admits more series than years, whose correlation matrix is singular.
        ridge = 1e-9 * torch.eye(width, device=noise.device, dtype=noise.dtype)
        by_block = noise.new_zeros(*noise.shape[:2], blocks, width, noise.shape[-1])
        by_block[:, :, self.block, self.place] = noise
        mixed = torch.einsum("bkst,nbkth->nbksh", torch.linalg.cholesky(self.matrices + ridge), by_block)
        return mixed[:, :, self.block, self.place]


def _numbered(labels: Sequence[str], device: torch.device) -> Tensor:
    """The same number for the same label, counted in the order of first appearance."""
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    return torch.tensor([numbers[label] for label in labels], device=device)
