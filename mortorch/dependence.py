"""How the errors of different populations hang together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Generator, Tensor

from mortorch.data import Grid
from mortorch.randomness import normal
from mortorch.storable import Storable

_LEAST_TIMES = 3
_MOST_CORRELATION = 0.99


@dataclass(frozen=True)
class Dependence(Storable):
    """The correlation of errors between the `sexes` of one country, and between any two `countries`.

    An error is the sum of a part that all populations share, one of its country and one of its own.
    Two numbers can be estimated from a short history, and they serve new populations too.
    """

    sexes: float
    countries: float

    @classmethod
    def of(cls, errors: Tensor, known: Tensor, grid: Grid) -> Self | None:
        """The mean correlations of series [population, time]; None if no two of them overlap."""
        known = known & (known.sum(1, keepdim=True) >= _LEAST_TIMES)
        count = known.sum(1, keepdim=True).clamp(min=1)
        centred = torch.where(known, errors - torch.where(known, errors, 0).sum(1, keepdim=True) / count, 0).double()
        unit = centred / (centred.square().sum(1, keepdim=True) / count).sqrt().clamp(min=1e-12)
        products, overlap = unit @ unit.T, known.double() @ known.double().T
        country = _country_numbers(grid, errors.device)
        same = country[:, None] == country
        pairs = {"sexes": same & ~torch.eye(len(same), dtype=torch.bool, device=same.device), "countries": ~same}
        found = {
            name: float(products[own].sum() / overlap[own].sum()) for name, own in pairs.items() if overlap[own].any()
        }
        if not found:
            return None
        countries = min(max(found.get("countries", 0.0), 0.0), _MOST_CORRELATION)
        return cls(min(max(found.get("sexes", countries), countries), _MOST_CORRELATION), countries)

    def normal(self, shape: Sequence[int], grid: Grid, generator: Generator, like: Tensor) -> Tensor:
        """Standard normal values [path, population, ...] with these correlations between the populations."""
        paths, _, *rest = shape
        country = _country_numbers(grid, like.device)
        shared = math.sqrt(self.countries) * normal((paths, 1, *rest), generator, like)
        national = normal((paths, len(set(grid.countries)), *rest), generator, like)
        national = national.mul_(math.sqrt(self.sexes - self.countries)).add_(shared)
        return national[:, country].add_(normal(shape, generator, like), alpha=math.sqrt(1 - self.sexes))


def _country_numbers(grid: Grid, device: torch.device) -> Tensor:
    numbers = {country: number for number, country in enumerate(dict.fromkeys(grid.countries))}
    return torch.tensor([numbers[country] for country in grid.countries], device=device)
