"""The correlations of past errors over ages, leads and populations, as the parameters of a `correlated_field`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Generator, Tensor

from mortorch._utils.storable import Storable
from mortorch.data import Grid
from mortorch.uncertainty.backtest_errors import BacktestErrors
from mortorch.uncertainty.correlated_field import Part, correlated_field, fading, lasting, passing
from mortorch.uncertainty.dependence import MOST_CORRELATION, Dependence
from mortorch.uncertainty.pair_sums import PairSums

_REACHES = (1.0, 2.0, 3.0, 5.0, 8.0, 12.0, 20.0, 30.0)
_MOST_NOISE = 0.2  # five expected deaths; with fewer, a log rate's variance is not about 1 / deaths
_OUTLIER = 4.0  # in standard deviations; a war or a famine must not decide the correlations alone
_AGE_LAG, _YEAR_LAG = 10, 3
_MOST_NEIGHBOUR_CORRELATION = 0.995


@dataclass(frozen=True)
class Correlation(Storable):
    """lasting + fading x exp(-d / reach) at a distance d > 0. What is left of 1 belongs to each position alone.

    Args:
        lasting: The share of the variance that all positions have in common.
        fading: The share that near positions have in common.
        reach: The distance over which that share falls by the factor e.
    """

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
        apart, weight, found = (part[pairs].cpu().numpy() for part in (distance, squares.sqrt(), products / squares))
        from scipy.optimize import nnls  # slow to import

        fits = []
        for reach in _REACHES:
            design = np.stack([np.ones_like(apart), np.exp(-apart / reach)], 1)
            shares, misfit = nnls(design * weight[:, None], found * weight)
            fits.append((misfit, reach, (shares / max(shares.sum() / MOST_CORRELATION, 1)).tolist()))
        _, reach, (lasting_share, fading_share) = min(fits)
        return cls(lasting_share, fading_share, reach)

    @property
    def unshared(self) -> float:
        return 1 - self.lasting - self.fading

    def matrix(self, positions: Tensor) -> Tensor:
        distance = (positions[:, None] - positions).abs()
        shared = self.lasting + self.fading * (-distance / self.reach).exp()
        return shared + self.unshared * (distance == 0).to(distance)


@dataclass(frozen=True)
class ErrorField(Storable):
    """The correlation of two cells is the product of those of their ages, their leads and their populations.

    Args:
        ages: The correlation between ages.
        leads: The correlation between the years of a forecast.
        populations: The correlation between populations; None for none.
    """

    ages: Correlation
    leads: Correlation
    populations: Dependence | None

    @classmethod
    def of(cls, errors: BacktestErrors, variance: Tensor, grid: Grid) -> Self:
        """`variance` is that of the underlying rates' errors, in the shape of `errors`."""
        usable = errors.known & (errors.noise <= _MOST_NOISE) & (variance > 0)
        variance = torch.where(usable, variance, 1)
        noise = errors.noise / variance
        limit = _OUTLIER * (1 + noise).sqrt()
        error, weight = (errors.error / variance.sqrt()).clamp(-limit, limit), usable / (1 + noise)
        ages, leads = error.new_tensor(grid.mid_ages), error.new_tensor(range(error.shape[-1]))
        return cls(
            Correlation.of(*PairSums.by_squares(error, noise, weight, 2), ages),
            Correlation.of(*PairSums.by_squares(error, noise, weight, 3), leads),
            Dependence.of_age_bands(error, noise, weight, grid),
        )

    def carrying_all(self, share: float) -> Self:
        """For a field that is `share` of a variance whose rest is independent: so that the sum is as correlated."""
        if self.populations is None or share == 0:
            return self
        in_sum = self.populations.sexes, self.populations.countries
        sexes, countries = (min(correlation / share, MOST_CORRELATION) for correlation in in_sum)
        return replace(self, populations=Dependence(sexes, countries))

    def draws(self, paths: int, grid: Grid, generator: Generator, like: Tensor) -> Iterator[Tensor]:
        """The field [path, population, age], for one year after the other without end."""
        ages = self.ages.matrix(torch.tensor(grid.mid_ages, dtype=torch.float64, device="cpu"))
        leads, single_precision = self.leads, like.new_empty(0, dtype=torch.float32)
        parts = [
            Part(leads.lasting, lasting, self.populations),
            Part(leads.fading, fading(math.exp(-1 / leads.reach)), self.populations),
            Part(leads.unshared, passing, self.populations),
        ]
        for values in correlated_field(parts, ages, (paths, *grid.shape[:2]), grid, generator, single_precision):
            yield values.to(like)


def neighbour_correlations(residuals: Tensor, systematic: Tensor, total: Tensor) -> tuple[float, float]:
    """The AR(1) coefficients over ages and over years, from the correlation at one longer lag each.

    A sum over many ages or years depends on the distant pairs, which the nearest ones would understate.

    Args:
        residuals: The errors [..., age, year].
        systematic: The variance of the underlying rates' errors; 0 in unknown cells.
        total: That variance with the counting noise.
    """
    unit = total.clamp(min=1e-12).rsqrt() * (systematic > 0)
    error, loading = (residuals * unit).clamp(-_OUTLIER, _OUTLIER).double(), (systematic.sqrt() * unit).double()

    def coefficient(axis: int, wanted_lag: int) -> float:
        positions = torch.arange(error.shape[axis], device=error.device)
        lag = min(wanted_lag, len(positions) - 1)
        at_lag = PairSums.by_loadings(error, loading, axis).pooled(positions - positions[:, None] == lag)
        return min(math.pow(at_lag, 1 / max(lag, 1)), _MOST_NEIGHBOUR_CORRELATION)

    return coefficient(-2, _AGE_LAG), coefficient(-1, _YEAR_LAG)
