"""Present values of life contracts (thesis 2.49 and 2.50). A year's survival probability is exp(-m)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from mortorch import limits
from mortorch.actuarial.quantity import Cell, Quantity, age_position, require_open_age
from mortorch.data import Grid
from mortorch.errors import MortorchError, check_choice, check_count
from mortorch.randomness import binomial
from mortorch.storable import Storable

Interest = float | Sequence[float] | Tensor
_ALL_DIE = 1000.0  # a rate at which exp(-m) is 0


@dataclass(frozen=True)
class Contract(Quantity):
    """Issued at the start of `year` to a life aged `age`, for `term` years or, with None, for life.

    `interest` is a flat rate, or the yearly spot rates for maturities of 1, 2, ... years. With
    `cohort=False` all rates come from the year of issue. For life, the rate at which the open age
    is reached holds from then on, and nobody outlives age 150.

    Values are per life. With `lives`, sampled values are those of so many lives in each population,
    who die by chance; without it, the portfolio is taken as so large that chance evens out.
    """

    age: int = 65
    term: int | None = None
    year: int | None = None
    interest: Interest = 0.0
    cohort: bool = True
    lives: int | None = None

    def __post_init__(self) -> None:
        check_count("the age", self.age, 0)
        limits.check_limit("the age", self.age, limits.AGE - 1)
        if self.term is not None:
            limits.check_size("the term", self.term, limits.AGE)
        if self.year is not None:
            check_count("the year", self.year)
        if self.lives is not None:
            check_count("the number of lives", self.lives)

    def cells(self, grid: Grid, first_year: int) -> list[Cell]:
        if self.term is None:
            require_open_age(grid, "a contract for life")
        year, duration = self.year or first_year, range(self.term or limits.AGE - self.age)
        frozen = len(duration) if self.term else max(grid.ages[-1] - self.age, 0)
        age_position(grid, self.age + duration[-1])
        return [(self.age + k, year + min(k, frozen) * self.cohort) for k in duration]

    @property
    def has_lives(self) -> bool:
        return self.lives is not None

    def with_chance_deaths(self, rates: Tensor, grid: Grid, generator: Generator) -> Tensor:
        if self.lives is None:
            return rates
        alive, experienced = torch.full_like(rates[..., 0], self.lives), []
        for rate in rates.unbind(-1):
            survivors = binomial(alive, torch.exp(-rate), generator)
            experienced.append(torch.where(survivors > 0, (alive / survivors).log(), _ALL_DIE))
            alive = survivors
        return torch.stack(experienced, -1)

    def survival_and_discount(self, rates: Tensor) -> tuple[Tensor, Tensor]:
        """To the end of each year of the contract."""
        count = rates.shape[-1]
        try:
            spot = torch.as_tensor(self.interest, dtype=rates.dtype, device=rates.device)
        except (TypeError, ValueError) as error:
            raise MortorchError(f"interest must be a rate or a list of spot rates, not {self.interest!r}") from error
        if spot.dim() > 1 or not (spot.isfinite() & (spot > -1)).all() or (spot.numel() and spot.max() >= 1):
            raise MortorchError(f"interest rates lie between -1 and 1, where 0.01 is 1%, unlike {self.interest!r}")
        if spot.dim() and len(spot) < count:
            raise MortorchError(f"the yield curve has {len(spot)} years, but the contract runs for {count}; extend it")
        survival = (-rates.cumsum(-1)).exp()
        if self.term is None:
            survival = pad(survival[..., :-1], (0, 1))
        maturity = torch.arange(1, count + 1, device=rates.device)
        return survival, (1 + (spot[:count] if spot.dim() else spot)) ** -maturity


@dataclass(frozen=True)
class Annuity(Contract):
    """Pays 1 at the end of each year that the life survives."""

    def evaluate(self, rates: Tensor, grid: Grid) -> Tensor:
        survival, discount = self.survival_and_discount(rates)
        return survival @ discount


@dataclass(frozen=True)
class Assurance(Contract):
    """Pays 1 at the end of the year of death."""

    def evaluate(self, rates: Tensor, grid: Grid) -> Tensor:
        survival, discount = self.survival_and_discount(rates)
        return -pad(survival, (1, 0), value=1.0).diff() @ discount


@dataclass(frozen=True)
class Holding(Storable):
    """An `amount` of a contract in one population or, with None, in each."""

    contract: Contract
    amount: float = 1.0
    population: str | None = None


@dataclass(frozen=True)
class Portfolio(Quantity):
    """The sum of holdings. Their contracts must be issued in the same year, to which they are discounted."""

    holdings: Sequence[Holding]

    def __post_init__(self) -> None:
        if len({holding.contract.year for holding in self.holdings}) != 1:
            raise MortorchError("a portfolio needs at least one holding, and one year of issue for all")

    def cells(self, grid: Grid, first_year: int) -> list[Cell]:
        return [cell for holding in self.holdings for cell in holding.contract.cells(grid, first_year)]

    def evaluate(self, rates: Tensor, grid: Grid) -> Tensor:
        total = rates.new_zeros(*rates.shape[:-2], 1)
        for holding, own in zip(self.holdings, self._by_holding(rates, grid), strict=True):
            rows = grid.locate([holding.population] if holding.population else None)[1][0]
            total = total + holding.amount * holding.contract.evaluate(own[..., rows, :], grid).sum(-1, keepdim=True)
        return total

    def with_chance_deaths(self, rates: Tensor, grid: Grid, generator: Generator) -> Tensor:
        pairs = zip(self.holdings, self._by_holding(rates, grid), strict=True)
        return torch.cat([holding.contract.with_chance_deaths(own, grid, generator) for holding, own in pairs], -1)

    def _by_holding(self, rates: Tensor, grid: Grid) -> Sequence[Tensor]:
        return rates.split([len(holding.contract.cells(grid, 0)) for holding in self.holdings], -1)

    def populations(self, grid: Grid) -> tuple[str, ...]:
        named = [holding.population for holding in self.holdings]
        return tuple(name for name in grid.populations if name in named or None in named)

    def labels(self, grid: Grid) -> tuple[str, ...]:
        return ("portfolio",)

    @property
    def has_lives(self) -> bool:
        return any(holding.contract.has_lives for holding in self.holdings)

    @property
    def monotone(self) -> bool:
        return len({(type(holding.contract), holding.amount > 0) for holding in self.holdings}) == 1


def portfolio_of(holdings: Sequence[Mapping[str, Any]], interest: Interest = 0.0, year: int | None = None) -> Portfolio:
    """From records with the keys kind ("annuity" or "assurance") and age.

    A record may also have term, amount, population and lives, the number who share the amount.
    """
    kinds, result = {"annuity": Annuity, "assurance": Assurance}, []
    for record in holdings:
        for key in record:
            check_choice("a key of a holding", key, ("kind", "age", "term", "amount", "population", "lives"))
        check_choice("a holding's kind", record.get("kind"), kinds)
        contract = kinds[record["kind"]](
            record.get("age", -1), record.get("term"), year, interest, lives=record.get("lives")
        )
        result.append(Holding(contract, record.get("amount", 1.0), record.get("population")))
    return Portfolio(result)
