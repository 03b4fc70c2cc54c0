"""Present values of contracts on one life (Schnürch 2022, equations 2.49 and 2.50).

A year's survival probability is exp(-m).
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from mortorch._utils import limits
from mortorch._utils.randomness import binomial
from mortorch.actuarial.quantity import AtAge, Cell, age_position, basis, percent, require_open_age
from mortorch.data import Grid
from mortorch.errors import MortorchError, check_between, check_count, check_type, counted

Interest = float | Sequence[float] | Tensor
_ALL_DIE = 1000.0  # a rate at which exp(-m) is 0
_DAYS = 366
_PERIODS = {1: "year", 2: "half-year", 4: "quarter", 12: "month", 52: "week"}


def check_age(name: str, age: int) -> None:
    check_count(name, age, 0)
    limits.check_limit(name, age, limits.AGE - 1)


@dataclass(frozen=True)
class Contract(AtAge):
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
        check_age("the age", self.age)
        check_type("cohort", self.cohort, int, "true or false")
        if self.term is not None:
            limits.check_size("the term", self.term, limits.AGE)
        if self.year is not None:
            check_count("the year", self.year)
        if self.lives is not None:
            check_count("the number of lives", self.lives)

    def duration(self, age: int) -> int:
        """The years from issue for which a life of this age is followed."""
        return self.term or limits.AGE - age

    def cells(self, grid: Grid, first_year: int) -> list[Cell]:
        return self.cells_of(self.age, grid, first_year)

    def cells_of(self, age: int, grid: Grid, first_year: int) -> list[Cell]:
        """Those that a life of this age passes through."""
        if self.term is None:
            require_open_age(grid, "a contract for life")
        year, duration = self.year or first_year, range(self.duration(age))
        frozen = len(duration) if self.term else max(grid.ages[-1] - age, 0)
        age_position(grid, age + duration[-1])
        return [(age + k, year + min(k, frozen) * self.cohort) for k in duration]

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

    def survival(self, rates: Tensor) -> Tensor:
        """To the end of each year of the contract."""
        survival = (-rates.cumsum(-1)).exp()
        return survival if self.term else pad(survival[..., :-1], (0, 1))

    def discount(self, like: Tensor) -> Tensor:
        """From the end of each year, for as many years as the last axis of `like` has."""
        count = like.shape[-1]
        try:
            spot = torch.as_tensor(self.interest, dtype=like.dtype, device=like.device)
        except (TypeError, ValueError) as error:
            raise MortorchError(f"interest must be a rate or a list of spot rates, not {self.interest!r}") from error
        if spot.dim() > 1 or not (spot.isfinite() & (spot > -1)).all() or (spot.numel() and spot.max() >= 1):
            raise MortorchError(f"interest rates lie between -1 and 1, where 0.01 is 1%, unlike {self.interest!r}")
        if spot.dim() and len(spot) < count:
            raise MortorchError(
                f"the yield curve has {counted(len(spot), 'year')}, but the contract runs for {count}; extend it"
            )
        maturity = torch.arange(1, count + 1, device=like.device)
        return (1 + (spot[:count] if spot.dim() else spot)) ** -maturity

    def survival_and_discount(self, rates: Tensor) -> tuple[Tensor, Tensor]:
        """To the end of each year of the contract."""
        return self.survival(rates), self.discount(rates)

    def terms(self, grid: Grid, first_year: int) -> dict[str, Any]:
        spot = self._spot_rates()
        return {
            "age": self.age,
            "term": self.term or "life",
            "year": self.year or first_year,
            "interest": " ".join(map(str, spot)) if isinstance(spot, list) else spot,
            "basis": basis(self.cohort),
            "lives": self.lives,
        }

    def describe_at(self, ages: str, first_year: int) -> str:
        spot = self._spot_rates()
        interest = (
            f"spot rates from {percent(spot[0])} for 1 year to {percent(spot[-1])} for {counted(len(spot), 'year')}"
            if isinstance(spot, list)
            else f"{percent(spot)} interest"
        )
        chance = f", with the chance deaths among {counted(self.lives, 'such contract')}" if self.lives else ""
        return (
            f"{self.describe_benefit()}, issued at the start of {self.year or first_year} to "
            f"{self.describe_lives(ages)}, at {interest}, on {basis(self.cohort)} rates{chance}"
        )

    def describe_benefit(self) -> str:
        """What is paid, and when."""
        return f"a contract {self.describe_term()}"

    def describe_lives(self, ages: str) -> str:
        return f"a person aged {ages}"

    def describe_term(self) -> str:
        return f"for at most {counted(self.term, 'year')}" if self.term else "for life"

    def _spot_rates(self) -> float | list[float]:
        return torch.as_tensor(self.interest, dtype=torch.float64, device="cpu").tolist()


@dataclass(frozen=True)
class Annuity(Contract):
    """Pays 1 a year while the life survives: at the end of each year or, if `due`, at its start.

    `frequency` splits a year's payment into equal instalments, such as 12 monthly ones. Deaths are
    then spread evenly over each year. Nothing is paid in the first `deferral` years, and `term` counts
    the years after them. The first year of payments brings 1, and each later one `indexation` more.
    """

    _: KW_ONLY
    due: bool = False
    deferral: int = 0
    frequency: int = 1
    indexation: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_type("due", self.due, bool, "true or false")
        check_count("the deferral", self.deferral, 0)
        limits.check_limit("the age after the deferral", self.age + self.deferral, limits.AGE - 1)
        limits.check_size("the frequency, or payments a year,", self.frequency, _DAYS)
        check_between("the indexation, where 0.02 is 2% a year,", self.indexation, -1, 1)

    def duration(self, age: int) -> int:
        return self.deferral + self.term if self.term else super().duration(age)

    def evaluate(self, rates: Tensor, grid: Grid) -> Tensor:
        return self.present_value(self.survival(rates))

    def present_value(self, in_force: Tensor) -> Tensor:
        """`in_force` [..., year] is the expected share of the full payment at the end of each year; at issue it is 1.

        Within a year that share falls along a straight line, and the force of interest is constant.
        """
        discount = pad(self.discount(in_force), (1, 0), value=1.0)[:, None]
        paid_years = in_force.new_tensor(range(-self.deferral, in_force.shape[-1] - self.deferral))[:, None]
        instalment = (paid_years >= 0) * (1 + self.indexation) ** paid_years.clamp(min=0) / self.frequency
        elapsed = (in_force.new_tensor(range(self.frequency)) + (not self.due)) / self.frequency
        discounted = instalment * discount[:-1] ** (1 - elapsed) * discount[1:] ** elapsed  # [year, instalment]
        on_start, on_end = discounted @ (1 - elapsed), discounted @ elapsed
        return on_start[0] + in_force @ (on_end + pad(on_start[1:], (0, 1)))

    def terms(self, grid: Grid, first_year: int) -> dict[str, Any]:
        payments = {name: getattr(self, name) for name in ("due", "deferral", "frequency", "indexation")}
        return super().terms(grid, first_year) | payments

    def describe_benefit(self) -> str:
        period = _PERIODS.get(self.frequency, f"of {self.frequency} equal parts of the year")
        indexed = f"indexed by {percent(self.indexation)} a year" if self.indexation else "not indexed"
        deferred = f"deferred by {counted(self.deferral, 'year')}" if self.deferral else "not deferred"
        return (
            f"an annuity of 1 a year, paid {'in instalments ' * (self.frequency > 1)}at the "
            f"{'start' if self.due else 'end'} of each {period} {self.describe_term()}, {indexed} and {deferred}"
        )


@dataclass(frozen=True)
class Assurance(Contract):
    """Pays 1 at the end of the year of death."""

    def evaluate(self, rates: Tensor, grid: Grid) -> Tensor:
        survival, discount = self.survival_and_discount(rates)
        return -pad(survival, (1, 0), value=1.0).diff() @ discount

    def describe_benefit(self) -> str:
        return f"an assurance of 1, paid at the end of the year of death, with cover {self.describe_term()}"
