"""Hyndman and Khandakar's stepwise choice of an ARIMA order, for one series."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from mortorch.dynamics.arma_likelihood import coefficients, deviance, deviance_and_slope
from mortorch.dynamics.polishing import polish

Array = NDArray[np.float64]
_KPSS_5_PERCENT = 0.463


@dataclass(frozen=True, eq=False)
class Candidate:
    p: int
    d: int
    constant: bool
    free: Array
    deviance: float
    size: int
    converged: bool

    @property
    def ar(self) -> Array:
        return np.asarray(coefficients(self.free[: self.p]))

    @property
    def ma(self) -> Array:
        return np.asarray(-coefficients(self.free[self.p :]))

    @property
    def n_parameters(self) -> int:
        return len(self.free) + self.constant + 1

    @cached_property
    def aicc(self) -> float:
        """Infinite for a fit that failed or has a root next to the unit circle."""
        k, spare = self.n_parameters, self.size - self.n_parameters - 1
        inverse_roots = [*np.roots([1, *-self.ar]), *np.roots([1, *self.ma]), 0]
        if spare <= 0 or not self.converged or np.abs(inverse_roots).max() > 1 / 1.01:
            return math.inf
        return self.deviance + 2 * k + 2 * k * (k + 1) / spare


def needs_difference(values: Array) -> bool:
    """The KPSS test of level stationarity at 5%."""
    centred, size = values - values.mean(), len(values)
    lags = int(3 * math.sqrt(size) / 13)
    terms = [(1 - lag / (lags + 1)) * (centred[lag:] @ centred[:-lag]) for lag in range(1, lags + 1)]
    return bool((centred.cumsum() ** 2).sum() > _KPSS_5_PERCENT * size * (centred @ centred + 2 * sum(terms)))


def fit_order(times: NDArray[np.int64], values: Array, p: int, d: int, q: int, constant: bool) -> Candidate:
    """The maximum-likelihood fit of one order."""
    return _polished(_rough_fit(times, values, p, d, q, constant), times, values)


def _changes_and_design(times: NDArray[np.int64], values: Array, d: int, constant: bool) -> tuple[Array, Array]:
    return np.diff(values, d), (np.diff(times) if d else np.ones(len(times))) * float(constant)


def _rough_fit(times: NDArray[np.int64], values: Array, p: int, d: int, q: int, constant: bool) -> Candidate:
    """Near enough to the maximum to rank orders, since the deviance's error is the square of the coefficients'."""
    changes, design = _changes_and_design(times, values, d, constant)
    free, converged = np.zeros(p + q), True
    if p + q:
        # In units of their spread, since the optimiser's tolerance is relative to the deviance.
        arguments = p, d, times, changes / (changes.std() or 1), design
        result = minimize(deviance_and_slope, free, arguments, "L-BFGS-B", jac=True, options={"gtol": 1e-4})
        free, converged = result.x, bool(result.success or np.abs(result.jac).max() < 1e-2)
    return Candidate(p, d, constant, free, deviance(free, p, d, times, changes, design), len(design), converged)


def _polished(rough: Candidate, times: NDArray[np.int64], values: Array) -> Candidate:
    if not len(rough.free):
        return rough
    arguments = rough.p, rough.d, times, *_changes_and_design(times, values, rough.d, rough.constant)

    # With tanh(free) = sin(angle), a maximum on the edge of the allowed coefficients is not infinitely far away.
    def free_of(angles: Array) -> Array:
        return np.arcsinh(np.sin(angles) / np.abs(np.cos(angles)))

    angles, converged = polish(lambda angles: deviance(free_of(angles), *arguments) / 2, np.arcsin(np.tanh(rough.free)))
    free = free_of(angles)
    return replace(rough, free=free, deviance=deviance(free, *arguments), converged=converged)


def search_order(times: NDArray[np.int64], values: Array, max_order: int) -> Candidate:
    """From the best of five first models, moves to a neighbour for as long as the AICc falls."""
    # The test cannot reject on a handful of values, however steep their trend.
    if len(values) < 8:
        return fit_order(times, values, 0, 1, 0, True)
    d, limit = int(needs_difference(values)), min(max_order, len(values) // 3)

    @cache
    def rough(p: int, q: int, constant: bool) -> Candidate:
        return _rough_fit(times, values, p, d, q, constant)

    def first_below(aicc: float, orders: list[tuple[int, int, bool]]) -> Candidate | None:
        """Only a fit that the search is about to move to is worth polishing."""
        promising = (_polished(rough(*order), times, values) for order in orders if rough(*order).aicc < aicc)
        return next((candidate for candidate in promising if candidate.aicc < aicc), None)

    firsts = [(0, 0, True), (0, 0, False), (1, 0, True), (0, 1, True), (2, 2, True)]
    ranked = sorted((order for order in firsts if max(order[:2]) <= limit), key=lambda order: rough(*order).aicc)
    best = first_below(math.inf, ranked) or rough(*firsts[0])
    while True:
        p, q, constant = best.p, len(best.free) - best.p, best.constant
        moves = [(-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1)]
        near = [(p + i, q + j, constant) for i, j in moves if 0 <= p + i <= limit and 0 <= q + j <= limit]
        better = first_below(best.aicc, [*near, (p, q, not constant)])
        if better is None:
            return best
        best = better
