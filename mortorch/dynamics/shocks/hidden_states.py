"""Transitory jumps and regime switching. Both forecast from their belief about the jump-off year's state."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mortorch._utils.arguments import Positive, Share, checked
from mortorch.dynamics.shocks.base import Array, Estimate, ShockDynamics, Steps, maximise

_SPREADS = {"sigma": Positive, "shock_sigma": Positive}


def _bounds(steps: Steps) -> dict[str, tuple[float, float]]:
    """A shock is at least as volatile as a usual year, which keeps the two states apart and the variances positive."""
    centre, unit = steps.centre, steps.scale
    reach = max(float(np.abs(steps.single - centre).max()), 3 * unit)
    return {
        "drift": (centre - 3 * unit, centre + 3 * unit),
        "sigma": (unit / 4, max(float(steps.single.std()), unit) * 2),
        "shock_mean": (min(centre, 0) - reach, max(centre, 0) + reach),
        "shock_sigma": (unit, 2 * reach),
    }


def _starts(steps: Steps, chances: list[dict[str, float]]) -> list[dict[str, float]]:
    usual = {"drift": steps.centre, "sigma": steps.scale}
    largest = max(float(steps.single.max()) - steps.centre, 3 * steps.scale)
    shocks = [{"shock_mean": largest / 2, "shock_sigma": largest / 3}, {"shock_mean": 0.0, "shock_sigma": largest / 2}]
    return [usual | shock | chance for shock in shocks for chance in chances]


@checked("dynamics")
@dataclass(frozen=True)
class TransitoryJumps(ShockDynamics):
    """A random walk plus, with `probability`, a normal jump that lasts one year (Schnürch 2022, equation 5.25).

    The likelihood is the exact one, of which Chen and Cox's conditional likelihood is an approximation.

    Args:
        shocks: By the name of a series, values of `shock_mean`, `shock_sigma` and `probability` that are not to be
            estimated. `TwoWindow` sets it.
    """

    shock_parameters: ClassVar[tuple[str, ...]] = ("shock_mean", "shock_sigma", "probability")
    n_parameters: ClassVar[int] = 5
    _ranges: ClassVar[Mapping[str, Any]] = _SPREADS | {"probability": Share}

    def estimate(self, steps: Steps, fixed: Mapping[str, float]) -> Estimate:
        from mortorch.dynamics.shocks.filters import jump_filter  # Numba is slow to import

        bounds = _bounds(steps) | {"probability": (1e-3, 0.5)}
        starts = _starts(steps, [{"probability": 0.03}, {"probability": 0.2}])
        found, converged = maximise(
            lambda **trial: jump_filter(*steps, *map(trial.get, bounds))[0], starts, bounds, fixed
        )
        likelihood, law, chances = jump_filter(*steps, *found.values())
        return Estimate(found, likelihood, len(steps.change), converged, law, chances)

    def simulate(self, estimate: Estimate, paths: int, length: int, random: np.random.Generator) -> Array:
        parameters, (weights, means, variances) = estimate.parameters, estimate.state.T
        run = random.choice(len(weights), paths, p=weights / weights.sum())
        jump, increments = random.normal(means[run], np.sqrt(variances[run])), []
        for _ in range(length):
            following = random.normal(parameters["shock_mean"], parameters["shock_sigma"], paths) * (
                random.random(paths) < parameters["probability"]
            )
            increments.append(random.normal(parameters["drift"], parameters["sigma"], paths) + following - jump)
            jump = following
        return np.stack(increments, 1)


@checked("dynamics")
@dataclass(frozen=True)
class RegimeSwitching(ShockDynamics):
    """Normal increments whose mean and variance follow a two-state Markov chain (Schnürch 2022, equation 5.26).

    `enter` is the chance that a shock year follows a usual one, `stay` that it follows a shock year.

    Args:
        shocks: By the name of a series, values of `shock_mean`, `shock_sigma`, `enter` and `stay` that are not to be
            estimated. `TwoWindow` sets it.
    """

    shock_parameters: ClassVar[tuple[str, ...]] = ("shock_mean", "shock_sigma", "enter", "stay")
    n_parameters: ClassVar[int] = 6
    _ranges: ClassVar[Mapping[str, Any]] = _SPREADS | {"enter": Share, "stay": Share}

    def estimate(self, steps: Steps, fixed: Mapping[str, float]) -> Estimate:
        from mortorch.dynamics.shocks.filters import regime_filter  # Numba is slow to import

        bounds = _bounds(steps) | {"enter": (1e-3, 0.5), "stay": (0.01, 0.99)}
        starts = _starts(steps, [{"enter": 0.03, "stay": 0.8}, {"enter": 0.1, "stay": 0.3}])
        found, converged = maximise(
            lambda **trial: regime_filter(*steps, *map(trial.get, bounds))[0], starts, bounds, fixed
        )
        likelihood, chances = regime_filter(*steps, *found.values())
        return Estimate(found, likelihood, len(steps.single), converged, chances[-1:], chances)

    def simulate(self, estimate: Estimate, paths: int, length: int, random: np.random.Generator) -> Array:
        parameters, increments = estimate.parameters, []
        shocked = random.random(paths) < estimate.state[0]
        for _ in range(length):
            shocked = random.random(paths) < np.where(shocked, parameters["stay"], parameters["enter"])
            noise = random.standard_normal(paths)
            increments.append(
                np.where(
                    shocked,
                    parameters["shock_mean"] + parameters["shock_sigma"] * noise,
                    parameters["drift"] + parameters["sigma"] * noise,
                )
            )
        return np.stack(increments, 1)
