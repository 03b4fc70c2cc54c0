"""The labels of a [population, age, year] tensor."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
import pandas as pd
from torch import Tensor

from mortorch._utils.arguments import Wanted
from mortorch._utils.storable import Storable
from mortorch.errors import MortorchError, listing

Sex = Literal["female", "male", "total"]
SEXES: tuple[str, ...] = get_args(Sex)
Range = Annotated[Sequence[int], Wanted("two whole numbers [first,last]")]
# None stands for the sex of a population that has none, and a mapping for its keys.
Labels = Annotated[str | Iterable[str | None] | Mapping[str, Any], Wanted("a name or a list of names")]
Summed = Literal["regions", "sexes", "causes"]
FirstAges = Annotated[Sequence[float], Wanted("a list of ages")]


def population_name(country: str, sex: str | None) -> str:
    return "_".join(part for part in (country, sex) if part)


def split_population(name: str) -> tuple[str, str | None]:
    """Country and sex of a name such as GBR_SCO_male. The sex is None if the name has none."""
    country, _, sex = name.rpartition("_")
    return (country, sex) if sex in SEXES else (name, None)


def check_range(name: str, bounds: Range) -> tuple[int, int]:
    pair = isinstance(bounds, Sequence) and len(bounds) == 2
    if not pair or not all(isinstance(end, int | np.integer) for end in bounds):
        raise MortorchError(f"{name} must be two whole numbers [first,last], not {bounds!r}")
    if bounds[0] > bounds[1]:
        raise MortorchError(f"the range of {name} {bounds[0]}-{bounds[1]} is empty")
    return int(bounds[0]), int(bounds[1])


# Not `@checked`: every selection builds a grid, and would pay for a look at each label.
@dataclass(frozen=True)
class Grid(Storable):
    """Populations, adjoining age groups and evenly spaced periods.

    Args:
        populations: The names, such as SWE_female.
        ages: The first age of each group.
        years: The first year of each period.
        last_age: The highest age in the last group, or None if that group is open, as in 110+.
        year_step: The years in a period.
        simulated: Whether the numbers on this grid are invented.
        causes: For each population that counts the deaths of one cause only: its name, the people whose exposure it
            shares with their other causes, and the cause, as in ("EST_cancer_male", "EST_male", "cancer").
        from_probabilities: Whether the rates were made from death probabilities q, as m = -log(1 - q) / n. A life
            table then holds those q.
    """

    populations: tuple[str, ...]
    ages: tuple[int, ...]
    years: tuple[int, ...]
    last_age: int | None
    year_step: int = 1
    simulated: bool = False
    # They describe cells and do not tell them apart, so a fit that was stored without them still matches its data.
    causes: tuple[tuple[str, str, str], ...] = field(default=(), compare=False)
    from_probabilities: bool = field(default=False, compare=False)

    def __post_init__(self) -> None:
        if self.causes:  # they follow the populations through every selection
            by_name = {name: (name, people, cause) for name, people, cause in self.causes}
            object.__setattr__(self, "causes", tuple(by_name[name] for name in self.populations if name in by_name))
        if not all(self.shape):
            raise MortorchError("data needs at least one population, one age and one year")
        if len(set(self.populations)) < len(self.populations):
            raise MortorchError(f"population names repeat: {listing(self.populations)}")
        if any(low >= high for low, high in pairwise(self.ages)):
            raise MortorchError(f"ages must increase: {listing(self.ages)}")
        if any(late - early != self.year_step for early, late in pairwise(self.years)):
            raise MortorchError(f"years must be {self.year_step} apart; mask those that are missing")

    def arguments(self) -> dict[str, Any]:
        """What only describes the cells counts where it is set, so that other data keeps its fingerprint."""
        optional = ("causes", "from_probabilities")
        return {name: value for name, value in super().arguments().items() if name not in optional or value}

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of populations, ages and years."""
        return len(self.populations), len(self.ages), len(self.years)

    @property
    def countries(self) -> tuple[str, ...]:
        """The country of each population."""
        return tuple(split_population(name)[0] for name in self.populations)

    @property
    def sexes(self) -> tuple[str | None, ...]:
        """The sex of each population."""
        return tuple(split_population(name)[1] for name in self.populations)

    @property
    def cause_of(self) -> dict[str, str]:
        """The cause of death, by the name of each population that has one."""
        return {name: cause for name, _, cause in self.causes}

    @property
    def people_of(self) -> dict[str, str]:
        """Whose exposure each population has: EST_male for EST_cancer_male, and without a cause its own name."""
        return {name: name for name in self.populations} | {name: people for name, people, _ in self.causes}

    def sums(self) -> dict[str, list[str]]:
        """The sums of two or more populations that mean something, as `MortalityData.pool` takes them.

        Returns:
            The populations by the name of their sum. With causes of death, these are all causes of a country and sex,
            as in EST_male. Otherwise they are all countries or regions of a sex, as in all_male.
        """
        found = self.parts_by_whole("causes" if self.causes else "regions")
        return {whole: parts for whole, parts in found.items() if len(parts) > 1}

    def whole_of(self, over: Summed) -> dict[str, str]:
        """The name of the sum that each population counts in, if it has one.

        Args:
            over: What is summed: "regions", "sexes" or "causes".
        """
        if over == "causes":
            return {name: people for name, people, _ in self.causes}
        labels, cause_of = zip(self.populations, self.countries, self.sexes, strict=True), self.cause_of
        if over == "sexes":
            return {
                name: population_name(country, "total") for name, country, sex in labels if sex in ("female", "male")
            }
        return {name: population_name(population_name("all", cause_of.get(name)), sex) for name, _, sex in labels}

    def parts_by_whole(self, over: Summed) -> dict[str, list[str]]:
        """The populations by the name of their sum. One that has this name itself, such as all_male, is no part of it.

        Args:
            over: As in `whole_of`.
        """
        parts: dict[str, list[str]] = {}
        for name, whole in self.whole_of(over).items():
            if whole != name:
                parts.setdefault(whole, []).append(name)
        return parts

    @property
    def age_widths(self) -> tuple[int | None, ...]:
        """Years of age in each group; None for an open one."""
        last = None if self.last_age is None else self.last_age - self.ages[-1] + 1
        return (*(high - low for low, high in pairwise(self.ages)), last)

    @property
    def last_year(self) -> int:
        """The last calendar year of the last period."""
        return self.years[-1] + self.year_step - 1

    @property
    def age_labels(self) -> tuple[str, ...]:
        """Such as 0, 1-4 and 110+."""
        return tuple(_label(*group) for group in zip(self.ages, self.age_widths, strict=True))

    @property
    def year_labels(self) -> tuple[str, ...]:
        """Such as 1990 or 1990-1994."""
        return tuple(_label(year, self.year_step) for year in self.years)

    @property
    def mid_ages(self) -> tuple[float, ...]:
        """The mean completed age of each group; an open group is as wide as the one before."""
        widths = [width for width in self.age_widths if width] or [1]
        widths += widths[-1:] * (len(self.ages) - len(widths))
        return tuple(age + (width - 1) / 2 for age, width in zip(self.ages, widths, strict=True))

    def require_single_years(self, who: str) -> None:
        """Refuses groups of ages and periods of several years.

        Args:
            who: What needs them, for the error.
        """
        if self.year_step != 1:
            raise MortorchError(f"{who} needs single calendar years, not {self.year_step}-year periods")
        wide = [label for label in self.age_labels if "-" in label]
        if wide:
            raise MortorchError(f"{who} needs single years of age, not groups such as {wide[0]}")

    def age_parts(self, first_ages: FirstAges) -> list[range]:
        """The positions of the ages in groups that begin at `first_ages`; the last takes all higher ages.

        Args:
            first_ages: The first age of each group, in increasing order.
        """
        if unknown := [age for age in first_ages if age not in self.ages]:
            raise MortorchError(f"no age group of the data begins at {listing(unknown)}")
        if not first_ages or list(first_ages) != sorted(set(first_ages)):
            raise MortorchError(f"the first ages of groups must increase, unlike [{listing(first_ages, 30)}]")
        return [range(*ends) for ends in pairwise([*map(self.ages.index, first_ages), len(self.ages)])]

    def extended(self, steps: int, start: int = 0) -> Self:
        """The years from position `start` on, and `steps` more.

        Args:
            steps: The number of periods to append.
            start: The position of the first period to keep.
        """
        positions = range(start, len(self.years) + steps)
        return replace(self, years=tuple(self.years[0] + self.year_step * i for i in positions))

    def locate(
        self,
        populations: Labels | None = None,
        countries: Labels | None = None,
        sexes: Labels | None = None,
        ages: Range | None = None,
        years: Range | None = None,
    ) -> tuple[Self, tuple[list[int], slice, slice]]:
        """The grid of a selection, and the index that cuts it out of a tensor.

        Args:
            populations: The populations to keep, in this order.
            countries: The countries to keep, in this order.
            sexes: The sexes to keep, in this order.
            ages: The first and the last age.
            years: The first and the last year.
        """
        rows = list(range(len(self.populations)))
        rows = _matching("sex", sexes, self.sexes, rows)
        rows = _matching("country", self._with_their_causes(countries), self.countries, rows)
        rows = _matching("population", populations, self.populations, rows)
        age_span, year_span = _span("ages", ages, self.ages), _span("years", years, self.years)
        cut = age_span.stop < len(self.ages)
        grid = replace(
            self,
            populations=tuple(self.populations[row] for row in rows),
            ages=self.ages[age_span],
            years=self.years[year_span],
            last_age=self.ages[age_span.stop] - 1 if cut else self.last_age,
        )
        return grid, (rows, age_span, year_span)

    def _with_their_causes(self, countries: Labels | None) -> Labels | None:
        """EST stands for EST_cancer and its other causes."""
        if countries is None or not self.causes:
            return countries
        labels: dict[str | None, list[str]] = {}
        for label, people in zip(self.countries, self.people_of.values(), strict=True):
            labels.setdefault(split_population(people)[0], []).append(label)
        wanted = [countries] if isinstance(countries, str) else countries
        return [label for country in wanted for label in labels.get(country, [country])]

    def to_frame(self, keep: Tensor | None = None, **columns: Tensor) -> pd.DataFrame:
        """A tidy table of [population, age, year] tensors, with the cells that `keep` marks.

        Args:
            keep: Marks that broadcast to the grid's shape; by default all cells are kept.
            **columns: The tensor of each column.
        """
        index = pd.MultiIndex.from_product(
            [self.populations, self.ages, self.years], names=["population", "age", "year"]
        )
        values = {name: column.detach().cpu().numpy().ravel() for name, column in columns.items()}
        frame = pd.DataFrame(values, index=index).reset_index()
        if keep is not None:
            frame = frame[keep.expand(self.shape).cpu().numpy().ravel()].reset_index(drop=True)
        return frame


def _label(first: int, width: int | None) -> str:
    return f"{first}+" if width is None else f"{first}-{first + width - 1}" if width > 1 else str(first)


def _matching(kind: str, wanted: Labels | None, labels: Sequence[str | None], rows: list[int]) -> list[int]:
    """The rows with a wanted label, in the order in which they were asked for."""
    if wanted is None:
        return rows
    names: list[str | None] = [wanted] if isinstance(wanted, str) else list(dict.fromkeys(wanted))
    present: dict[str | None, list[int]] = {}
    for row in rows:
        present.setdefault(labels[row], []).append(row)
    for name in names:
        if name not in present:
            known = listing(filter(None, present), 60) or "none"
            raise MortorchError(f"unknown {kind} {name!r}; the data has {known}")
    return [row for name in names for row in present[name]]


def _span(name: str, bounds: Range | None, labels: tuple[int, ...]) -> slice:
    if bounds is None:
        return slice(0, len(labels))
    first, last = check_range(name, bounds)
    inside = [i for i, label in enumerate(labels) if first <= label <= last]
    if not inside:
        raise MortorchError(f"no data for {name} {first}-{last}; it has {labels[0]}-{labels[-1]}")
    return slice(inside[0], inside[-1] + 1)


class OnGrid:
    """Gives whatever has a `grid` its labels."""

    grid: Grid

    @property
    def populations(self) -> tuple[str, ...]:
        """The names of the populations."""
        return self.grid.populations

    @property
    def ages(self) -> tuple[int, ...]:
        """The first age of each group."""
        return self.grid.ages

    @property
    def years(self) -> tuple[int, ...]:
        """The first year of each period."""
        return self.grid.years

    def place(self, cells: Tensor) -> str:
        """The first marked cell, in words.

        Args:
            cells: Marks [population, age, year].
        """
        population, age, year = cells.nonzero()[0].tolist()
        return f"{self.populations[population]}, age {self.ages[age]}, year {self.years[year]}"
