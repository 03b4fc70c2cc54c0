"""Sums of contracts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Annotated, Any

from torch import Tensor

from mortorch._utils.arguments import Count, Wanted, checked
from mortorch._utils.storable import Storable
from mortorch.actuarial.contracts.single_life import Annuity, Assurance, Contract, Interest
from mortorch.actuarial.contracts.two_lives import TwoLifeAnnuity
from mortorch.actuarial.quantity import QUANTITY_KEY, Combination
from mortorch.data import Grid
from mortorch.errors import MortorchError, check_choice, during, listing

_KINDS: dict[str, type[Contract]] = {"annuity": Annuity, "assurance": Assurance, "couple": TwoLifeAnnuity}
_SHARED_TERMS = ("year", "interest")


@checked()
@dataclass(frozen=True)
class Holding(Storable):
    """An amount of a contract.

    Args:
        contract: An annuity or an assurance at one age.
        amount: How many times it is held; negative for a short position.
        population: The population that holds it; with None, each does.
    """

    contract: Annotated[Contract, Wanted("an annuity or an assurance at one age")]
    amount: float = 1.0
    population: str | None = None

    def __post_init__(self) -> None:
        if self.population and isinstance(self.contract, TwoLifeAnnuity) and self.contract.first:
            raise MortorchError("a holding on two lives takes either a population, or first and second")

    def grid_of(self, grid: Grid) -> tuple[Grid, list[int]]:
        """The grid of the populations that hold it, and their rows.

        Args:
            grid: The populations, ages and years of the rates.
        """
        holders, (rows, _, _) = grid.locate([self.population] if self.population else None)
        return holders, rows


@checked(QUANTITY_KEY)
@dataclass(frozen=True)
class Portfolio(Combination):
    """The sum of holdings.

    Args:
        holdings: Their contracts must be issued in the same year, to which they are discounted.
    """

    holdings: Sequence[Holding]

    def __post_init__(self) -> None:
        super().__post_init__()
        if len({holding.contract.year for holding in self.holdings}) != 1:
            raise MortorchError("a portfolio needs at least one holding, and one year of issue for all")

    @property
    def parts(self) -> list[Contract]:
        return [holding.contract for holding in self.holdings]

    def split(self, rates: Tensor, grid: Grid) -> list[tuple[Tensor, Grid]]:
        held = [holding.grid_of(grid) for holding in self.holdings]
        pairs = zip(super().split(rates, grid), held, strict=True)
        return [(part_rates[..., rows, :], part_grid) for (part_rates, _), (part_grid, rows) in pairs]

    def combine(self, values: list[Tensor]) -> Tensor:
        totals = [
            held.amount * values_of_part.sum(-1, keepdim=True)
            for held, values_of_part in zip(self.holdings, values, strict=True)
        ]
        return sum(totals[1:], totals[0])

    def populations(self, grid: Grid) -> tuple[str, ...]:
        named = {name for held in self.holdings for name in held.contract.populations(held.grid_of(grid)[0])}
        return tuple(name for name in grid.populations if name in named)

    def labels(self, grid: Grid) -> tuple[str, ...]:
        return ("portfolio",)

    @property
    def monotone(self) -> bool:
        kinds = {Annuity if isinstance(contract, Annuity) else type(contract) for contract in self.parts}
        return len(kinds) == 1 and len({holding.amount > 0 for holding in self.holdings}) == 1

    def terms(self, grid: Grid, first_year: int) -> dict[str, Any]:
        return {"year": self.parts[0].year or first_year, "holdings": len(self.holdings)}

    def describe(self, first_year: int) -> str:
        holdings = (
            f"({number}) {held.amount:,} times {held.contract.describe(first_year)}, "
            f"summed over {held.population or 'all its populations'}"
            for number, held in enumerate(self.holdings, 1)
        )
        return f"a portfolio of {listing(holdings)}"


@checked(QUANTITY_KEY)
def portfolio_of(
    holdings: Sequence[Mapping[str, Any]], interest: Interest = 0.0, year: Count | None = None
) -> Portfolio:
    """A portfolio from plain records.

    Args:
        holdings: Each has the keys kind ("annuity", "assurance" or "couple", a `TwoLifeAnnuity`) and age. It may also
            have amount, population, and the other arguments of its contract, such as term, due or lives, the number who
            share the amount.
        interest: That of all contracts: a flat rate, or yearly spot rates.
        year: The year of issue of all contracts; by default the first projected, or the last observed one.
    """
    result = []
    for number, record in enumerate(holdings, 1):
        check_choice("a holding's kind", record.get("kind"), _KINDS)
        kind = _KINDS[record["kind"]]
        names = [field.name for field in fields(kind) if field.name not in _SHARED_TERMS]
        for key in record:
            check_choice(
                f"a key of a holding of the kind {record['kind']}", key, ("kind", "amount", "population", *names)
            )
        if "age" not in record:
            raise MortorchError(f"each holding needs an age, unlike {dict(record)}")
        with during(f"holding {number}"):
            contract = kind(year=year, interest=interest, **{name: record[name] for name in names if name in record})
            result.append(Holding(contract, record.get("amount", 1.0), record.get("population")))
    return Portfolio(result)
