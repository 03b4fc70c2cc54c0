"""A standard normal field over populations, ages and years that is correlated as backtest errors were."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Generator, Tensor

from mortorch._utils.randomness import normal
from mortorch._utils.storable import Storable
from mortorch.data import Grid
from mortorch.uncertainty.age_bands import bands_of
from mortorch.uncertainty.backtest_errors import BacktestErrors
from mortorch.uncertainty.dependence import Dependence

_REACHES = (1.0, 2.0, 3.0, 5.0, 8.0, 12.0, 20.0, 30.0)
_MOST_NOISE = 0.2  # five expected deaths; with fewer, a log rate's variance is not about 1 / deaths
_OUTLIER = 4.0  # in standard deviations; a war or a famine must not decide the correlations alone
_MOST_CORRELATION = 0.99


@dataclass(frozen=True)
class Correlation(Storable):
    """lasting + fading x exp(-d / reach) at a distance d > 0. What is left of 1 belongs to each position alone."""

    lasting: float = 0.0
    fading: float = 0.0
    reach: float = 1.0

    @classmethod
    def of(cls, products: Tensor, squares: Tensor, positions: Tensor) -> Self:
        """By weighted least squares on the correlations `products` / `squares` of pairs of positions."""
        distance = (positions[:, None] - positions).abs()
        pairs = (distance > 0) & (squares > 0)
        if not pairs.any():
            return cls()
        apart, weight, found = (own[pairs].cpu().numpy() for own in (distance, squares.sqrt(), products / squares))
        from scipy.optimize import nnls  # slow to import

        fits = []
        for reach in _REACHES:
            design = np.stack([np.ones_like(apart), np.exp(-apart / reach)], 1)
            shares, misfit = nnls(design * weight[:, None], found * weight)
            fits.append((misfit, reach, (shares / max(shares.sum() / _MOST_CORRELATION, 1)).tolist()))
        _, reach, (lasting, fading) = min(fits)
        return cls(lasting, fading, reach)

    @property
    def own(self) -> float:
        return 1 - self.lasting - self.fading

    def matrix(self, positions: Tensor) -> Tensor:
        distance = (positions[:, None] - positions).abs()
        return self.lasting + self.fading * (-distance / self.reach).exp() + self.own * (distance == 0).to(distance)


@dataclass(frozen=True)
class ErrorField(Storable):
    """The correlation of two cells is the product of those of their ages, their leads and their populations."""

    ages: Correlation
    leads: Correlation
    populations: Dependence | None

    @classmethod
    def of(cls, errors: BacktestErrors, variance: Tensor, grid: Grid) -> Self:
        """`variance` is that of the underlying rates' errors, in the shape of `errors`.

        Counting noise is independent between cells. So it leaves the products of two errors unbiased,
        and only has to be taken out of their squares.
        """
        usable = errors.known & (errors.noise <= _MOST_NOISE) & (variance > 0)
        variance = torch.where(usable, variance, 1)
        noise = errors.noise / variance
        limit = _OUTLIER * (1 + noise).sqrt()
        error, weight = (errors.error / variance.sqrt()).clamp(-limit, limit), usable / (1 + noise)
        ages, leads = error.new_tensor(grid.mid_ages), error.new_tensor(range(error.shape[-1]))
        return cls(
            Correlation.of(*_pair_sums(error, noise, weight, 2), ages),
            Correlation.of(*_pair_sums(error, noise, weight, 3), leads),
            _dependence(error, noise, weight, grid),
        )

    def carrying_all(self, share: float) -> Self:
        """For a field that is `share` of a variance whose rest is independent: so that the sum is as correlated."""
        if self.populations is None or share == 0:
            return self
        sexes, countries = (
            min(own / share, _MOST_CORRELATION) for own in (self.populations.sexes, self.populations.countries)
        )
        return replace(self, populations=Dependence(sexes, countries))

    def draws(self, paths: int, grid: Grid, generator: Generator, like: Tensor) -> Iterator[Tensor]:
        """The field [path, population, age], for one year after the other without end."""
        ages = torch.tensor(grid.mid_ages, dtype=torch.float64, device="cpu")
        mixing = torch.linalg.cholesky(self.ages.matrix(ages)).T.float().to(like.device)
        shape, leads, kept = (paths, *grid.shape[:2]), self.leads, math.exp(-1 / self.leads.reach)

        def draw() -> Tensor:
            if self.populations is None:
                return normal(shape, generator, mixing)
            return self.populations.normal(shape, grid, generator, mixing)

        lasting, fading = math.sqrt(leads.lasting) * draw(), draw()
        while True:
            yield ((lasting + math.sqrt(leads.fading) * fading + math.sqrt(leads.own) * draw()) @ mixing).to(like)
            fading = kept * fading + math.sqrt(1 - kept**2) * draw()


def _pair_sums(error: Tensor, noise: Tensor, weight: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """For each pair of positions on an axis, the weighted sums of products and of squares net of noise."""
    error, noise, weight = (own.movedim(axis, 0).flatten(1) for own in (error, noise, weight))
    squares = (weight * (error**2 - noise)) @ weight.T
    return (weight * error) @ (weight * error).T, (squares + squares.T) / 2


def _dependence(error: Tensor, noise: Tensor, weight: Tensor, grid: Grid) -> Dependence | None:
    """From the mean errors of age bands, since values depend on what many ages have in common."""
    if len(grid.populations) == 1:
        return None
    members = torch.nn.functional.one_hot(bands_of(grid, error.device)).T.to(error)
    total = members @ weight
    divisor = torch.where(total > 0, total, 1)
    mean, mean_noise = members @ (weight * error) / divisor, members @ (weight**2 * noise) / divisor**2
    products, squares = _pair_sums(mean, mean_noise, (total > 0) / (1 + mean_noise), 1)
    country = torch.tensor([grid.countries.index(name) for name in grid.countries], device=error.device)
    same_country = country[:, None] == country
    other_sex = same_country & ~torch.eye(len(country), dtype=torch.bool, device=error.device)

    def pooled(pairs: Tensor) -> float:
        net = float(squares[pairs].sum())
        return min(max(float(products[pairs].sum()) / net, 0.0), _MOST_CORRELATION) if net > 0 else 0.0

    countries = pooled(~same_country)
    return Dependence(max(pooled(other_sex), countries), countries)
