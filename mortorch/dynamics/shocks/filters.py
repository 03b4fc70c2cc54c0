"""Exact likelihoods of the two models with a hidden state, compiled because optimisers call them often."""

import math
from typing import Any

import numpy as np

from mortorch._utils.compilation import compiled


@compiled()
def _density(value: float, mean: float, variance: float) -> float:
    return math.exp(-((value - mean) ** 2) / (2 * variance)) / math.sqrt(2 * math.pi * variance) + 1e-300


@compiled()
def jump_filter(
    change: Any, gaps: Any, drift: float, sigma: float, mean: float, spread: float, probability: float
) -> Any:
    """The log-likelihood, the last jump's law as rows (weight, mean, variance), and each year's chance of a jump.

    A year without a jump pins the hidden state to 0. So given the past, the jump is a mixture with
    one Gaussian for each length of the current run of jumps.
    """
    law, chances = np.zeros((len(change) + 2, 3)), np.zeros(len(change))
    law[0, 0], law[1, 0], law[1, 1], law[1, 2] = 1 - probability, probability, mean, spread**2
    count, total = 2, 0.0
    for t in range(len(change)):
        calm, mass = 0.0, 0.0
        for run in range(count - 1, -1, -1):
            weight, centre, variance = law[run, 0], gaps[t] * drift - law[run, 1], gaps[t] * sigma**2 + law[run, 2]
            calm += weight * (1 - probability) * _density(change[t], centre, variance)
            gain = spread**2 / (variance + spread**2)
            law[run + 1, 0] = weight * probability * _density(change[t], centre + mean, variance + spread**2)
            law[run + 1, 1], law[run + 1, 2] = mean + gain * (change[t] - centre - mean), gain * variance
            mass += law[run + 1, 0]
        law[0, 0], mass, count = calm, mass + calm, count + 1
        for run in range(count):
            law[run, 0] /= mass
        while count > 2 and law[count - 1, 0] < 1e-30:
            count -= 1
        total, chances[t] = total + math.log(mass), 1 - law[0, 0]
    return total, law[:count], chances


@compiled()
def regime_filter(
    change: Any, gaps: Any, drift: float, sigma: float, mean: float, spread: float, enter: float, stay: float
) -> Any:
    """Hamilton's filter from the stationary law: the log-likelihood, and the smoothed chances of the shock regime.

    An increment across missing years says nothing about the regime, and only lets time pass.
    """
    steady, size = enter / (enter + 1 - stay), len(change)
    predicted, chances, total, chance = np.zeros(size), np.zeros(size), 0.0, steady
    for t in range(size):
        predicted[t] = chance = steady + (stay - enter) ** int(gaps[t]) * (chance - steady)
        if gaps[t] == 1:
            shock = chance * _density(change[t], mean, spread**2)
            mass = shock + (1 - chance) * _density(change[t], drift, sigma**2)
            total, chance = total + math.log(mass), shock / mass
        chances[t] = chance
    for t in range(size - 2, -1, -1):
        onward = steady + (stay - enter) ** int(gaps[t + 1]) * (1 - steady)
        chances[t] *= onward * chances[t + 1] / predicted[t + 1] + (1 - onward) * (1 - chances[t + 1]) / (
            1 - predicted[t + 1]
        )
    return total, chances
