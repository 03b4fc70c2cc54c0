"""One contract or life expectancy at each age of a range."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import torch
from torch import Tensor

from mortorch._utils.arguments import Wanted, checked
from mortorch.actuarial.quantity import AtAge, Combination
from mortorch.data import Grid
from mortorch.data.grid import Range, check_range


@checked()
@dataclass(frozen=True)
class ByAge(Combination):
    """A quantity at every age of a range, in place of its own age.

    There is one value for each population and age, with the ages of a population next to each other.

    Args:
        quantity: A contract or a life expectancy.
        ages: The first and the last age.
    """

    quantity: Annotated[AtAge, Wanted("a contract or a life expectancy")]
    ages: Range

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("the ages", self.ages)

    @cached_property
    def parts(self) -> list[AtAge]:
        return [self.quantity.at_age(age) for age in range(self.ages[0], self.ages[1] + 1)]

    def combine(self, values: list[Tensor]) -> Tensor:
        return torch.stack(values, -1).flatten(-2)

    def survival_weights(self, grid: Grid, like: Tensor) -> list[Tensor] | None:
        if type(self) is not ByAge:  # a subclass may combine the values in its own way
            return None
        by_age = [part.survival_weights(grid, like) or [] for part in self.parts]
        return [weights[0] for weights in by_age] if all(len(weights) == 1 for weights in by_age) else None

    def populations(self, grid: Grid) -> tuple[str, ...]:
        return self.quantity.populations(grid)

    def labels(self, grid: Grid) -> tuple[str, ...]:
        return tuple(label for label in self.quantity.labels(grid) for _ in self.parts)

    def terms(self, grid: Grid, first_year: int) -> dict[str, Any]:
        rows = [part.terms(grid, first_year) for part in self.parts] * len(self.quantity.labels(grid))
        return {name: [row[name] for row in rows] for name in rows[0]}

    def describe(self, first_year: int) -> str:
        return self.quantity.describe_at(f"{self.ages[0]} to {self.ages[1]}", first_year)
