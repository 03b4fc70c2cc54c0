"""What can be computed from death rates, and the cells that it needs."""

from bisect import bisect_right
from dataclasses import dataclass

from torch import Generator, Tensor

from mortorch.data import Grid
from mortorch.errors import MortorchError
from mortorch.storable import Storable

Cell = tuple[int, int]
"""An age and a calendar year."""


@dataclass(frozen=True)
class Quantity(Storable):
    """A differentiable function of the rates in a list of cells."""

    def cells(self, grid: Grid, first_year: int) -> list[Cell]:
        """`first_year` stands in for a year that the user left open."""
        raise NotImplementedError

    def evaluate(self, rates: Tensor, grid: Grid) -> Tensor:
        """From [..., population, cell] to one value for each of `labels`."""
        raise NotImplementedError

    def with_chance_deaths(self, rates: Tensor, grid: Grid, generator: Generator) -> Tensor:
        """The rates [path, population, cell] that its lives experience, if it has a finite number of them."""
        return rates

    def populations(self, grid: Grid) -> tuple[str, ...]:
        """Those on which it depends."""
        return grid.populations

    def labels(self, grid: Grid) -> tuple[str, ...]:
        return grid.populations

    @property
    def has_lives(self) -> bool:
        """Whether `with_chance_deaths` changes the rates."""
        return False

    @property
    def monotone(self) -> bool:
        """Whether it is meant to move one way with the level of all rates, so that bounds can be plugged in."""
        return True


def age_position(grid: Grid, age: int) -> int:
    if age < grid.ages[0]:
        raise MortorchError(f"age {age} is needed, but the rates begin at {grid.ages[0]}; extend data.ages")
    if grid.last_age is not None and age > grid.last_age:
        raise MortorchError(
            f"age {age} is needed, but the rates end at {grid.last_age}; extend data.ages, or close the old "
            "ages (valuation.close=true, actuarial.close_old_ages)"
        )
    return bisect_right(grid.ages, age) - 1


def year_position(grid: Grid, year: int) -> int:
    position, last = (year - grid.years[0]) // grid.year_step, grid.years[-1] + grid.year_step - 1
    if position < 0:
        raise MortorchError(f"the year {year} is needed, but the rates begin in {grid.years[0]}; start later")
    if year > last:
        missing = position + 1 - len(grid.years)
        raise MortorchError(f"the year {year} is needed, but the rates end in {last}; extend the horizon by {missing}")
    return position


def require_open_age(grid: Grid, who: str) -> None:
    if grid.last_age is not None:
        raise MortorchError(
            f"{who} needs rates up to an open age, but they end at {grid.last_age}; close the old ages "
            "(valuation.close=true, actuarial.close_old_ages)"
        )
