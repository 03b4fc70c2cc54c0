"""Present values of contracts on one life (Schnürch 2022, equations 2.49 and 2.50).

A year's survival probability is exp(-m).
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from mortorch._utils import limits
from mortorch._utils.arguments import AtLeast, AtMost, Between, Count, Natural, Wanted, checked
from mortorch._utils.randomness import binomial
from mortorch.actuarial.quantity import QUANTITY_KEY, AtAge, Cell, age_position, basis, percent, require_open_age
from mortorch.data import Grid
from mortorch.errors import MortorchError, counted

_Rate = Annotated[float, Between(-1, 1)]
Interest = Annotated[
    _Rate | Sequence[_Rate] | Tensor, Wanted("a rate or a list of spot rates between -1 and 1, where 0.01 is 1%")
]
Age = Annotated[int, AtLeast(0), AtMost(limits.AGE - 1)]
_ALL_DIE = 1000.0  # a rate at which exp(-m) is 0
_DAYS = 366
_PERIODS = {1: "year", 2: "half-year", 4: "quarter", 12: "month", 52: "week"}
_Frequency = Annotated[Count, AtMost(_DAYS), Wanted(f"a whole number of payments a year from 1 to {_DAYS}")]
_Indexation = Annotated[float, Between(-1, 1), Wanted("a number above -1 and below 1, where 0.02 is 2% a year")]


@checked(QUANTITY_KEY)
@dataclass(frozen=True)
class Contract(AtAge):
    """A contract on one life. Its values are per life.

    For life, the rate at which the open age is reached holds from then on, and nobody outlives age 150.

    Args:
        age: The age at issue.
        term: The years for which it runs; None is for life.
        year: The year at whose start it is issued; by default the first projected, or the last observed one.
        interest: A flat rate, where 0.01 is 1%, or the yearly spot rates for maturities of 1, 2, ... years.
        cohort: Whether the rates follow the life through the years. If not, all come from the year of issue.
        lives: So many lives in each population die by chance in sampled values. With None, chance evens out.
    """

    age: Age = 65
    term: Annotated[Count, AtMost(limits.AGE)] | None = None
    year: Count | None = None
    interest: Interest = 0.0
    cohort: bool = True
    lives: Count | None = None

    def duration(self, age: int) -> int:
        """The years from issue for which a life of this age is followed.

        Args:
            age: The life's age at issue.
        """
        return self.term or limits.AGE - age

    def cells(self, grid: Grid, first_year: int) -> list[Cell]:
        return self.cells_of(self.age, grid, first_year)

    def cells_of(self, age: int, grid: Grid, first_year: int) -> list[Cell]:
        """Those that a life of this age passes through.

        Args:
            age: The life's age at issue.
            grid: The populations, ages and years of the rates.
            first_year: The year that stands in for one that the user left open.
        """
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
        """The probability [..., population, year] of surviving to the end of each year of the contract.

        Args:
            rates: Death rates [..., population, cell], for the quantity's `cells`.
        """
        survival = (-rates.cumsum(-1)).exp()
        return survival if self.term else pad(survival[..., :-1], (0, 1))

    def _weights_of(self, present_value: Callable[[Tensor], Tensor], like: Tensor) -> list[Tensor]:
        """The `survival_weights` of a value that is linear in `survival`."""
        years = self.duration(self.age)
        alive_once = torch.eye(years, dtype=like.dtype, device=like.device)
        if not self.term:
            alive_once[-1] = 0
        certain = present_value(like.new_zeros(1, years))
        return [torch.cat([certain, present_value(alive_once) - certain])]

    def discount(self, like: Tensor) -> Tensor:
        """The discount factors [year] from the end of each year.

        Args:
            like: Gives the number of years by its last axis, and the type and device.
        """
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
        """Both `survival` and `discount`, to the end of each year of the contract.

        Args:
            rates: Death rates [..., population, cell], for the quantity's `cells`.
        """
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
        """Who is insured.

        Args:
            ages: The words for the age, such as "55 to 90".
        """
        return f"a person aged {ages}"

    def describe_term(self) -> str:
        """How long it runs."""
        return f"for at most {counted(self.term, 'year')}" if self.term else "for life"

    def _spot_rates(self) -> float | list[float]:
        return torch.as_tensor(self.interest, dtype=torch.float64, device="cpu").tolist()


@checked(QUANTITY_KEY)
@dataclass(frozen=True)
class Annuity(Contract):
    """Pays 1 a year while the life survives.

    Args:
        age: The age at issue.
        term: The years for which it runs; None is for life.
        year: The year at whose start it is issued; by default the first projected, or the last observed one.
        interest: A flat rate, where 0.01 is 1%, or the yearly spot rates for maturities of 1, 2, ... years.
        cohort: Whether the rates follow the life through the years. If not, all come from the year of issue.
        lives: So many lives in each population die by chance in sampled values. With None, chance evens out.
        due: Whether it pays at the start of each period, and not at its end.
        deferral: The first years, in which nothing is paid. `term` counts the years after them.
        frequency: The equal instalments of a year's payment, such as 12. Deaths are spread evenly over a year.
        indexation: The yearly rise of the payments after their first year, where 0.02 is 2%.
    """

    _: KW_ONLY
    due: bool = False
    deferral: Natural = 0
    frequency: _Frequency = 1
    indexation: _Indexation = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        limits.check_limit("the age after the deferral", self.age + self.deferral, limits.AGE - 1)

    def duration(self, age: int) -> int:
        return self.deferral + self.term if self.term else super().duration(age)

    def evaluate(self, rates: Tensor, grid: Grid) -> Tensor:
        return self.present_value(self.survival(rates))

    def survival_weights(self, grid: Grid, like: Tensor) -> list[Tensor] | None:
        # A subclass may pay in ways that are not linear.
        return self._weights_of(self.present_value, like) if type(self) is Annuity and not self.has_lives else None

    def present_value(self, in_force: Tensor) -> Tensor:
        """The value at issue of payments that are in force with these shares.

        Within a year the share falls along a straight line, and the force of interest is constant.

        Args:
            in_force: The expected share [..., year] of the full payment at the end of each year; at issue it is 1.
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


@checked(QUANTITY_KEY)
@dataclass(frozen=True)
class Assurance(Contract):
    """Pays 1 at the end of the year of death.

    Args:
        age: The age at issue.
        term: The years for which it runs; None is for life.
        year: The year at whose start it is issued; by default the first projected, or the last observed one.
        interest: A flat rate, where 0.01 is 1%, or the yearly spot rates for maturities of 1, 2, ... years.
        cohort: Whether the rates follow the life through the years. If not, all come from the year of issue.
        lives: So many lives in each population die by chance in sampled values. With None, chance evens out.
    """

    def evaluate(self, rates: Tensor, grid: Grid) -> Tensor:
        return self._paid_at_death(*self.survival_and_discount(rates))

    def survival_weights(self, grid: Grid, like: Tensor) -> list[Tensor] | None:
        if type(self) is not Assurance or self.has_lives:  # a subclass may pay in ways that are not linear
            return None
        return self._weights_of(lambda survival: self._paid_at_death(survival, self.discount(survival)), like)

    @staticmethod
    def _paid_at_death(survival: Tensor, discount: Tensor) -> Tensor:
        return -pad(survival, (1, 0), value=1.0).diff() @ discount

    def describe_benefit(self) -> str:
        return f"an assurance of 1, paid at the end of the year of death, with cover {self.describe_term()}"
