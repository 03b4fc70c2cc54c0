"""The deaths and exposures that the anchored network reads, and how training disturbs them."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn import functional

from mortorch._utils.randomness import uniform
from mortorch.data import MortalityData
from mortorch.models.neural.parts.batch import Batch
from mortorch.models.neural.parts.windows import cut_windows, other_sex_rows

WINDOW = 20
_ASSUMED_EXPOSURE = 30_000.0  # per age, for rates that come without one


class Windows(NamedTuple):
    """[window, (own, other sex), age, year], with zeros where there is no data."""

    deaths: Tensor
    exposure: Tensor


class _Range(NamedTuple):
    """The values from `start` to `start + length`."""

    start: float
    length: float

    def at(self, share: Tensor) -> Tensor:
        return self.start + self.length * share


# A passing shock raises the log rates above some age for a few years.
_SHOCK_CHANCE = 0.4
_SHOCK_SIZE = _Range(0.08, 0.2)
_SHOCK_YEARS = _Range(1, 3)
_EARLIEST_ONSET = 10  # years before the jump-off
_ONSET_SKEW = 1.5  # above 1, recent onsets are more frequent
_SHOCK_COURSE = _Range(0.5, 0.5)  # each year's share of the size
_SHOCK_AGE = _Range(10, 55)  # where it reaches half of its size
_SHOCK_AGE_WIDTH = 8

# The ends of a cut age range are shares of the whole. They overshoot, so that one end often stays.
_FEWER_AGES_CHANCE = 0.4
_YOUNGEST_KEPT = _Range(-0.12, 0.8)
_OLDEST_KEPT = _Range(0.82, 0.25)
_FEWER_YEARS_CHANCE = 0.25
_YEARS_KEPT = _Range(5, 12)
_ONE_SEX_CHANCE = 0.4


class _Draws(NamedTuple):
    """Uniform numbers [window, 1, 1, 1], one for each decision about a window."""

    onset: Tensor
    shock_years: Tensor
    shock_age: Tensor
    shock: Tensor
    shock_size: Tensor
    fewer_ages: Tensor
    youngest: Tensor
    oldest: Tensor
    fewer_years: Tensor
    years: Tensor
    one_sex: Tensor


def _masked_counts(deaths: Tensor, exposure: Tensor, mask: Tensor, has_exposure: Tensor) -> Windows:
    """Deaths and exposures with zeros outside the mask. Rates alone count as those of a large population."""
    scale = mask * torch.where(has_exposure, 1.0, _ASSUMED_EXPOSURE)
    return Windows((deaths * scale).float(), (exposure * scale).float())


def counts_of(data: MortalityData) -> tuple[Tensor, Tensor]:
    return _masked_counts(data.deaths, data.exposure, data.mask, data.mask.new_tensor(data.has_exposure))


def windows_of(data: MortalityData, population: Tensor, end: Tensor) -> Windows:
    """The windows of the given populations that end at the given positions in the years."""
    other, parts = other_sex_rows(data), []
    for counts in counts_of(data):
        padded = functional.pad(counts, (WINDOW, 0, 0, 0, 0, 1))  # the row -1 is empty, for a missing other sex
        sexes = [cut_windows(padded, (rows, end + WINDOW), WINDOW) for rows in (population, other[population])]
        parts.append(torch.stack(sexes, 1))
    return Windows(*parts)


def windows_from(batch: Batch) -> Windows:
    both_sexes = (
        (batch.deaths, batch.other_deaths),
        (batch.exposure, batch.other_exposure),
        (batch.mask, batch.other_mask),
    )
    deaths, exposure, mask = (torch.stack(pair, 1) for pair in both_sexes)
    return _masked_counts(deaths, exposure, mask, batch.has_exposure[:, None, None, None])


def disturbed(windows: Windows, ages: Tensor, generator: Generator) -> Windows:
    """The windows as users may have them: with a passing shock, fewer ages or years, or one sex only."""
    count = len(windows.deaths)
    draws = _Draws(*uniform((len(_Draws._fields), count, 1, 1, 1), generator, windows.deaths))
    course = _SHOCK_COURSE.at(uniform((count, 1, 1, WINDOW), generator, windows.deaths))
    years_back = torch.arange(WINDOW - 1, -1, -1, device=ages.device)
    shock, kept = _passing_shock(draws, course, ages, years_back), _kept_cells(draws, ages, years_back)
    return Windows(windows.deaths * shock.exp() * kept, windows.exposure * kept)


def _passing_shock(draws: _Draws, course: Tensor, ages: Tensor, years_back: Tensor) -> Tensor:
    """The rise of the log rates, [window, 1, age, year]."""
    onset = (draws.onset**_ONSET_SKEW * _EARLIEST_ONSET).floor()
    during = (years_back <= onset) & (years_back > onset - _SHOCK_YEARS.at(draws.shock_years).floor())
    above_shock_age = ages[:, None] - _SHOCK_AGE.start - _SHOCK_AGE.length * draws.shock_age
    age_profile = torch.sigmoid(above_shock_age / _SHOCK_AGE_WIDTH)
    return (draws.shock < _SHOCK_CHANCE) * _SHOCK_SIZE.at(draws.shock_size) * during * course * age_profile


def _kept_cells(draws: _Draws, ages: Tensor, years_back: Tensor) -> Tensor:
    """Which cells stay visible, [window, (own, other sex), age, year]."""
    position = torch.linspace(0, 1, len(ages), device=ages.device)[:, None]
    in_age_range = (position >= _YOUNGEST_KEPT.at(draws.youngest)) & (position <= _OLDEST_KEPT.at(draws.oldest))
    is_own_sex = torch.tensor([True, False], device=ages.device)[:, None, None]
    kept_ages = (draws.fewer_ages > _FEWER_AGES_CHANCE) | in_age_range
    kept_years = (draws.fewer_years > _FEWER_YEARS_CHANCE) | (years_back < _YEARS_KEPT.at(draws.years))
    kept_sexes = (draws.one_sex > _ONE_SEX_CHANCE) | is_own_sex
    return kept_ages & kept_years & kept_sexes
