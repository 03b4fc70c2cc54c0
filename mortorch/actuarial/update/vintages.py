"""Last year's data and this year's, and the data sets that lead from one to the other."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortorch.actuarial.history import with_parts
from mortorch.data import MortalityData
from mortorch.data.added_years import on_years
from mortorch.errors import MortorchError, listing
from mortorch.forecast import Forecast
from mortorch.training.fitted import Fitted

_CELLS = ("deaths", "exposure", "recorded")


@dataclass(frozen=True)
class Vintages:
    """Two editions of the same data, on one grid that spans the years of both."""

    old: MortalityData
    new: MortalityData

    @classmethod
    def of(cls, old: MortalityData, new: MortalityData) -> Self:
        old, new = _on_same_ages(old.trimmed(), new.trimmed())
        _check_comparable(old, new)
        first, last = min(old.years[0], new.years[0]), new.years[-1]
        grid = replace(new.grid, years=tuple(range(first, last + 1, new.grid.year_step)))
        return cls(on_years(old.select(new.populations).to(new.deaths.device), grid), on_years(new, grid))

    @cached_property
    def later(self) -> Tensor:
        """Marks [population, 1, year] the years after a population's last one in the old data."""
        return self.old.periods_before_end < 0

    @cached_property
    def revised(self) -> MortalityData:
        """The old years with the new numbers. Years that the new data no longer begins with stay as they were."""
        return _merged(self.old, self.new, _has_begun(self.old) & _has_begun(self.new) & ~self.later)

    @cached_property
    def extended(self) -> MortalityData:
        """The revised years, and then the new ones."""
        return _merged(self.revised, self.new, self.later)

    @property
    def new_periods(self) -> int:
        """The horizon at which a forecast from the old data has reached all new years."""
        return int(self.later.sum(-1).max())

    def as_forecast(self, forecast: Forecast) -> MortalityData:
        """As `extended`, but the new years have the deaths that the forecast expects of their exposures."""
        data, part = self.extended, forecast.select(self.new.populations, years=(0, self.new.years[-1]))
        rates = pad(part.rate.detach().to(data.deaths), (len(data.years) - len(part.years), 0))
        return replace(data, deaths=torch.where(self.later, rates * data.exposure, data.deaths))

    def with_early_years(self, first_year: int) -> Self:
        """With the new numbers in the years from `first_year` on that lie before the old data."""
        wanted = torch.tensor(self.old.years, device=self.later.device) >= first_year
        return replace(self, old=_merged(self.old, self.new, wanted & ~_has_begun(self.old)))


def held_data(fitted: Fitted) -> tuple[MortalityData | None, bool]:
    """The most years that a predictor holds, and whether those are all that it was fitted to."""
    held = [part.holdings() for part in with_parts(fitted)]
    histories = [(part.history, part.continues == "fit") for part in held if part.history is not None]
    return max(histories, key=lambda pair: (*pair[0].grid.shape, pair[1]), default=(None, False))


def same_cells(first: MortalityData, second: MortalityData) -> bool:
    first, second = first.trimmed(), second.trimmed()
    return first.grid == second.grid and all(getattr(first, name).equal(getattr(second, name)) for name in _CELLS)


def _has_begun(data: MortalityData) -> Tensor:
    return data.mask.any(1, keepdim=True).cumsum(-1) > 0


def _merged(data: MortalityData, other: MortalityData, from_other: Tensor) -> MortalityData:
    return replace(data, **{name: getattr(other, name).where(from_other, getattr(data, name)) for name in _CELLS})


def _on_same_ages(old: MortalityData, new: MortalityData) -> tuple[MortalityData, MortalityData]:
    """A run begins its open age group where few people are left, and that age may move from year to year."""
    ages = min(old.ages, new.ages, key=len)
    if all(data.has_exposure and data.grid.last_age is None and data.ages[: len(ages)] == ages for data in (old, new)):
        old, new = (data if data.ages == ages else data.group_ages(ages) for data in (old, new))
    return old, new


def _check_comparable(old: MortalityData, new: MortalityData) -> None:
    def only_in(data: MortalityData, other: MortalityData) -> list[str]:
        return [name for name in data.populations if name not in other.populations]

    def ages(data: MortalityData) -> str:
        return f"{len(data.ages)} from {data.grid.age_labels[0]} to {data.grid.age_labels[-1]}"

    extras = {"last year's": only_in(old, new), "the new": only_in(new, old)}
    if told := [f"only {whose} data has {listing(names)}" for whose, names in extras.items() if names]:
        raise MortorchError(
            f"an update needs the same populations, but {' and '.join(told)}; "
            "select last year's (data.countries, data.sexes)"
        )
    if old.grid.age_labels != new.grid.age_labels:
        raise MortorchError(
            f"an update needs the same ages, but last year's data has {ages(old)}, and the new data {ages(new)}; "
            "select last year's (data.ages, data.age_groups)"
        )
    if old.grid.year_step != new.grid.year_step or (new.years[0] - old.years[0]) % old.grid.year_step:
        raise MortorchError(f"an update needs periods like last year's, but {new} does not continue {old}")
    if old.has_exposure != new.has_exposure:
        raise MortorchError("an update needs exposures in both years' data or in neither, but one has rates only")
    ends = dict(zip(old.populations, old.last_years, strict=True))
    for name, end in zip(new.populations, new.last_years, strict=True):
        if end < ends[name] or name not in new.observed_populations:
            raise MortorchError(
                f"last year's data of {name} ends in {ends[name]}, but the new data ends before that; "
                "an update goes from the older data to the newer"
            )
