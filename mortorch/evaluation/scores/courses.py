"""The courses over the years of what users take from death rates: as observed, as forecast, and on sampled paths."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import log1p
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Generator, Tensor

from mortorch._utils import limits
from mortorch._utils.randomness import derive_seed, normal, poisson, stream
from mortorch.actuarial.tables.expectancy_paths import Steps
from mortorch.data import MortalityData
from mortorch.data.mortality_data import log_rates_of
from mortorch.errors import MortorchError
from mortorch.evaluation.scores.values import ALL_DIE, ANNUITY_INTEREST, EXPECTANCIES, MAY_BE_EXTINCT, RETIREMENT
from mortorch.forecast import Forecast

_JOINT_AGE_BANDS = (0, 50, 60, 70, 80, 90)  # wide, since the noise of few deaths hides how rates move together
_NEARLY_NORMAL = 10  # expected deaths
_HIGHEST_LOG_RATE = 10
_CELLS_AT_ONCE = 150_000  # so that a year's steps stay in the processor's cache


class Course(NamedTuple):
    """A quantity [population, year], which is NaN where it has no value. Its `paths` are [path, population, year]."""

    observed: Tensor
    central: Tensor
    paths: Tensor | None


@dataclass(frozen=True, eq=False)
class ScoredBlock:
    """The cells of a table of errors as tensors. In `observed`, all other cells are missing.

    `rate` [population, age, year] is the central forecast, and `lead` [population, year] is 0 where no cell is scored.
    The populations are sorted by name, so that their order in the data changes no score.
    """

    observed: MortalityData
    rate: Tensor
    lead: Tensor

    @classmethod
    def of(cls, cells: pd.DataFrame, data: MortalityData) -> Self:
        ages, years = ((int(cells[axis].min()), int(cells[axis].max())) for axis in ("age", "year"))
        data = data.select(sorted(cells["population"].unique()), ages=ages, years=years).to("cpu")
        labels = {"population": data.populations, "age": data.ages, "year": data.years}
        row, age, year = (pd.Index(known).get_indexer(cells[axis]) for axis, known in labels.items())
        rate, lead = np.full(data.grid.shape, np.nan), np.zeros(data.grid.shape[::2], np.int64)
        rate[row, age, year], lead[row, year] = cells["rate"], cells["lead"]
        central = torch.from_numpy(rate)
        return cls(data.masked(central.isnan()), central.nan_to_num(), torch.from_numpy(lead))

    @cached_property
    def age_bands(self) -> Tensor:
        """Marks [age, band] for the bands of the joint score that hold any age."""
        band = torch.from_numpy(np.searchsorted(_JOINT_AGE_BANDS, self.observed.ages, "right"))
        return band[:, None] == band.unique()

    def courses(self, forecast: Forecast | None, paths: int, counted_ages: Sequence[int]) -> dict[str, Course]:
        """Those of e0, e65, cohort_annuity and deaths, where they exist, and "by_band" [..., population, band, year].

        Only `deaths` keeps to the `counted_ages`, and takes all ages if none of these is scored.
        """
        data = self.observed
        counted = torch.tensor([counted_ages[0] <= age <= counted_ages[1] for age in data.ages], device="cpu")
        reduction = _Reduction(data, torch.cat([self.age_bands, (counted | ~counted.any())[:, None]], 1))
        observed, central = (
            reduction.of(deaths[None].unbind(-1)) for deaths in (data.deaths, self.rate * data.exposure)
        )
        sampled = reduction.of(self._sampled_deaths(forecast, paths)) if forecast and forecast.sampler else {}
        return {name: Course(observed[name][0], central[name][0], sampled.get(name)) for name in observed}

    def _sampled_deaths(self, forecast: Forecast, paths: int) -> Iterator[Tensor]:
        """Deaths [path, population, age] at the real exposures, year by year. Without exposures, they are rates."""
        data = self.observed
        ages, years = ((labels[0], labels[-1]) for labels in (data.ages, data.years))
        seed = derive_seed(forecast.seed, "outcomes", years[0])  # so that the error of few paths evens out over origins
        log_rates = forecast.select(data.populations, ages=ages, years=years).simulate_logs(paths, seed)
        generator = stream(seed, "deaths")
        for year, exposure, log_rate in zip(data.years, data.exposure.float().unbind(-1), log_rates, strict=False):
            expected = log_rate.to("cpu", torch.float32).clamp(max=_HIGHEST_LOG_RATE).exp_().mul_(exposure)
            if expected.sum().isnan():
                raise MortorchError(f"the sampled paths of {forecast} are not finite in {year}")
            yield counts_around(expected, generator) if data.has_exposure else expected


def counts_around(expected: Tensor, generator: Generator) -> Tensor:
    """Poisson counts. Where many are expected, they are skewed normal draws (Cornish-Fisher), which is much faster."""
    score = normal(expected.shape, generator, expected)
    counts = torch.addcmul(expected, expected.sqrt(), score).add_(score.square_().sub_(1), alpha=1 / 6)
    few = (expected < _NEARLY_NORMAL).flatten().nonzero().flatten()
    return counts.round_().clamp_(min=0).put_(few, poisson(expected.take(few), generator))


@dataclass(frozen=True, eq=False)
class _Reduction:
    """Turns deaths in the cells of `data` into a few numbers a year. The last of the `sums` [age, sum] is `deaths`."""

    data: MortalityData
    sums: Tensor

    def of(self, years: Iterable[Tensor]) -> dict[str, Tensor]:
        """From deaths [draw, population, age] for each year to quantities [draw, population, ..., year]."""
        draws_at_once = max(1, _CELLS_AT_ONCE // self.data.mask[..., 0].numel())
        by_year = []
        for position, deaths in enumerate(years):
            parts = [self._of_year(part, position) for part in deaths.split(draws_at_once)]
            by_year.append({name: torch.cat([part[name] for part in parts]) for name in parts[0]})
        values = {name: torch.stack([year[name] for year in by_year], -1).double() for name in by_year[0]}
        is_scored = self.sums.double().T @ self.data.mask.double() > 0
        totals = values.pop("totals").where(is_scored, torch.nan)
        if "cohort_rates" in values:
            values["cohort_annuity"] = self._annuities(values.pop("cohort_rates"))
        values = {name: value.where(self.data.mask.any(1), torch.nan) for name, value in values.items()}
        return (
            values | {"by_band": totals[:, :, :-1]} | ({"deaths": totals[:, :, -1]} if self.data.has_exposure else {})
        )

    def _of_year(self, deaths: Tensor, position: int) -> dict[str, Tensor]:
        grid, values = self.data.grid, {"totals": deaths @ self.sums.to(deaths)}
        if grid.causes:  # one cause has no life table
            return values
        per_death, unscored, least = (part[position].to(deaths) for part in self._life_table_terms)
        rates = torch.addcmul(unscored, deaths, per_death)
        if grid.last_age is None:  # nobody would ever die in an open group without deaths
            rates[..., -1] = rates[..., -1].where(rates[..., -1] != 0, least)
        if ages := {name: grid.ages.index(age) for name, age in EXPECTANCIES.items() if age in grid.ages}:
            steps = Steps.of(rates, grid)
            values |= {name: steps.expectancy(first) for name, first in ages.items()}
        if grid.ages[0] <= RETIREMENT <= self._oldest_age:
            groups = self._cohort_groups[:, position]
            met = rates.gather(-1, groups.clamp(min=0).expand(len(rates), -1, -1))
            values["cohort_rates"] = met.where(groups >= 0, torch.nan)
        return values

    @property
    def _oldest_age(self) -> int:
        return limits.AGE if self.data.grid.last_age is None else self.data.grid.last_age

    @cached_property
    def _life_table_terms(self) -> tuple[Tensor, Tensor, Tensor]:
        """By year: the rate of one death, the rates of unscored cells, and the least rate of the last age."""
        data = self.data
        gaps = data.exposure.new_tensor([ALL_DIE if age >= MAY_BE_EXTINCT else torch.nan for age in data.ages])
        least = log_rates_of(torch.zeros_like(data.deaths), data.exposure) if data.has_exposure else data.log_rates
        per_death, unscored = data.exposure.reciprocal().where(data.mask, 0), gaps[:, None].where(~data.mask, 0)
        return per_death.movedim(-1, 0).contiguous(), unscored.movedim(-1, 0).contiguous(), least[:, -1].exp().T

    @cached_property
    def _periods_since_start(self) -> Tensor:
        """[population, year], counted from each population's first scored year."""
        is_scored = self.data.mask.any(1)
        return torch.arange(len(self.data.years), device="cpu") - is_scored.byte().argmax(1, keepdim=True)

    @cached_property
    def _cohort_groups(self) -> Tensor:
        """The age group [population, year, year in the period] of those who retire at the start; -1 beyond the ages."""
        grid = self.data.grid
        within = torch.arange(grid.year_step, device="cpu")
        age = RETIREMENT + self._periods_since_start.clamp(min=0)[..., None] * grid.year_step + within
        groups = torch.bucketize(age, age.new_tensor(grid.ages), right=True) - 1
        return groups.where(age <= self._oldest_age, -1)

    def _annuities(self, rates: Tensor) -> Tensor:
        """The value of the payments up to each year, from a cohort's rates [draw, population, year in period, year]."""
        step, has_begun = self.data.grid.year_step, self._periods_since_start >= 0
        in_force = has_begun.repeat_interleave(step, -1)
        # Interest discounts a payment as a further death rate would.
        decrements = (rates.transpose(-1, -2).flatten(-2) + log1p(ANNUITY_INTEREST)).where(in_force, 0)
        return ((-decrements.cumsum(-1)).exp() * in_force).cumsum(-1)[..., step - 1 :: step]
