"""Annuities on two lives, which die independently at given rates."""

from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any, Literal, Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from mortorch._utils.arguments import AtMost, NonNegative, Wanted, checked
from mortorch._utils.randomness import binomial
from mortorch.actuarial.contracts.single_life import Age, Annuity
from mortorch.actuarial.quantity import QUANTITY_KEY, Cell, percent
from mortorch.data import Grid
from mortorch.data.grid import SEXES, population_name
from mortorch.errors import MortorchError, counted, listing

_SurvivorShare = Annotated[NonNegative, AtMost(1), Wanted("a number from 0 to 1, where 0.6 is 60%")]


@checked(QUANTITY_KEY)
@dataclass(frozen=True)
class TwoLifeAnnuity(Annuity):
    """An `Annuity` that pays in full while two lives are both alive.

    Args:
        age: The first life's age at issue.
        term: The years for which it runs; None is for life.
        year: The year at whose start it is issued; by default the first projected, or the last observed one.
        interest: A flat rate, where 0.01 is 1%, or the yearly spot rates for maturities of 1, 2, ... years.
        cohort: Whether the rates follow the life through the years. If not, all come from the year of issue.
        lives: So many couples die by chance in sampled values. With None, chance evens out.
        due: Whether it pays at the start of each period, and not at its end.
        deferral: The first years, in which nothing is paid. `term` counts the years after them.
        frequency: The equal instalments of a year's payment, such as 12. Deaths are spread evenly over a year.
        indexation: The yearly rise of the payments after their first year, where 0.02 is 2%.
        second_age: The second life's age at issue; by default that of the first.
        first: The first life's population, or a sex, which is paired with `second` in each country. Without it, both
            lives belong to the same population, for each one in turn.
        second: The second life's population or sex.
        status: What follows the first death. "joint" pays nothing more. "last_survivor" pays `survivor_share` to
            whoever is left. "spouse" pays the first life in full until its death, and then `survivor_share` to the
            second.
        survivor_share: The share of the payment that goes on, where 0.6 is 60%.
    """

    _: KW_ONLY
    second_age: Age | None = None
    first: str | None = None
    second: str | None = None
    status: Literal["joint", "last_survivor", "spouse"] = "last_survivor"
    survivor_share: _SurvivorShare = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.status == "joint" and self.survivor_share != 1:
            raise MortorchError("status=joint pays a survivor nothing; survivor_share needs last_survivor or spouse")
        if (self.first is None) != (self.second is None):
            raise MortorchError("name the populations of both lives (first and second), or of neither")

    @property
    def ages(self) -> tuple[int, int]:
        """Those of both lives at issue."""
        return self.age, self.age if self.second_age is None else self.second_age

    def at_age(self, age: int) -> Self:
        """The second life stays as much older or younger.

        Args:
            age: The first life's age.
        """
        return self.with_arguments(age=age, second_age=self.ages[1] + age - self.age)

    def couples(self, grid: Grid) -> list[tuple[str, str]]:
        """The populations of the first and the second life, for each value.

        Args:
            grid: The populations, ages and years of the rates.
        """
        if self.first is None or self.second is None:
            return [(name, name) for name in grid.populations]
        couples = [(self.first, self.second)]
        if self.first in SEXES and self.second in SEXES:
            countries = dict.fromkeys(grid.countries)
            couples = [
                (population_name(country, self.first), population_name(country, self.second)) for country in countries
            ]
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
