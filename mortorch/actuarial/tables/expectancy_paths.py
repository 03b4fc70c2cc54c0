"""Period and cohort life expectancies along a calendar of observed and forecast years, and on sampled paths."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortorch.actuarial.tables.life_table import LifeExpectancy
from mortorch.data import Grid


class Steps(NamedTuple):
    """The `years` lived in an age group by one who enters it, and the chance of `surviving` it; [..., age]."""

    years: Tensor
    surviving: Tensor

    @classmethod
    def of(cls, rates: Tensor, grid: Grid) -> Self:
        """Those of `LifeExpectancy`, from rates [..., population, age]. The last group need not be open."""
        if set(grid.age_widths) - {1, None} or len(grid.ages) < 3 or grid.from_probabilities:
            return cls._of_any_groups(rates, grid)
        # Deaths fall in the middle of a single year of age. This short form is several times as fast.
        years = torch.maximum(rates.mul(0.5).add_(1), rates).reciprocal_()
        surviving = (rates * years).neg_().add_(1)
        if grid.ages[0] == 0:
            infants = cls._of_any_groups(rates[..., :1], replace(grid, ages=(0,), last_age=0))
            years[..., :1], surviving[..., :1] = infants
        if grid.last_age is None:
            years[..., -1], surviving[..., -1] = 1 / rates[..., -1], 0
        return cls(years, surviving)

    @classmethod
    def _of_any_groups(cls, rates: Tensor, grid: Grid) -> Self:
        count = len(grid.ages)
        if grid.last_age is not None:  # the life table needs an open group, which is dropped again
            rates = pad(rates, (0, 1), value=1.0)
            grid = replace(grid, ages=(*grid.ages, grid.last_age + 1), last_age=None)
        columns = LifeExpectancy(grid.ages[0]).columns(rates, grid)
        return cls(columns["years"][..., :count], 1 - columns["qx"][..., :count])

    def expectancy(self, first: int = 0) -> Tensor:
        """The years lived from the group at position `first` on."""
        later = self.surviving[..., first:-1].cumprod(-1).mul_(self.years[..., first + 1 :])
        return self.years[..., first] + later.sum(-1)


class Cohorts:
    """Those who reach `age` in each year of a grid, as far as its years see them to the last age."""

    def __init__(self, grid: Grid, age: int, device: torch.device) -> None:
        self.first, self.year_step = grid.ages.index(age), grid.year_step
        # The years after which a cohort meets each age group, as in `LifeExpectancy.cells`.
        delays = [int(middle - age) for middle in grid.mid_ages[self.first : -1]] + [grid.ages[-1] - age]
        self.delays = torch.tensor(delays, device=device)
        self.count = max(len(grid.years) - delays[-1] // grid.year_step, 0)

    def positions(self) -> Tensor:
        """The position of the year in which each cohort meets each age group, [cohort, age]."""
        return torch.arange(self.count, device=self.delays.device)[:, None] + self.delays // self.year_step

    def steps(self, calendar: Steps, positions: Tensor) -> Steps:
        """From [year, population, age] to [population, cohort, age], for the cohorts with these `positions`."""
        ages = torch.arange(len(self.delays), device=self.delays.device) + self.first
        return Steps(*(column.movedim(1, 0)[:, positions, ages] for column in calendar))


class _CohortsOnPaths:
    """Follows the cohorts that are still alive at position `start` through sampled years, one year at a time.

    The youngest cohort comes first, so that in each year a run of cohorts meets a run of rising ages.
    """

    def __init__(self, cohorts: Cohorts, calendar: Steps, start: int, paths: int) -> None:
        self.cohorts, positions = cohorts, cohorts.positions()
        self.positions = positions[positions[:, -1] >= start].flip(0)
        is_past, steps = self.positions < start, cohorts.steps(calendar, self.positions)
        past = Steps(steps.years.where(is_past, 0), steps.surviving.where(is_past, 1))
        self.lived = past.expectancy().float().repeat(paths, 1, 1)
        self.alive = past.surviving.prod(-1).float().repeat(paths, 1, 1)

    def advance(self, position: int, steps: Steps) -> None:
        rows, groups = (self.positions == position).nonzero(as_tuple=True)
        year_in_period = self.cohorts.delays[groups] % self.cohorts.year_step
        for year in year_in_period.unique().tolist():  # in a period of several years, a cohort meets several ages
            meeting = _index(rows[year_in_period == year])
            ages = _index(groups[year_in_period == year] + self.cohorts.first)
            self.lived[..., meeting] += self.alive[..., meeting] * steps.years[..., ages]
            self.alive[..., meeting] *= steps.surviving[..., ages]


def _index(rising: Tensor) -> Tensor | slice:
    """A slice where the positions adjoin, which is ten times as fast."""
    first, last = int(rising[0]), int(rising[-1])
    return slice(first, last + 1) if last - first + 1 == len(rising) else rising


def sampled_expectancies(
    log_rates: Iterable[Tensor], paths: int, calendar: Steps, projected: Tensor, grid: Grid, ages: Sequence[int]
) -> dict[tuple[str, int], Tensor]:
    """Values [path, population, year] by kind and age, for the last years that have a value of that kind.

    `log_rates` yields [path, population, age] for the last years of `grid`, of which `projected`
    [population, year] marks those that are sampled. All other years take their steps from `calendar`.
    """
    start = len(grid.years) - projected.shape[1]
    cohorts = {age: _CohortsOnPaths(Cohorts(grid, age, projected.device), calendar, start, paths) for age in ages}
    periods: dict[int, list[Tensor]] = {age: [] for age in ages}
    for position, is_sampled, log_rate in zip(range(start, len(grid.years)), projected.T, log_rates, strict=False):
        steps = Steps.of(log_rate.exp(), grid)
        if not is_sampled.all():
            for sampled, known in zip(steps, calendar, strict=True):
                sampled[:, ~is_sampled] = known[position, ~is_sampled].to(sampled)
        for age in ages:
            periods[age].append(steps.expectancy(grid.ages.index(age)))
            cohorts[age].advance(position, steps)
    by_period = {("period", age): torch.stack(values, -1) for age, values in periods.items()}
    return by_period | {("cohort", age): followed.lived.flip(-1) for age, followed in cohorts.items()}
