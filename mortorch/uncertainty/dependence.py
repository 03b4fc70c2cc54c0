"""How the errors of different populations hang together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Generator, Tensor

from mortorch._utils.randomness import normal
from mortorch._utils.storable import Storable
from mortorch.data import Grid

_LEAST_TIMES = 3
_MOST_CORRELATION = 0.99
_PRIOR_TIMES = 10  # the mean over all pairs of countries counts as so many years of one pair
_LEAST_SIGNAL = 0.25  # the share of a series' variance that is taken as more than counting noise
_TINY = 1e-9


@dataclass(frozen=True, eq=False)
class Dependence(Storable):
    """The correlation of errors between the `sexes` of one country, and on average between `countries`.

    An error is the sum of a part of its country and a part of its own. `pairs` [country, country] holds
    the correlations between the countries in `names`, since neighbours are more alike than others.
    Any other country gets the average.
    """

    sexes: float
    countries: float
    names: tuple[str, ...] = ()
    pairs: Tensor | None = None

    @classmethod
    def of(cls, errors: Tensor, known: Tensor, grid: Grid, noise: Tensor | None = None) -> Self | None:
        """From series [population, time]; None if no two of them overlap.

        `noise` is the variance of the counting noise in each error, which would dilute the correlations.
        """
        known = known & (known.sum(1, keepdim=True) >= _LEAST_TIMES)

        def mean(values: Tensor) -> Tensor:
            return torch.where(known, values, 0).double().sum(1, keepdim=True) / known.sum(1, keepdim=True).clamp(min=1)

        centred = torch.where(known, errors - mean(errors), 0)
        variance = mean(centred**2).clamp(min=_TINY**2)
        signal = variance if noise is None else torch.maximum(variance - mean(noise), _LEAST_SIGNAL * variance)
        unit, loading = centred / variance.sqrt(), known * (signal / variance).sqrt()
        names = tuple(dict.fromkeys(grid.countries))
        member = torch.nn.functional.one_hot(_positions(grid, names, errors.device)).double()
        products, mass = (member.T @ (own @ own.T).fill_diagonal_(0) @ member for own in (unit, loading))
        if not mass.any():
            return None
        same = torch.eye(len(names), dtype=torch.bool, device=errors.device)
        sexes, countries = (float(products[own].sum() / mass[own].sum().clamp(min=_TINY)) for own in (same, ~same))
        countries = min(max(countries, 0.0), _MOST_CORRELATION)
        prior = _PRIOR_TIMES * member.sum(0) * member.sum(0)[:, None]
        pairs = (products + prior * countries) / (mass + prior)
        return cls(min(max(sexes, countries), _MOST_CORRELATION), countries, names, pairs.cpu())

    def normal(self, shape: Sequence[int], grid: Grid, generator: Generator, like: Tensor) -> Tensor:
        """Standard normal values [path, population, ...] with these correlations between the populations."""
        countries = tuple(dict.fromkeys(grid.countries))
        loadings = self._root(countries)[_positions(grid, countries, torch.device("cpu"))].to(like)
        national = normal((shape[0], len(countries), math.prod(shape[2:])), generator, like)
        own = normal(shape, generator, like)
        return (loadings @ national).view(own.shape).add_(own, alpha=math.sqrt(1 - self.sexes))

    def _root(self, countries: tuple[str, ...]) -> Tensor:
        """A root of the covariance of the countries' parts. Pairs from different years need not fit together."""
        covariance = torch.full((len(countries),) * 2, self.countries, dtype=torch.float64, device="cpu")
        if self.pairs is not None and (rows := [row for row, name in enumerate(countries) if name in self.names]):
            stored = [self.names.index(countries[row]) for row in rows]
            covariance[torch.tensor(rows, device="cpu")[:, None], rows] = self.pairs[stored][:, stored]
        values, vectors = torch.linalg.eigh(covariance.fill_diagonal_(self.sexes))
        root: Tensor = vectors * values.clamp(min=0).sqrt() @ vectors.T
        return torch.nn.functional.normalize(root, dim=1) * math.sqrt(self.sexes)


def _positions(grid: Grid, countries: Sequence[str], device: torch.device) -> Tensor:
    numbers = {country: number for number, country in enumerate(countries)}
    return torch.tensor([numbers[country] for country in grid.countries], device=device)
