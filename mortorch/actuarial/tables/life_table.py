"""Period and cohort life tables, for single ages and age groups."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from mortorch._utils.arguments import Count, Natural, checked
from mortorch.actuarial.history import past_rates
from mortorch.actuarial.quantity import QUANTITY_KEY, AtAge, Cell, age_position, basis, require_open_age
from mortorch.actuarial.tables.closing import OPEN_AGE, close_old_ages, closing_positions
from mortorch.actuarial.valuation import Source, rates_for, value
from mortorch.data import Grid
from mortorch.data.probabilities import dying_within
from mortorch.errors import MortorchError, warn
from mortorch.training.fitted import Fitted

# Andreev and Kingkade's a(0), as the HMD uses it: (upper end of m(0), intercept, slope).
_INFANT = {
    "male": ((0.0230, 0.14929, -1.99545), (0.08307, 0.02832, 3.26021), (float("inf"), 0.29915, 0.0)),
    "female": ((0.01724, 0.14903, -2.05527), (0.06891, 0.04667, 3.88089), (float("inf"), 0.31411, 0.0)),
}
_GOMPERTZ_SLOPE = 0.095
_FIRST_CLOSING_AGE = 80


@checked(QUANTITY_KEY)
@dataclass(frozen=True)
class LifeExpectancy(AtAge):
    """The remaining life expectancy, in years.

    Deaths fall in the middle of a single year of age, by Andreev and Kingkade's rule in infancy,
    and by Greville's in a wider group. In the open group the rate is constant. Rates that were made from death
    probabilities give those very probabilities back.

    Args:
        age: The age that has been reached.
        year: The year in which it is reached; by default the first projected, or the last observed one.
        cohort: Whether it rests on the rates that the cohort will meet, and not on those of that year.
    """

    age: Natural = 0
    year: Count | None = None
    cohort: bool = False

    def terms(self, grid: Grid, first_year: int) -> dict[str, Any]:
        return {"age": self.age, "year": self.year or first_year, "basis": basis(self.cohort)}

    def describe_at(self, ages: str, first_year: int) -> str:
        return f"the remaining {basis(self.cohort)} life expectancy in years at age {ages} in {self.year or first_year}"

    def first_group(self, grid: Grid) -> int:
        """The position of the age group with which its life table begins.

        Args:
            grid: The populations, ages and years of the rates.
        """
        require_open_age(grid, "a life table")
        first = age_position(grid, self.age)
        if grid.ages[first] != self.age and first < len(grid.ages) - 1:
            raise MortorchError(f"age {self.age} lies inside the group {grid.age_labels[first]}; use its first age")
        return first

    def cells(self, grid: Grid, first_year: int) -> list[Cell]:
        first = self.first_group(grid)
        middles = [*grid.mid_ages[first:-1], max(grid.ages[-1], self.age)]
        return [
            (age, (self.year or first_year) + int(middle - self.age) * self.cohort)
            for age, middle in zip(grid.ages[first:], middles, strict=True)
        ]

    def evaluate(self, rates: Tensor, grid: Grid) -> Tensor:
        return self.columns(rates, grid)["Lx"].sum(-1)

    def columns(self, rates: Tensor, grid: Grid) -> dict[str, Tensor]:
        """The life table's columns [..., population, age], for a radix of 1.

        Args:
            rates: Death rates [..., population, cell], for the quantity's `cells`.
            grid: The populations, ages and years of the rates.
        """
        first, closed = self.first_group(grid), rates[..., :-1]
        width, age = rates.new_tensor(grid.age_widths[first:-1]), rates.new_tensor(grid.ages[first:-1])
        hazard = (width * closed).clamp(1e-4, 50)
        slope = torch.where(age >= 5, _GOMPERTZ_SLOPE, -1.5 / width)  # in early childhood, mortality falls
        lived = torch.where(width > 1, width * (1 / hazard - 1 / hazard.expm1()) + width**2 * slope / 12, 0.5)
        if grid.ages[:2] == (0, 1) and first == 0:
            lived = torch.cat([_infant(closed[..., 0], grid)[..., None], lived[..., 1:]], -1)
        lived = torch.minimum(torch.minimum(lived, width), 1 / closed.clamp(min=1e-9))  # nobody dies twice
        if grid.from_probabilities:
            dying = dying_within(width * closed)
            rates = torch.cat([dying / (width - (width - lived) * dying), rates[..., -1:]], -1)  # dx / Lx
        else:
            dying = width * closed / (1 + (width - lived) * closed)
        dying = pad(dying, (0, 1), value=1.0)
        alive = pad((1 - dying[..., :-1]).clamp(min=0).cumprod(-1), (1, 0), value=1.0)
        lived = torch.cat([lived, 1 / rates[..., -1:]], -1)
        years = pad(width, (0, 1)) * (1 - dying) + lived * dying
        return {
            "mx": rates,
            "qx": dying,
            "ax": lived,
            "lx": alive,
            "dx": alive * dying,
            "Lx": alive * years,
            "years": years,
        }


def _infant(rate: Tensor, grid: Grid) -> Tensor:
    by_sex = {}
    for sex, pieces in _INFANT.items():
        by_sex[sex] = torch.zeros_like(rate)
        for end, intercept, slope in reversed(pieces):
            by_sex[sex] = torch.where(rate < end, intercept + slope * rate, by_sex[sex])
    male = rate.new_tensor([{"male": 1.0, "female": 0.0}.get(sex or "", 0.5) for sex in grid.sexes])
    return male * by_sex["male"] + (1 - male) * by_sex["female"]


@checked()
def life_table(
    source: Source | Fitted, year: Count | None = None, cohort: bool = False, age: Natural | None = None
) -> pd.DataFrame:
    """The columns mx, qx, ax, lx, dx, Lx and ex, for a radix of 1. See `LifeExpectancy`.

    If the ages have no open group, the table ends with them, and ex counts the later years of life by
    Kannisto's law, with a warning.

    Args:
        source: A forecast, observed data, or a fit, which gives the table of its `past_rates`.
        year: The table's year; by default the first projected, or the last observed one.
        cohort: Whether it follows those who reach `age` in `year` through the later years.
        age: The table's first age; by default that of the rates.
    """
    source = past_rates(source) if isinstance(source, Fitted) else source
    grid = source.grid
    if grid.last_age is not None and closing_positions(grid, fit_ages := (_FIRST_CLOSING_AGE, grid.last_age)):
        age_position(grid, age or grid.ages[0])
        warn(
            f"the rates end at age {grid.last_age}, so ex counts the years of life above it by Kannisto's law; "
            "if the file's last age stands for all higher ones too, set data.open_age"
        )
        closed = close_old_ages(source, fit_ages, max(OPEN_AGE, grid.last_age + 1))
        table = life_table(closed, year, cohort, age)
        return table[table["age"] <= grid.last_age].reset_index(drop=True)
    quantity = LifeExpectancy(grid.ages[0] if age is None else age, year, cohort)
    value(quantity, source)  # refuses an open group without deaths
    columns = quantity.columns(rates_for(quantity, source), grid)
    years, expectancies = columns.pop("years"), [torch.zeros_like(columns["qx"][:, 0])]
    for lived, dying in zip(years.T.flip(0), columns["qx"].T.flip(0), strict=True):  # defined even where nobody is left
        expectancies.append(lived + (1 - dying) * expectancies[-1])
    columns["ex"] = torch.stack(expectancies[:0:-1], -1)
    index = pd.MultiIndex.from_product(
        [grid.populations, grid.ages[quantity.first_group(grid) :]], names=["population", "age"]
    )
    return pd.DataFrame(
        {name: column.flatten().tolist() for name, column in columns.items()}, index=index
    ).reset_index()
