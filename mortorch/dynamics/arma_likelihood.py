"""The exact Gaussian likelihood of an ARIMA(p, d, q) process with d <= 1 and missing years.

It is compiled, because studies of pairs of populations run thousands of order searches, for which
statsmodels takes seconds each. The tests check it against statsmodels.
"""

from typing import Any

import numpy as np

from mortorch._utils.compilation import compiled


@compiled()
def coefficients(free: Any) -> Any:
    """Stationary autoregressive coefficients from any real numbers, by way of partial autocorrelations."""
    result = np.zeros(len(free))
    for k in range(len(free)):
        partial, earlier = 0.9999 * np.tanh(free[k]), result.copy()
        for j in range(k):
            result[j] = earlier[j] - partial * earlier[k - 1 - j]
        result[k] = partial
    return result


@compiled()
def _autocovariance(free: Any, p: int, lags: int) -> Any:
    q = len(free) - p
    # Durbin and Levinson's recursion, run backwards, gives the autoregression's autocovariance.
    pure = np.zeros(lags + q + p + 1)
    pure[0], unexplained, ar = 1.0, 1.0, np.zeros(0)
    for lag in range(1, len(pure)):
        for j in range(len(ar)):
            pure[lag] += ar[j] * pure[lag - 1 - j]
        if lag <= p:
            ar = coefficients(free[:lag])
            pure[lag] += ar[-1] * unexplained
            unexplained *= 1 - ar[-1] ** 2
    ma, result = np.ones(q + 1), np.zeros(lags)
    negated = coefficients(free[p:])
    for j in range(q):
        ma[j + 1] = -negated[j]
    for lag in range(lags):
        for i in range(q + 1):
            for j in range(q + 1):
                result[lag] += ma[i] * ma[j] * pure[abs(lag + i - j)] / unexplained
    return result


@compiled()
def covariance(free: Any, p: int, d: int, times: Any) -> Any:
    """At unit innovation variance: of the values at `times`, or for d = 1 of the changes between them."""
    gamma = _autocovariance(free, p, times[-1] - times[0] + 1)
    summed, running = np.zeros(len(gamma)), gamma[0]  # the variance of a sum of so many steps
    for lag in range(1, len(gamma)):
        summed[lag] = summed[lag - 1] + running
        running += 2 * gamma[lag]
    size = len(times) - d
    matrix = np.empty((size, size))
    for i in range(size):
        for j in range(i + 1):
            if d == 0:
                value = gamma[times[i] - times[j]]
            else:
                across = summed[times[i + 1] - times[j]] + summed[abs(times[i] - times[j + 1])]
                value = (across - summed[times[i + 1] - times[j + 1]] - summed[times[i] - times[j]]) / 2
            matrix[i, j] = matrix[j, i] = value
    return matrix


@compiled(fastmath={"reassoc", "contract"})
def deviance(free: Any, p: int, d: int, times: Any, values: Any, design: Any) -> float:
    """-2 log-likelihood, with the variance and the coefficient of `design` at their best."""
    root, size = covariance(free, p, d, times), len(values)
    white, white_design, log_determinant = values.copy(), design.copy(), 0.0
    for i in range(size):
        for j in range(i + 1):
            rest = root[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            if j < i:
                root[i, j] = rest / root[j, j]
                white[i] -= root[i, j] * white[j]
                white_design[i] -= root[i, j] * white_design[j]
            elif rest <= 0:
                return 1e10
            else:
                root[i, i] = np.sqrt(rest)
        white[i] /= root[i, i]
        white_design[i] /= root[i, i]
        log_determinant += 2 * np.log(root[i, i])
    mean = (white * white_design).sum() / max((white_design * white_design).sum(), 1e-300)
    squares = max(((white - mean * white_design) ** 2).sum(), 1e-300)
    return float(size * (1 + np.log(2 * np.pi * squares / size)) + log_determinant)


@compiled()
def deviance_and_slope(free: Any, p: int, d: int, times: Any, values: Any, design: Any) -> Any:
    """Per observation, which gives the optimiser a first step of a sensible length."""
    here, slope = deviance(free, p, d, times, values, design), np.empty(len(free))
    for i in range(len(free)):
        moved = free.copy()
        moved[i] += 1e-6
        slope[i] = (deviance(moved, p, d, times, values, design) - here) / 1e-6
    return here / len(values), slope / len(values)
