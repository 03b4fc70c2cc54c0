"""What can be computed from death rates, the cells that it needs, and the words for its terms."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from torch import Generator, Tensor

from mortorch._utils.arguments import annotations_of, check_argument
from mortorch._utils.storable import Storable
from mortorch.data import Grid
from mortorch.errors import MortorchError

QUANTITY_KEY = "valuation.quantity"
"""The config key under which errors name the arguments of a quantity."""

Cell = tuple[int, int]
"""An age and a calendar year."""


class OldAgesError(MortorchError):
    """The rates end below an age that is needed. Closing the old ages mends it."""


@dataclass(frozen=True)
class Quantity(Storable):
    """A differentiable function of the rates in a list of cells."""

    def __post_init__(self) -> None:
        # `@dataclass` gives a user's subclass a new constructor, which knows nothing of the checks on ours.
        if not annotations_of(type(self)):
            inherited: dict[str, Any] = next(filter(None, map(annotations_of, type(self).__mro__)), {})
            for name, annotation in inherited.items():
                check_argument(f"{QUANTITY_KEY}.{name}", getattr(self, name), annotation)

    def cells(self, grid: Grid, first_year: int) -> list[Cell]:
        """The ages and years whose rates it needs.

        Args:
            grid: The populations, ages and years of the rates.
            first_year: The year that stands in for one that the user left open.
        """
        raise NotImplementedError

    def evaluate(self, rates: Tensor, grid: Grid) -> Tensor:
        """From [..., population, cell] to one value for each of `labels`.

        Args:
            rates: Death rates [..., population, cell], for the quantity's `cells`.
            grid: The populations, ages and years of the rates.
        """
        raise NotImplementedError

    def with_chance_deaths(self, rates: Tensor, grid: Grid, generator: Generator) -> Tensor:
        """The rates [path, population, cell] that its lives experience, if it has a finite number of them.

        Args:
            rates: The underlying rates [path, population, cell].
            grid: The populations, ages and years of the rates.
            generator: The random stream of the chance deaths.
        """
        return rates

    def evaluate_paths(self, rates: Tensor, grid: Grid, generator: Generator) -> Tensor:
        """As `evaluate` on [path, population, cell], with the chance deaths of its lives.

        Args:
            rates: The underlying rates [path, population, cell].
            grid: The populations, ages and years of the rates.
            generator: The random stream of the chance deaths.
        """
        return self.evaluate(self.with_chance_deaths(rates, grid, generator), grid)

    def survival_weights(self, grid: Grid, like: Tensor) -> list[Tensor] | None:
        """Where each value is linear in one life's chances to survive: their weights, which spare sampled paths work.

        Args:
            grid: The populations, ages and years of the rates.
            like: Gives the type and device.

        Returns:
            For each value of a population, the weights [1 + cell] of being alive at the start and after each of that
            life's cells. None if `evaluate_paths` is needed.
        """
        return None

    def terms(self, grid: Grid, first_year: int) -> dict[str, Any]:
        """The columns that a table shows beside the values: one entry for all, or a list with one for each label.

        Args:
            grid: The populations, ages and years of the rates.
            first_year: The year that stands in for one that the user left open.
        """
        return {}

    def describe(self, first_year: int) -> str:
        """What is valued, in words that can begin a sentence.

        Args:
            first_year: The year that stands in for one that the user left open.
        """
        return f"the quantity {self!r}"

    def populations(self, grid: Grid) -> tuple[str, ...]:
        """Those on which it depends.

        Args:
            grid: The populations, ages and years of the rates.
        """
        return grid.populations

    def labels(self, grid: Grid) -> tuple[str, ...]:
        """The name of each value; by default there is one for each population.

        Args:
            grid: The populations, ages and years of the rates.
        """
        return grid.populations

    @property
    def has_lives(self) -> bool:
        """Whether `evaluate_paths` adds chance deaths."""
        return False

    @property
    def monotone(self) -> bool:
        """Whether it is meant to move one way with the level of all rates, so that bounds can be plugged in."""
        return True


class AtAge(Quantity):
    """A quantity for people of one age, which can be moved to another."""

    age: int

    def at_age(self, age: int) -> Self:
        """The same quantity for people of another age.

        Args:
            age: That age.
        """
        return self.with_arguments(age=age)

    def describe(self, first_year: int) -> str:
        return self.describe_at(str(self.age), first_year)

    def describe_at(self, ages: str, first_year: int) -> str:
        """As `describe`, with these words for the age.

        Args:
            ages: The words for the age, such as "55 to 90".
            first_year: The year that stands in for one that the user left open.
        """
        raise NotImplementedError


class Combination(Quantity):
    """Several quantities that are valued on the same rates, and so on the same paths."""

    @property
    def parts(self) -> Sequence[Quantity]:
        raise NotImplementedError

    def combine(self, values: list[Tensor]) -> Tensor:
        """Its values, from those of each part.

        Args:
            values: The values of each of `parts`.
        """
        raise NotImplementedError

    def cells(self, grid: Grid, first_year: int) -> list[Cell]:
        return [cell for part in self.parts for cell in part.cells(grid, first_year)]

    def split(self, rates: Tensor, grid: Grid) -> list[tuple[Tensor, Grid]]:
        """The rates and the grid on which each part is evaluated.

        Args:
            rates: Death rates [..., population, cell], for the quantity's `cells`.
            grid: The populations, ages and years of the rates.
        """
        return [(part_rates, grid) for part_rates in rates.split([len(part.cells(grid, 0)) for part in self.parts], -1)]

    def evaluate(self, rates: Tensor, grid: Grid) -> Tensor:
        pairs = zip(self.parts, self.split(rates, grid), strict=True)
        return self.combine([part.evaluate(*inputs) for part, inputs in pairs])

    def evaluate_paths(self, rates: Tensor, grid: Grid, generator: Generator) -> Tensor:
        pairs = zip(self.parts, self.split(rates, grid), strict=True)
        return self.combine([part.evaluate_paths(*inputs, generator) for part, inputs in pairs])

    @property
    def has_lives(self) -> bool:
        return any(part.has_lives for part in self.parts)


def age_position(grid: Grid, age: int) -> int:
    if age < grid.ages[0]:
        raise MortorchError(
            f"age {age} is needed, but the rates begin at {grid.ages[0]}; extend data.ages, "
            "or value a higher age (valuation.quantity.age)"
        )
    if grid.last_age is not None and age > grid.last_age:
        raise OldAgesError(
            f"age {age} is needed, but the rates end at {grid.last_age}; extend data.ages, or close the old "
            "ages (valuation.close=true, actuarial.close_old_ages)"
        )
    return bisect_right(grid.ages, age) - 1


def year_position(grid: Grid, year: int) -> int:
    position, last = (year - grid.years[0]) // grid.year_step, grid.last_year
    if position < 0:
        raise MortorchError(
            f"the year {year} is needed, but the rates begin in {grid.years[0]}; start later "
            "(valuation.quantity.year), or add earlier years (data.train_years, actuarial.with_history)"
        )
    if missing := periods_lacking(grid, year):
        raise MortorchError(f"the year {year} is needed, but the rates end in {last}; extend the horizon by {missing}")
    return position


def periods_lacking(grid: Grid, year: int) -> int:
    """By how many periods the grid must be extended to hold this year."""
    return max(0, (year - grid.years[-1]) // grid.year_step)


def require_open_age(grid: Grid, who: str) -> None:
    if grid.last_age is not None:
        raise OldAgesError(
            f"{who} needs rates up to an open age, but they end at {grid.last_age}; close the old ages "
            "(valuation.close=true, actuarial.close_old_ages)"
        )


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def basis(cohort: bool) -> str:
    return "cohort" if cohort else "period"
