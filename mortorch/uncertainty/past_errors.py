"""The spread of a baseline's forecasts, from its values errors at earlier jump-off years."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from mortorch._utils.storable import Storable
from mortorch.data import Grid, MortalityData
from mortorch.data.history import History
from mortorch.uncertainty import age_bands
from mortorch.uncertainty.backtest_errors import BacktestErrors
from mortorch.uncertainty.dependence import Dependence
from mortorch.uncertainty.error_field import Correlation, ErrorField

_LEAST_EXPECTED_DEATHS = 5  # with fewer, the variance that counting gives a log rate is not known well enough
_LEAST_CELLS = 30
_LEAST_LEADS = 3
_REWEIGHTINGS = 3
_OUTLIER = 4.0  # in standard deviations; a war must not decide the spread alone
_LEAST_YEARLY_VARIANCE = 1e-6
_JITTER = 1e-9
_ASSUMED_TERMS = (0.02**2, 0.02**2, 0.01**2, 1.0)
_ASSUMED_FIELD = ErrorField(Correlation(0.3, 0.5, 12.0), Correlation(0.4, 0.5, 8.0), Dependence(0.7, 0.3))


class Hindcast(NamedTuple):
    """Forecast log rates [population, age, origin, lead] that used no year after their origin."""

    origins: Tensor
    log_rate: Tensor


def scarcity_at(exposure: Tensor, log_rate: Tensor) -> Tensor:
    """1 / (1 + the expected deaths): about the variance that counting them gives a log rate."""
    return 1 / (1 + exposure * log_rate.exp())


def scarcity_of(history: History, origins: Tensor, log_rate: Tensor) -> Tensor:
    """That at the jump-off, about the noise of a start, [population, age, origin, 1]."""
    return scarcity_at(history.exposure[..., origins, None], log_rate[..., :1])


@dataclass(frozen=True, eq=False)
class PastErrors(Storable):
    """The variance of an underlying log rate after h years: a + b h + c h^2 + d scarcity.

    Args:
        terms: a, b, c and d for each age band, [band, 4].
        years_seen: The longest lead among the errors; 0 if there were too few, so that the rest is assumed.
        field: The correlations of the errors.
    """

    terms: Tensor
    years_seen: int
    field: ErrorField

    @classmethod
    def of(cls, hindcast: Hindcast | None, data: MortalityData) -> Self:
        assumed = cls(data.deaths.new_tensor([_ASSUMED_TERMS] * len(age_bands.LABELS)), 0, _ASSUMED_FIELD)
        if hindcast is None:
            return assumed
        errors, scarcity = _errors_of(hindcast, data)
        years = scarcity.new_tensor(range(1, errors.known.shape[-1] + 1)) * data.grid.year_step
        seen = years[errors.known.flatten(0, 2).any(0)]
        bands, numbers = age_bands.bands_of(data.grid, years.device), range(len(age_bands.LABELS))
        fits = {}
        for number in numbers:
            known, *parts = (values[:, :, bands == number] for values in (*errors[:3], scarcity))
            if known.sum() >= _LEAST_CELLS:
                cells = known.flatten().nonzero()[:, 0]
                fits[number] = _fit_terms(*(values.expand_as(known).flatten()[cells] for values in (*parts, years)))
        if not fits or len(seen) < _LEAST_LEADS:
            return assumed
        terms = torch.stack(age_bands.for_every_band(fits))
        variance = cls(terms, int(seen[-1]), _ASSUMED_FIELD).variance(data.grid, years, scarcity)
        return cls(terms, int(seen[-1]), ErrorField.of(errors, variance, data.grid))

    def variance(self, grid: Grid, years: Tensor, scarcity: Tensor) -> Tensor:
        """[..., age, lead]. Beyond the leads seen, it grows at least as fast as the assumed variance."""
        terms = age_bands.blended(self.terms.to(years), grid)
        constant, walk, drift, start = terms.T[..., None]
        seen = years.clamp(max=self.years_seen)
        _, least_walk, least_drift, _ = _ASSUMED_TERMS
        later = walk.clamp(min=least_walk) * (years - seen) + drift.clamp(min=least_drift) * (years**2 - seen**2)
        return constant + walk.clamp(min=_LEAST_YEARLY_VARIANCE) * seen + drift * seen**2 + later + start * scarcity


def _errors_of(hindcast: Hindcast, data: MortalityData) -> tuple[BacktestErrors, Tensor]:
    """The errors, and the scarcity [origin, population, age, 1] at their jump-off."""
    history, (origins, log_rate) = History.of(data), hindcast
    leads = log_rate.shape[-1]
    observed, exposure = (history.ahead(values, origins, leads) for values in (data.log_rates, history.exposure))
    expected = exposure * log_rate.exp()
    known = (expected >= _LEAST_EXPECTED_DEATHS) & (history.exposure[..., origins, None] > 0)
    inverse = torch.where(known & data.has_exposure, 1 / expected, 0)
    noise = inverse + 1.5 * inverse**2  # the variance of the log of a Poisson count, to second order
    parts = known, torch.where(known, observed - log_rate, 0), noise, scarcity_of(history, origins, log_rate)
    known, error, noise, scarcity = (values.movedim(2, 0).contiguous() for values in parts)
    no_intervals = error.new_zeros(()).expand_as(error)
    return BacktestErrors(known, error, noise, no_intervals, no_intervals), scarcity


def _fit_terms(error: Tensor, noise: Tensor, scarcity: Tensor, years: Tensor) -> Tensor:
    """Regresses squared errors [cell], net of noise, on the four terms, weighted by their inverse variance."""
    from scipy.optimize import nnls  # slow to import

    design = torch.stack([torch.ones_like(years), years, years**2, scarcity])
    terms, squares = error.new_tensor(_ASSUMED_TERMS), error**2
    for _ in range(_REWEIGHTINGS):
        total = terms @ design + noise + _LEAST_YEARLY_VARIANCE
        weighted, target = design / total, (squares.minimum(_OUTLIER**2 * total) - noise) / total
        gram, moments = (weighted @ weighted.T).cpu().numpy(), (weighted @ target).cpu().numpy()
        root = np.linalg.cholesky(gram + _JITTER * np.diag(gram.diagonal()))
        terms = error.new_tensor(nnls(root.T, np.linalg.solve(root, moments))[0])
    return terms
