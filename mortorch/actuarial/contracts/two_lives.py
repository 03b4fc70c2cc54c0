"""Annuities on two lives, which die independently at given rates."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from mortorch._utils.randomness import binomial
from mortorch.actuarial.contracts.single_life import Annuity, check_age
from mortorch.actuarial.quantity import Cell, percent
from mortorch.data import Grid
from mortorch.data.grid import SEXES, population_name
from mortorch.errors import MortorchError, check_choice, check_type, counted, listing


@dataclass(frozen=True)
class TwoLifeAnnuity(Annuity):
    """An `Annuity` that pays in full while two lives, aged `age` and `second_age`, are both alive.

    `status` says what follows the first death. "joint" pays nothing more. "last_survivor" pays
    `survivor_share` to whoever is left. "spouse" pays the first life in full until its death, and
    then `survivor_share` to the second.

    `first` and `second` name the lives' populations, or two sexes, which are paired in each country.
    Without them, both lives belong to the same population, for each one in turn. `lives` counts couples.
    """

    _: KW_ONLY
    second_age: int | None = None
    first: str | None = None
    second: str | None = None
    status: str = "last_survivor"
    survivor_share: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_age("the second age", self.ages[1])
        check_choice("the status", self.status, ("joint", "last_survivor", "spouse"))
        check_type("survivor_share", self.survivor_share, int | float, "a number")
        if not 0 <= self.survivor_share <= 1:
            raise MortorchError(f"survivor_share lies between 0 and 1, where 0.6 is 60%, unlike {self.survivor_share}")
        if self.status == "joint" and self.survivor_share != 1:
            raise MortorchError("status=joint pays a survivor nothing; survivor_share needs last_survivor or spouse")
        if (self.first is None) != (self.second is None):
            raise MortorchError("name the populations of both lives (first and second), or of neither")

    @property
    def ages(self) -> tuple[int, int]:
        return self.age, self.age if self.second_age is None else self.second_age

    def at_age(self, age: int) -> Self:
        """The second life stays as much older or younger."""
        return self.with_arguments(age=age, second_age=self.ages[1] + age - self.age)

    def couples(self, grid: Grid) -> list[tuple[str, str]]:
        """The populations of the first and the second life, for each value."""
        if self.first is None or self.second is None:
            return [(name, name) for name in grid.populations]
        couples = [(self.first, self.second)]
        if self.first in SEXES and self.second in SEXES:
            countries = dict.fromkeys(grid.countries)
            couples = [(population_name(country, self.first), population_name(country, self.second)) for country in countries]
        if missing := [name for couple in couples for name in couple if name not in grid.populations]:
            raise MortorchError(
                f"a life belongs to {missing[0]}, but there are only {listing(grid.populations)}; set first and second "
                "(valuation.quantity.first, valuation.quantity.second) to two of these, or both to null"
            )
        return couples

    def labels(self, grid: Grid) -> tuple[str, ...]:
        return tuple(" and ".join(dict.fromkeys(couple)) for couple in self.couples(grid))

    def populations(self, grid: Grid) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for couple in self.couples(grid) for name in couple))

    def cells(self, grid: Grid, first_year: int) -> list[Cell]:
        return [cell for age in self.ages for cell in self.cells_of(age, grid, first_year)]

    def evaluate(self, rates: Tensor, grid: Grid) -> Tensor:
        first, second = self._survivals(rates, grid)
        return self._value_of_states(first * second, first * (1 - second), second * (1 - first))

    def evaluate_paths(self, rates: Tensor, grid: Grid, generator: Generator) -> Tensor:
        if self.lives is None:
            return self.evaluate(rates, grid)
        first, second = (_year_by_year(survival) for survival in self._survivals(rates, grid))
        both = torch.full_like(first[..., 0], self.lives)
        only_first, only_second, states = torch.zeros_like(both), torch.zeros_like(both), []
        for first_survives, second_survives in zip(first.unbind(-1), second.unbind(-1), strict=True):
            with_first = binomial(both, first_survives, generator)
            second_widowed = binomial(both - with_first, second_survives, generator)
            both = binomial(with_first, second_survives, generator)
            only_first = binomial(only_first, first_survives, generator) + with_first - both
            only_second = binomial(only_second, second_survives, generator) + second_widowed
            states.append(torch.stack([both, only_first, only_second]))
        return self._value_of_states(*(torch.stack(states, -1) / self.lives))

    def _survivals(self, rates: Tensor, grid: Grid) -> list[Tensor]:
        """Of each life, [..., couple, year], over the years of the one that is followed longer."""
        durations = [self.duration(age) for age in self.ages]
        rows = [[grid.populations.index(name) for name in names] for names in zip(*self.couples(grid), strict=True)]
        return [
            pad(self.survival(life_rates[..., life_rows, :]), (0, max(durations) - life_rates.shape[-1]))
            for life_rates, life_rows in zip(rates.split(durations, -1), rows, strict=True)
        ]

    def _value_of_states(self, both: Tensor, only_first: Tensor, only_second: Tensor) -> Tensor:
        to_second = 0.0 if self.status == "joint" else self.survivor_share
        to_first = 1.0 if self.status == "spouse" else to_second
        return self.present_value(both + to_first * only_first + to_second * only_second)

    def terms(self, grid: Grid, first_year: int) -> dict[str, Any]:
        share = 0.0 if self.status == "joint" else self.survivor_share
        second_life = {"second_age": self.ages[1], "status": self.status, "survivor_share": share}
        return super().terms(grid, first_year) | second_life

    def describe_lives(self, ages: str) -> str:
        gap, share = self.ages[1] - self.age, percent(self.survivor_share)
        second_age = f"{counted(abs(gap), 'year')} {'older' if gap > 0 else 'younger'}" if gap else "of the same age"
        first, second = (f" ({name})" if name else "" for name in (self.first, self.second))
        after_death = {
            "joint": "ending at the first death",
            "last_survivor": f"with {share} going on to whoever survives the other",
            "spouse": f"with {share} going on to the second after the death of the first",
        }
        return f"a person aged {ages}{first} and a second one {second_age}{second}, {after_death[self.status]}"


def _year_by_year(survival: Tensor) -> Tensor:
    """The probability of surviving each year, from that of surviving up to its end."""
    at_start = pad(survival[..., :-1], (1, 0), value=1.0)
    return torch.where(at_start > 0, survival / at_start, 0).clamp(max=1)
