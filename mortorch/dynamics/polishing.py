"""Newton's method that ends every numerical likelihood fit of the dynamics.

SciPy's optimisers stop once the objective barely falls. That leaves the parameters right to a few digits, and
the other digits depend on the rounding of the data and of the processor. The point of zero slope does not.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_DIFFERENCE = 1e-4  # second differences over it are still well above the rounding of a log-likelihood
_FLAT_CURVATURE = 1e-5
_FLAT_SLOPE = 1e-7
_LONGEST_STEP = 0.5
_MOST_STEPS = 50
_MOST_HALVINGS = 20
# In units of log-likelihood:
_FINAL_GAIN = 1e-11  # a step that promises less is the last
_INVISIBLE_LOSS = 1e-9  # the last steps gain less than the objective's values can show, so they follow the slope alone
_CONVERGED_GAIN = 1e-6  # the most that a converged fit may leave


def polish(
    misfit: Callable[[Array], float], start: Array, low: float = -np.inf, high: float = np.inf
) -> tuple[Array, bool]:
    """Moves from near a minimum to where the slope is zero, or points out of the bounds.

    Args:
        misfit: A smooth negative log-likelihood of parameters that vary on a scale of about 1.
            It is called only within the bounds.
        start: What a rougher optimiser found. Along a direction in which `misfit` is flat, it is kept.
        low: The lower bound of every parameter.
        high: The upper bound of every parameter.

    Returns:
        The parameters, and whether they converged.
    """
    point, value, gain = start, misfit(start), np.inf
    for _ in range(_MOST_STEPS):
        slope, curvature = _derivatives(misfit, point, low, high)
        if not np.isfinite(curvature).all():
            return point, False
        step = _newton_step(slope, curvature, point <= low, point >= high)
        gain = -float(slope @ step) / 2
        step = _shortened(step, point, low, high)
        for _ in range(_MOST_HALVINGS):
            trial = (point + step).clip(low, high)
            if (trial_value := misfit(trial)) <= value + _INVISIBLE_LOSS:
                break
            step = step / 2
        else:
            break
        point, value = trial, trial_value
        if gain < _FINAL_GAIN:
            break
    return point, gain < _CONVERGED_GAIN


def _derivatives(misfit: Callable[[Array], float], point: Array, low: float, high: float) -> tuple[Array, Array]:
    """The gradient and the Hessian by central differences, which next to a bound are taken a little inside it."""
    centre = point.clip(low + 2 * _DIFFERENCE, high - 2 * _DIFFERENCE)
    moves, middle = _DIFFERENCE * np.eye(len(point)), misfit(centre)
    up, down = (np.array([misfit(centre + sign * move) for move in moves]) for sign in (1, -1))
    bends = up + down - 2 * middle
    curvature = np.diag(bends)
    for i, j in combinations(range(len(point)), 2):
        diagonal_bend = misfit(centre + moves[i] + moves[j]) + misfit(centre - moves[i] - moves[j]) - 2 * middle
        curvature[i, j] = curvature[j, i] = (diagonal_bend - bends[i] - bends[j]) / 2
    curvature /= _DIFFERENCE**2
    return (up - down) / (2 * _DIFFERENCE) + curvature @ (point - centre), curvature


def _newton_step(slope: Array, curvature: Array, at_low: NDArray[np.bool_], at_high: NDArray[np.bool_]) -> Array:
    """The step of the parameters that no bound holds. It goes downhill where the curvature is negative too."""
    held = (at_low & (slope > 0)) | (at_high & (slope < 0))
    while True:
        bends, directions = np.linalg.eigh(curvature[np.ix_(~held, ~held)])
        slopes = slope[~held] @ directions
        flat = (np.abs(bends) < _FLAT_CURVATURE) & (np.abs(slopes) < _FLAT_SLOPE)
        step = np.zeros(len(slope))
        step[~held] = directions @ np.where(flat, 0, -slopes / np.abs(bends).clip(min=_FLAT_CURVATURE))
        leaving = (at_low & (step < 0)) | (at_high & (step > 0))
        if not leaving.any():
            return step
        held |= leaving


def _shortened(step: Array, point: Array, low: float, high: float) -> Array:
    """Ends a step just past the first bound in its way, so that clipping puts the point exactly on it."""
    room = np.where(step > 0, high - point, point - low) + 1e-12
    return step / max(1.0, float((np.abs(step) / room.clip(max=_LONGEST_STEP)).max()))
