"""How the errors of different populations hang together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Generator, Tensor

from mortorch._utils.randomness import normal
from mortorch._utils.storable import Storable
from mortorch.data import Grid
from mortorch.uncertainty.age_bands import bands_of
from mortorch.uncertainty.pair_sums import PairSums, pooled_by_group

MOST_CORRELATION = 0.99
_LEAST_TIMES = 3
_RECENT_YEARS = 40  # countries have come to move more alike, so earlier years would mislead
_PRIOR_TIMES = 10  # the mean over all pairs of countries counts as so many years of one pair
_LEAST_SIGNAL = 0.25  # the share of a series' variance that is taken as more than counting noise
_TINY = 1e-9


@dataclass(frozen=True, eq=False)
class Dependence(Storable):
    """The correlation of errors between populations. An error is a part of its country plus a part of its population.

    Args:
        sexes: The correlation between the populations of one country.
        countries: The average correlation between those of two countries.
        names: The countries that `pairs` covers. Any other gets the average.
        pairs: The correlations [country, country], since neighbours are more alike than others.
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
        sums = PairSums.by_loadings(unit, loading, 0)
        sums = PairSums(sums.products.fill_diagonal_(0), sums.mass.fill_diagonal_(0))
        if not sums.mass.any():
            return None
        return cls._pooled((unit, unit), (loading, loading), grid)._with_pairs(sums, grid)

    @classmethod
    def of_yearly_changes(cls, errors: Tensor, expected: Tensor, grid: Grid, has_exposure: bool) -> Self | None:
        """From errors one year ahead [population, age, year], averaged over the `expected` deaths, 0 if unknown.

        Taking changes removes lasting biases, which say nothing of how populations move together.
        """
        weight, years = expected.sum(1), len(grid.years)
        mean, known = (errors * expected).sum(1) / weight.clamp(min=1e-12), weight > 0
        recent = torch.arange(1, years, device=errors.device) >= years - _RECENT_YEARS
        counting = 2 / weight[:, 1:].clamp(min=1) if has_exposure else None
        return cls.of(mean.diff(dim=1), known[:, 1:] & known[:, :-1] & recent, grid, counting)

    @classmethod
    def of_age_bands(cls, error: Tensor, noise: Tensor, weight: Tensor, grid: Grid) -> Self | None:
        """From backtests [origin, population, age, lead], by age band: values depend on what many ages share.

        It gives only the averages. Backtests overlap, so their mass does not tell how far to trust a single pair.
        """
        if len(grid.populations) == 1:
            return None
        members = torch.nn.functional.one_hot(bands_of(grid, error.device)).T.to(error)
        total = members @ weight
        divisor = torch.where(total > 0, total, 1)
        mean, mean_noise = members @ (weight * error) / divisor, members @ (weight**2 * noise) / divisor**2
        # The factors of `PairSums.by_squares`, as [population, cell].
        mean, mean_noise, known = (values.movedim(1, 0).flatten(1) for values in (mean, mean_noise, total > 0))
        trust = known / (1 + mean_noise)
        return cls._pooled((trust * mean, trust * mean), (trust * (mean**2 - mean_noise), trust), grid)

    @classmethod
    def _pooled(cls, products: tuple[Tensor, Tensor], mass: tuple[Tensor, Tensor], grid: Grid) -> Self:
        """The two averages, from the factors [population, cell] of the pairs' sums."""
        country = _positions(grid, tuple(dict.fromkeys(grid.countries)), mass[0].device)
        sexes, countries = (min(found, MOST_CORRELATION) for found in pooled_by_group(products, mass, country))
        return cls(max(sexes, countries), countries)

    def _with_pairs(self, sums: PairSums, grid: Grid) -> Self:
        """Adds the correlation of each pair of countries, shrunk to the average. The mass must count years."""
        names = tuple(dict.fromkeys(grid.countries))
        member = torch.nn.functional.one_hot(_positions(grid, names, sums.mass.device)).double()
        products, mass = (member.T @ by_population @ member for by_population in sums)
        prior = _PRIOR_TIMES * member.sum(0) * member.sum(0)[:, None]
        return replace(self, names=names, pairs=((products + prior * self.countries) / (mass + prior)).cpu())

    def normal(self, shape: Sequence[int], grid: Grid, generator: Generator, like: Tensor) -> Tensor:
        """Standard normal values [path, population, ...] with these correlations between the populations."""
        countries = tuple(dict.fromkeys(grid.countries))
        national = normal((shape[0], len(countries), math.prod(shape[2:])), generator, like)
        individual = normal(shape, generator, like)
        if self.pairs is None:
            shared = self._evenly_mixed(national)[:, _positions(grid, countries, like.device)]
        else:
            shared = self._root(countries)[_positions(grid, countries, torch.device("cpu"))].to(like) @ national
        return shared.reshape(individual.shape).add_(individual, alpha=math.sqrt(1 - self.sexes))

    def _evenly_mixed(self, national: Tensor) -> Tensor:
        """`_root` @ `national` if all pairs are alike: one eigenvalue is of the countries' mean, one of the rest."""
        count = national.shape[1]
        of_mean, of_rest = max(self.sexes + (count - 1) * self.countries, 0), max(self.sexes - self.countries, 0)
        variance = (of_mean + (count - 1) * of_rest) / count
        scale = self.sexes / variance if variance else 0
        mean = national.mean(1, keepdim=True)
        return math.sqrt(scale * of_mean) * mean + math.sqrt(scale * of_rest) * (national - mean)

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
