"""The one generator of correlated errors: a Gaussian field over populations, ages and years.

    error[population, age, year] = sum over the parts of sqrt(variance) x course(shocks)[year], mixed over the ages

A new behaviour over time is a new `Course`. A new structure among populations belongs to `Dependence`.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from mortorch._utils.randomness import normal
from mortorch.data import Grid
from mortorch.uncertainty.dependence import Dependence
from mortorch.uncertainty.spread import root

Course = Callable[[Iterator[Tensor]], Iterator[Tensor]]
"""Turns independent standard normal shocks into the values of one year after the other."""


def passing(shocks: Iterator[Tensor]) -> Iterator[Tensor]:
    """A new value in every year."""
    return shocks


def lasting(shocks: Iterator[Tensor]) -> Iterator[Tensor]:
    """The same value in every year."""
    yield from repeat(next(shocks))


def fading(persistence: float | Iterable[Tensor]) -> Course:
    """x[t] = k x[t - 1] + sqrt(1 - k^2) shock[t], which keeps the variance 1.

    Args:
        persistence: The correlation k with the year before: one number, or that of each cell from the second year on.
    """

    def course(shocks: Iterator[Tensor]) -> Iterator[Tensor]:
        values = next(shocks)
        yield values
        for kept in persistence if isinstance(persistence, Iterable) else repeat(persistence):
            renewed = root(1 - kept**2) if isinstance(kept, Tensor) else math.sqrt(1 - kept**2)
            values = kept * values + renewed * next(shocks)
            yield values

    return course


class Part(NamedTuple):
    """One of the independent terms of a field.

    Args:
        variance: The variance of its shocks.
        course: How it moves over the years.
        populations: The correlation of its shocks between populations; None for none.
    """

    variance: float
    course: Course
    populations: Dependence | None


def correlated_field(
    parts: Sequence[Part], ages: Tensor, shape: Sequence[int], grid: Grid | None, generator: Generator, like: Tensor
) -> Iterator[Tensor]:
    """Yields the sum of the parts, for one year after the other.

    Args:
        parts: They take their random numbers in turn each year, so their order decides what a seed gives.
        ages: The correlations [age, age].
        shape: [path, population, age].
        grid: Names the populations. Without it they are independent.
        generator: The source of the random numbers.
        like: Gives the precision and the device.
    """

    def shocks(populations: Dependence | None) -> Iterator[Tensor]:
        while True:
            if populations is None or grid is None:
                yield normal(shape, generator, like)
            else:
                yield populations.normal(shape, grid, generator, like)

    mixing = torch.linalg.cholesky(ages).T.to(like)
    scales = [math.sqrt(part.variance) for part in parts]
    for first, *others in zip(*(part.course(shocks(part.populations)) for part in parts), strict=False):
        total = scales[0] * first
        for values, scale in zip(others, scales[1:], strict=True):
            total.add_(values, alpha=scale)
        yield total @ mixing
