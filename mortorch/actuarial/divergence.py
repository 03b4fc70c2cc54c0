"""How far populations drift apart (Guibert et al. 2020, equations 2.2 and 5.3-5.5)."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from torch import Tensor

from mortorch._utils.arguments import Count, Natural, checked
from mortorch.actuarial.quantity import QUANTITY_KEY, Cell, Quantity, age_position
from mortorch.actuarial.valuation import Source, value_paths
from mortorch.data import Grid
from mortorch.data.grid import Range, check_range
from mortorch.errors import MortorchError
from mortorch.forecast import Forecast, sample_quantiles
from mortorch.forecast.forecast import PathCount


@checked(QUANTITY_KEY)
@dataclass(frozen=True)
class DivergenceIndex(Quantity):
    """The longevity divergence index: the mean yearly improvement of one population less that of another.

    Args:
        first: The population whose improvement counts positively.
        second: The population that it is compared with.
        first_ages: The first and the last age over which the improvements of `first` are averaged.
        second_ages: Those of `second`.
        year: The year in which the period ends; by default the period begins with the first projected year.
        period: The years over which improvements are annualised.
    """

    first: str
    second: str
    first_ages: Range = (75, 85)
    second_ages: Range = (55, 65)
    year: Count | None = None
    period: Count = 8

    @property
    def ages(self) -> list[range]:
        """The ages of both populations."""
        return [
            range(low, high + 1)
            for low, high in (check_range("ages", bounds) for bounds in (self.first_ages, self.second_ages))
        ]

    def cells(self, grid: Grid, first_year: int) -> list[Cell]:
        end = self.year or first_year + self.period
        return [(age, year) for ages in self.ages for age in ages for year in (end - self.period, end)]

    def evaluate(self, rates: Tensor, grid: Grid) -> Tensor:
        improvement = 1 - (rates[..., 1::2] / rates[..., 0::2]) ** (1 / self.period)
        rows = [grid.locate([name])[1][0] for name in (self.first, self.second)]
        first, second = improvement.split([len(ages) for ages in self.ages], -1)
        return first[..., rows[0], :].mean(-1) - second[..., rows[1], :].mean(-1)

    def describe(self, first_year: int) -> str:
        return (
            f"the mean yearly improvement of {self.first} at ages {self.first_ages[0]} to {self.first_ages[1]}, less "
            f"that of {self.second} at ages {self.second_ages[0]} to {self.second_ages[1]}, over the {self.period} "
            f"years up to {self.year or first_year + self.period}"
        )

    def labels(self, grid: Grid) -> tuple[str, ...]:
        return (f"{self.first} against {self.second}",)

    @property
    def monotone(self) -> bool:
        return False


@checked(QUANTITY_KEY)
@dataclass(frozen=True)
class Dispersion(Quantity):
    """The standard deviation over populations of the log rate at one age, for each year.

    Args:
        age: That age.
    """

    age: Natural

    def cells(self, grid: Grid, first_year: int) -> list[Cell]:
        return [(self.age, year) for year in grid.years]

    def evaluate(self, rates: Tensor, grid: Grid) -> Tensor:
        return rates.log().std(-2)

    def terms(self, grid: Grid, first_year: int) -> dict[str, Any]:
        return {"age": self.age}

    def describe(self, first_year: int) -> str:
        return f"the standard deviation over the populations of the log death rate at age {self.age}, in each year"

    def labels(self, grid: Grid) -> tuple[str, ...]:
        return grid.year_labels

    @property
    def monotone(self) -> bool:
        return False


@checked()
def dispersion(source: Source, age: Natural, paths: PathCount | None = None) -> pd.DataFrame:
    """The dispersion by year: observed, where all populations have data, or its median and interval over paths.

    Args:
        source: A forecast, or observed data, of at least two populations.
        age: The age whose log rates are compared.
        paths: The number of sampled paths; by default the forecast's.
    """
    if len(source.populations) < 2:
        raise MortorchError("dispersion needs at least two populations")
    if isinstance(source, Forecast):
        draws, tail = value_paths(Dispersion(age), source, paths), (1 - source.level) / 2
        columns = dict(
            zip(("dispersion", "lower", "upper"), sample_quantiles(draws, [0.5, tail, 1 - tail]).tolist(), strict=True)
        )
        return pd.DataFrame({"year": source.years, **columns})
    row = age_position(source.grid, age)
    table = pd.DataFrame({"year": source.years, "dispersion": source.log_rates[:, row].std(0).tolist()})
    return table[source.mask[:, row].all(0).cpu().numpy()].reset_index(drop=True)
