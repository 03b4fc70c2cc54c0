"""The one data type: deaths and exposures on a labelled grid."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.arguments import Count, Wanted, checked
from mortorch._utils.storable import Storable
from mortorch.data.causes import ALL_CAUSES, causes_of_sums
from mortorch.data.grid import FirstAges, Grid, Labels, OnGrid, Range
from mortorch.data.reading import Reading
from mortorch.errors import MortorchError, counted

_Parts = Sequence[Sequence[int]]


def log_rates_of(deaths: Tensor, exposure: Tensor) -> Tensor:
    """log(D / E), with half a death where there is none, but no substitute rate above 1."""
    substitute = exposure.clamp(max=0.5)
    safe = exposure > 0
    ratio = torch.where(deaths > 0, deaths, substitute) / torch.where(safe, exposure, 1)
    return torch.where(safe, ratio, 1).log()


@checked()
@dataclass(frozen=True, eq=False, repr=False)
class MortalityData(OnGrid, Storable):
    """Deaths and central exposures as float64 tensors [population, age, year].

    `mask` marks the cells that models see: recorded, and with exposure.

    Args:
        grid: The labels of the three axes.
        deaths: The deaths, or the rates if there are no exposures.
        exposure: The person-years lived, or 1 if there are no exposures.
        recorded: False where a cell is missing; such cells hold zeros.
        has_exposure: False for data that has rates only.
        reading: How `read` understood the source.
    """

    grid: Grid
    deaths: Tensor
    exposure: Tensor
    recorded: Tensor
    has_exposure: bool = True
    reading: Reading | None = None

    table_reader: ClassVar[Callable[..., "MortalityData"]]
    """`mortorch.read`, which `from_frame` calls. `mortorch.data` sets it, and says why."""

    def __post_init__(self) -> None:
        for name in ("recorded", "deaths", "exposure"):
            shape = tuple(getattr(self, name).shape)
            if shape != self.grid.shape:
                raise MortorchError(f"{name} has shape {shape}, but the labels say {self.grid.shape}")
        for name in ("deaths", "exposure"):
            values = torch.where(self.recorded, getattr(self, name).double(), 0)
            if not (values.min() >= 0 and values.max() < torch.inf):  # a NaN fails both
                bad = ~(values.isfinite() & (values >= 0))
                raise MortorchError(f"{name} is negative or not finite for {self.place(bad)}")
            object.__setattr__(self, name, values)

    def arguments(self) -> dict[str, Any]:
        """A checkpoint holds the numbers, but not the names of the files that they came from."""
        return {name: value for name, value in super().arguments().items() if name != "reading"}

    @classmethod
    @checked()
    def from_arrays(
        cls,
        deaths: Any,
        exposure: Any,
        populations: Iterable[str] | str,
        ages: Iterable[float | str],
        years: Iterable[float | str],
        open_age: bool = False,
    ) -> Self:
        """From arrays [population, age, year] with NaN for missing cells.

        Args:
            deaths: The deaths, as a tensor, an array or nested lists.
            exposure: The central exposures, in the same shape.
            populations: The names of the populations.
            ages: The first age of each group.
            years: The first year of each period.
            open_age: Whether the last group holds all higher ages.
        """
        deaths = torch.as_tensor(deaths, dtype=torch.float64, device=getattr(deaths, "device", "cpu"))
        exposure = torch.as_tensor(exposure, dtype=torch.float64, device=deaths.device)
        first_ages, first_years = tuple(map(int, ages)), tuple(map(int, years))
        width = first_ages[-1] - first_ages[-2] if len(first_ages) > 1 else 1
        step = first_years[1] - first_years[0] if len(first_years) > 1 else 1
        last_age = None if open_age or not first_ages else first_ages[-1] + width - 1
        grid = Grid(tuple(populations), first_ages, first_years, last_age, step)
        return cls(grid, deaths, exposure, ~(deaths.isnan() | exposure.isnan()))

    @staticmethod
    def from_frame(frame: pd.DataFrame, columns: Mapping[str, Any] | None = None) -> "MortalityData":
        """From a long table such as `to_frame` gives.

        Args:
            frame: The table.
            columns: The column of each role, as `mortorch.read` takes them.
        """
        return MortalityData.table_reader(frame, columns=columns)

    def to_frame(self) -> pd.DataFrame:
        """One row per recorded cell. Groups of ages or years are text, as in 1-4 and 110+."""
        grid = self.grid
        if self.has_exposure:
            frame = grid.to_frame(self.recorded, deaths=self.deaths, exposure=self.exposure)
        else:
            frame = grid.to_frame(self.recorded, rate=self.deaths)
        if grid.causes:
            frame.insert(1, "cause", frame["population"].map(grid.cause_of).fillna(ALL_CAUSES))
        if set(grid.age_widths) != {1}:
            frame["age"] = frame["age"].map(dict(zip(grid.ages, grid.age_labels, strict=True)))
        if grid.year_step != 1:
            frame["year"] = frame["year"].map(dict(zip(grid.years, grid.year_labels, strict=True)))
        return frame

    def __repr__(self) -> str:
        kind = "simulated " if self.grid.simulated else ""
        ages, years = self.grid.age_labels, self.grid.year_labels
        return (
            f"MortalityData({counted(len(self.populations), kind + 'population')}, "
            f"ages {ages[0]} to {ages[-1]}, years {years[0]} to {years[-1]})"
        )

    @cached_property
    def mask(self) -> Tensor:
        """The cells that are recorded and have exposure, [population, age, year]."""
        return self.exposure > 0

    @property
    def rates(self) -> Tensor:
        """Observed central death rates; 0 outside the mask."""
        return self.deaths * self.mask / torch.where(self.mask, self.exposure, 1)

    @property
    def log_rates(self) -> Tensor:
        """Observed log rates; 0 outside the mask.

        A cell without deaths counts half a death. Without exposures, it counts half of the lowest
        positive rate of its population.
        """
        if self.has_exposure:
            return log_rates_of(self.deaths, self.exposure)
        lowest = torch.where(self.deaths > 0, self.deaths, 1).amin((1, 2), keepdim=True)
        return torch.where(self.deaths > 0, self.deaths, lowest / 2).log() * self.mask

    @property
    def last_observed(self) -> Tensor:
        """Position in `years` of each population's last year with data, [population]."""
        positions = torch.arange(len(self.years), device=self.mask.device)
        return (self.mask.any(1) * positions).amax(1)

    @property
    def periods_before_end(self) -> Tensor:
        """How far each year lies before its population's last year with data, [population, 1, year]."""
        return self.last_observed[:, None, None] - torch.arange(len(self.years), device=self.mask.device)

    @property
    def exposure_at_end(self) -> Tensor:
        """The exposure in each population's last year with data, [population, age, 1]."""
        return self.exposure.gather(-1, self.last_observed[:, None, None].expand(-1, len(self.ages), 1))

    @property
    def observed_populations(self) -> list[str]:
        """Those that have data in at least one cell."""
        return [name for name, cells in zip(self.populations, self.mask, strict=True) if cells.any()]

    @property
    def last_years(self) -> tuple[int, ...]:
        """Each population's last year with data."""
        return tuple(self.years[position] for position in self.last_observed.tolist())

    def require_exposure(self, who: str) -> None:
        """Refuses data that has rates only.

        Args:
            who: What needs exposures, for the error.
        """
        if not self.has_exposure:
            raise MortorchError(
                f"{who} needs deaths and exposures, but the data has rates only; "
                "model=lc_svd (LeeCarter(method='svd')) works on rates"
            )

    @checked()
    def select(
        self,
        populations: Labels | None = None,
        countries: Labels | None = None,
        sexes: Labels | None = None,
        ages: Range | None = None,
        years: Range | None = None,
    ) -> Self:
        """A part of the data. Ranges include both ends; a group counts by its first age or year.

        Args:
            populations: The populations to keep, in this order.
            countries: The countries to keep, in this order.
            sexes: The sexes to keep, in this order.
            ages: The first and the last age.
            years: The first and the last year.
        """
        grid, index = self.grid.locate(populations, countries, sexes, ages, years)
        parts = (self.deaths[index], self.exposure[index], self.recorded[index])
        return type(self)(grid, *parts, self.has_exposure, self.reading)

    @checked()
    def masked(self, hide: Tensor | np.ndarray) -> Self:
        """The data with the marked cells missing.

        Args:
            hide: Marks that broadcast to [population, age, year].
        """
        return replace(self, recorded=self.recorded & ~hide)

    def trimmed(self) -> Self:
        """Without the years at either end in which no population has data."""
        observed = self.mask.any(1).any(0).nonzero().flatten().tolist()
        if not observed:
            raise MortorchError(f"the selection holds no observed cell: {self}")
        if (observed[0], observed[-1]) == (0, len(self.years) - 1):
            return self
        return self.select(years=(self.years[observed[0]], self.years[observed[-1]]))

    def to(self, device: torch.device | str) -> Self:
        """The data on another device.

        Args:
            device: The device, as torch names it.
        """
        return replace(self, **{name: getattr(self, name).to(device) for name in ("deaths", "exposure", "recorded")})

    @checked()
    def pool(
        self, groups: Annotated[Mapping[str, Labels], Wanted("a mapping from new names to lists of populations")]
    ) -> Self:
        """Sums of populations by new name. A cell that any part lacks is missing.

        Causes of death that share an exposure count it once. `grid.sums()` gives the usual groups.

        Args:
            groups: The populations that are summed, by the name of the sum.
        """
        parts = [self.grid.locate(populations=names)[1][0] for names in groups.values()]
        grouping = {name: [self.populations[row] for row in rows] for name, rows in zip(groups, parts, strict=True)}
        grid = replace(self.grid, populations=tuple(groups), causes=causes_of_sums(self.grid, grouping))
        people = list(self.grid.people_of.values())
        return self._summed(0, parts, grid, [list({people[row]: row for row in rows}.values()) for rows in parts])

    @checked()
    def group_ages(self, first_ages: FirstAges) -> Self:
        """Sums over age groups that begin at `first_ages`; the last takes all higher ages.

        Args:
            first_ages: The first age of each group, in increasing order.
        """
        parts = self.grid.age_parts(first_ages)
        # The rate of a wider group is a central one, and no longer stands for a probability that was read.
        as_read = self.grid.from_probabilities and all(len(part) == 1 for part in parts[:-1])
        return self._summed(1, parts, replace(self.grid, ages=tuple(map(int, first_ages)), from_probabilities=as_read))

    @checked()
    def group_years(self, width: Count) -> Self:
        """Sums over periods of `width` years.

        Args:
            width: The years in a period. It must divide the data's years.
        """
        count, step = len(self.years), width // self.grid.year_step
        if step < 1 or width % self.grid.year_step or count % step:
            raise MortorchError(f"{self} does not divide into whole periods of {width} years")
        grid = replace(self.grid, years=self.years[::step], year_step=width)
        return self._summed(2, [range(start, start + step) for start in range(0, count, step)], grid)

    def _summed(self, dim: int, parts: _Parts, grid: Grid, exposure_parts: _Parts | None = None) -> Self:
        self.require_exposure("aggregation")

        def total(values: Tensor, positions: _Parts) -> Tensor:
            moved = values.movedim(dim, 0)
            return torch.stack([moved[list(part)].sum(0) for part in positions], dim)

        recorded = total(~self.recorded, parts) == 0
        deaths, exposure = total(self.deaths, parts), total(self.exposure, exposure_parts or parts)
        return type(self)(grid, deaths, exposure, recorded, reading=self.reading)
