"""Independent increments with a heavy upper tail. Increments across missing years are not used."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, ClassVar

import numpy as np

from mortorch._utils.arguments import AtLeast, Between, Positive, Share, checked
from mortorch.dynamics.polishing import polish
from mortorch.dynamics.shocks.base import Array, Estimate, ShockDynamics, Steps, maximise
from mortorch.errors import MortorchError, listing


def _normal(values: Array, mean: float, deviation: float) -> float:
    return float(
        -(((values - mean) / deviation) ** 2).sum() / 2 - len(values) * math.log(deviation * math.sqrt(2 * math.pi))
    )


@checked("dynamics")
@dataclass(frozen=True)
class Lognormal(ShockDynamics):
    """Independent increments with a shifted lognormal distribution.

    log(increment + shift) ~ N(log_mean, log_sigma^2), with a shift that makes every increment positive.
    The likelihood is unbounded as the smallest shifted increment goes to 0, so that one stays above
    a twentieth of the increments' spread. A very large shift is the normal distribution.

    Args:
        shocks: Has no effect, since no parameter of this distribution describes shocks alone.
    """

    n_parameters: ClassVar[int] = 3

    def estimate(self, steps: Steps, fixed: Mapping[str, float]) -> Estimate:
        values, least = steps.single, float(steps.single.min())

        def profile(log_margin: float) -> tuple[float, dict[str, float]]:
            margin = steps.scale * math.exp(log_margin)
            # Less log(margin), which would cost a nearly normal series its digits.
            logs = np.log1p((values - least) / margin)
            mean, sigma = float(logs.mean()), max(float(logs.std()), 1e-9)
            likelihood = _normal(logs, mean, sigma) - float(logs.sum()) - len(values) * math.log(margin)
            return likelihood, {"shift": margin - least, "log_mean": mean + math.log(margin), "log_sigma": sigma}

        grid = np.linspace(math.log(0.05), math.log(1000), 40)
        start = grid[[np.argmax([profile(point)[0] for point in grid])]]
        best, converged = polish(lambda point: -profile(point[0])[0], start, grid[0], grid[-1])
        likelihood, parameters = profile(best[0])
        return Estimate(parameters, likelihood, len(values), converged)

    def simulate(self, estimate: Estimate, paths: int, length: int, random: np.random.Generator) -> Array:
        parameters = estimate.parameters
        return (
            random.lognormal(parameters["log_mean"], parameters["log_sigma"], (length, paths)).T - parameters["shift"]
        )


def body_likelihood(values: Array, threshold: float, drift: float, sigma: float) -> float:
    from scipy.special import log_ndtr  # SciPy is slow to import

    below = values[values <= threshold]
    return _normal(below, drift, sigma) + (len(values) - len(below)) * float(log_ndtr((drift - threshold) / sigma))


def tail_likelihood(excess: Array, shape: float, scale: float, penalised: bool = False) -> float:
    """Generalised Pareto. The penalty of Coles and Dixon keeps the shape away from 1."""
    logs = np.log1p(shape * excess / scale) / shape if shape > 1e-12 else excess / scale
    return float(-len(excess) * math.log(scale) - (1 + shape) * logs.sum() - penalised * shape / (1 - shape))


@checked("dynamics")
@dataclass(frozen=True)
class PeaksOverThreshold(ShockDynamics):
    """Normal increments up to a threshold, and generalised Pareto ones above it (Schnürch 2022, equation 5.23).

    The threshold is the empirical quantile from 85% to 95% with the highest profile likelihood.
    The shape lies in [0, 0.95]: a negative one would bound the size of a shock, and could rule out
    one that has happened.

    Args:
        shocks: By the name of a series, values of `quantile`, `shape` and `scale` that are not to be estimated.
            `TwoWindow` sets it.
    """

    shock_parameters: ClassVar[tuple[str, ...]] = ("quantile", "shape", "scale")
    n_parameters: ClassVar[int] = 5
    _ranges: ClassVar[Mapping[str, Any]] = {
        "quantile": Share,
        "shape": Annotated[float, AtLeast(0), Between(-math.inf, 1)],
        "scale": Positive,
    }

    def estimate(self, steps: Steps, fixed: Mapping[str, float]) -> Estimate:
        if fixed:
            if missing := [name for name in self.shock_parameters if name not in fixed]:
                raise MortorchError(
                    f"dynamics.shocks must give the whole tail of a series, but lacks {listing(missing)}"
                )
            return self._at(steps, fixed["quantile"], {name: fixed[name] for name in ("shape", "scale")}, False)
        best = max(
            (self._at(steps, percent / 100, {}, False) for percent in range(85, 96)), key=lambda fit: fit.log_likelihood
        )
        return self._at(steps, best.parameters["quantile"], {}, True)

    def _at(self, steps: Steps, quantile: float, tail: dict[str, float], penalised: bool) -> Estimate:
        values, centre, unit = steps.single, steps.centre, steps.scale
        threshold = float(np.quantile(values, quantile))
        excess = values[values > threshold] - threshold
        bounds = {"drift": (centre - 5 * unit, centre + 5 * unit), "sigma": (unit / 4, 100 * unit)}
        body, converged = maximise(
            partial(body_likelihood, values, threshold), [{"drift": centre, "sigma": unit}], bounds, {}
        )
        if not tail:
            bounds = {"shape": (0, 0.95), "scale": (unit / 10, 1000 * unit)}
            tail, done = maximise(
                partial(tail_likelihood, excess, penalised=penalised), [{"shape": 0.2, "scale": unit}], bounds, {}
            )
            converged = converged and done
        likelihood = body_likelihood(values, threshold, **body) + tail_likelihood(excess, tail["shape"], tail["scale"])
        return Estimate(
            body | tail | {"quantile": quantile, "threshold": threshold}, likelihood, len(values), converged
        )

    def simulate(self, estimate: Estimate, paths: int, length: int, random: np.random.Generator) -> Array:
        from scipy.special import log_ndtr  # SciPy is slow to import

        parameters = estimate.parameters
        values, shape = (
            random.normal(parameters["drift"], parameters["sigma"], (length, paths)).T,
            max(parameters["shape"], 1e-12),
        )
        above = values > parameters["threshold"]
        # The normal draw's own tail probability gives the Pareto draw.
        depth = log_ndtr((parameters["drift"] - parameters["threshold"]) / parameters["sigma"]) - log_ndtr(
            (parameters["drift"] - values[above]) / parameters["sigma"]
        )
        values[above] = parameters["threshold"] + parameters["scale"] * np.expm1(shape * depth) / shape
        return values
