"""Hyndman and Khandakar's stepwise choice of an ARIMA order, for one series."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from mortorch.dynamics.arma_likelihood import coefficients, deviance, deviance_and_slope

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

    @property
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
    design = (np.diff(times) if d else np.ones(len(times))) * float(constant)
    arguments = p, d, times, np.diff(values, d), design
    free, converged = np.zeros(p + q), True
    if p + q:
        result = minimize(deviance_and_slope, free, arguments, "L-BFGS-B", jac=True, options={"gtol": 1e-4})
        free, converged = result.x, bool(result.success or np.abs(result.jac).max() < 1e-2)
    return Candidate(p, d, constant, free, deviance(free, *arguments), len(design), converged)


def search_order(times: NDArray[np.int64], values: Array, max_order: int) -> Candidate:
    """From the best of five first models, moves to a neighbour for as long as the AICc falls."""
    # The test cannot reject on a handful of values, however steep their trend.
    d = int(len(values) < 8 or needs_difference(values))
    limit = min(max_order, len(values) // 3)

    @cache
    def scored(order: tuple[int, int, bool]) -> tuple[float, Candidate]:
        candidate = fit_order(times, values, order[0], d, order[1], order[2])
        return candidate.aicc, candidate

    firsts = [(0, 0, True), (0, 0, False), (1, 0, True), (0, 1, True), (2, 2, True)]
    best = min((order for order in firsts if max(order[:2]) <= limit), key=lambda order: scored(order)[0])
    if len(values) < 8:
        return scored(firsts[0])[1]
    while True:
        p, q, constant = best
        moves = [(-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1)]
        near = [(p + i, q + j, constant) for i, j in moves if 0 <= p + i <= limit and 0 <= q + j <= limit]
        better = next((order for order in [*near, (p, q, not constant)] if scored(order)[0] < scored(best)[0]), None)
        if better is None:
            return scored(best)[1]
        best = better
