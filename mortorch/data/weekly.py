"""Weekly deaths, and yearly series extended by them."""

import datetime
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortorch._utils.arguments import checked
from mortorch.data.grid import FirstAges, Grid, population_name, split_population
from mortorch.data.mortality_data import MortalityData
from mortorch.data.reading import Log, Reading
from mortorch.errors import MortorchError, counted, listing, warn

_EXPOSURE_YEARS = 5
_TOLERATED_GAP = 0.03  # weekly and yearly totals of the same deaths differ by about 1%


def weeks_in(year: int) -> int:
    return datetime.date(year, 12, 28).isocalendar().week


def weekly_code(country: str, codes: Collection[str]) -> str | None:
    """The country's code among those of weekly data. The STMF numbers a second series, as in AUS2 for AUS."""
    same = [code for code in codes if code == country] or [code for code in codes if code.lower() == country.lower()]
    numbered = [code for code in codes if code[-1:].isdigit() and code[:-1].lower() == country.lower()]
    if not same and len(numbered) > 1 and not country[-1:].isdigit():
        raise MortorchError(f"the weekly data has {listing(sorted(numbered))} for {country}; keep one of them")
    return next(iter(same or numbered), None)


@checked()
@dataclass(frozen=True, eq=False, repr=False)
class WeeklyDeaths:
    """Deaths by ISO week.

    Args:
        grid: The populations, age groups and ISO years.
        deaths: The deaths [population, age, year, week], for weeks 1 to 53.
        recorded: Whether each [population, year, week] has data.
        reading: How `read_weekly` understood the source.
    """

    grid: Grid
    deaths: Tensor
    recorded: Tensor
    reading: Reading | None = None

    def __repr__(self) -> str:
        grid = self.grid
        return f"WeeklyDeaths({listing(grid.populations)}; ages {listing(grid.age_labels, 30)}; to {grid.years[-1]})"

    @checked()
    def group_ages(self, first_ages: FirstAges) -> Self:
        """Sums over age groups that begin at `first_ages`; the last takes all higher ages.

        Args:
            first_ages: The first age of each group, in increasing order.
        """
        parts = [self.deaths[:, list(part)].sum(1) for part in self.grid.age_parts(first_ages)]
        return replace(self, grid=replace(self.grid, ages=tuple(map(int, first_ages))), deaths=torch.stack(parts, 1))

    @checked()
    def yearly(self, calendar: bool = True) -> tuple[Tensor, Tensor]:
        """Deaths [population, age, year], and whether each [population, year] is complete.

        Args:
            calendar: Whether a week across New Year is split by its days. If not, a year is the sum of its 52 or 53
                ISO weeks, as in Schnürch (2022), which overstates a long year by 1.5%.
        """
        years = self.grid.years
        days = self.deaths.new_zeros(len(years), 53, len(years))
        for row, year in enumerate(years):
            for week in range(weeks_in(year)):
                for day in range(7):
                    owner = datetime.date.fromisocalendar(year, week + 1, day + 1).year if calendar else year
                    if owner in years:
                        days[row, week, owner - years[0]] += 1
        lengths = [
            datetime.date(year, 12, 31).timetuple().tm_yday if calendar else 7 * weeks_in(year) for year in years
        ]
        complete = torch.tensordot(self.recorded.to(days), days) == days.new_tensor(lengths)
        return torch.tensordot(self.deaths, days / 7) * complete[:, None], complete


@checked()
def extend(data: MortalityData, weekly: WeeklyDeaths, calendar: bool = True) -> MortalityData:
    """Appends each population's complete years of weekly deaths after its last year, on the age groups that both have.

    Exposures continue the linear trend of the last five years (Schnürch 2022, equation 5.1). An incomplete year is
    left out, with a warning.

    Args:
        data: Deaths and exposures by single years, with an open last age.
        weekly: The weekly deaths, as from `read_weekly`.
        calendar: Whether a week across New Year is split by its days, as in `WeeklyDeaths.yearly`.
    """
    data.require_exposure("extending by weekly deaths")
    edges = [age for age in weekly.grid.ages if age in data.ages]
    if not edges or data.grid.year_step != 1 or data.grid.last_age is not None:
        raise MortorchError(f"{data} needs single years, an open last age and an age limit in common with {weekly}")
    if edges[0] > data.ages[0]:
        warn(f"ages below {edges[0]} are left out: the weekly data groups them differently")
    log = Log(Reading.joined([data.reading, weekly.reading]))
    if len(edges) < len(data.ages):
        log.note(
            f"{len(data.ages)} ages are summed to the {counted(len(edges), 'group')} that the weekly deaths have too"
        )
    data, weekly = data.group_ages(edges), weekly.group_ages(edges)
    totals, complete = weekly.yearly(calendar)
    more = max(weekly.grid.years[-1] - data.years[-1], 0)
    deaths, exposure, recorded = (pad(values, (0, more)) for values in (data.deaths, data.exposure, data.recorded))
    partial = []
    sources = _weekly_rows(data, weekly)
    if absent := [name for name in data.populations if name not in sources]:
        warn(f"no weekly deaths extend {listing(absent)}")
    _warn_of_other_coverage(data, weekly.grid.years, totals, complete, sources)
    for row, (name, last) in enumerate(zip(data.populations, data.last_observed.tolist(), strict=True)):
        if name in absent:
            continue
        source, known = sources[name], slice(max(last + 1 - _EXPOSURE_YEARS, 0), last + 1)
        for column, year in enumerate(weekly.grid.years):
            position = year - data.years[0]
            if position > last and complete[source, column]:
                if last + 1 < _EXPOSURE_YEARS or not data.recorded[row, :, known].all():
                    raise MortorchError(
                        f"{name} needs its last {_EXPOSURE_YEARS} years of exposure to extrapolate from"
                    )
                exposure[row, :, position] = _extrapolated(data.exposure[row, :, known], position - last)
                deaths[row, :, position], recorded[row, :, position] = totals[source, :, column], True
                if (exposure[row, :, position] <= 0).any():
                    raise MortorchError(
                        f"the extrapolated exposure of {name} in {year} is not positive; use wider age groups"
                    )
            elif position > last and weekly.recorded[source, column].any():
                partial.append(f"{name} {year}")
    if partial:
        warn(f"incomplete years are not appended: {listing(partial)}")
    longer = MortalityData(data.grid.extended(more), deaths, exposure, recorded).trimmed()
    ends = zip(data.populations, data.last_years, longer.last_years, strict=True)
    if appended := [f"{name} after {before}" for name, before, after in ends if after > before]:
        log.note(f"deaths are sums of weeks, and exposures continue a linear trend, for {listing(appended)}")
    else:
        log.note("the weekly deaths hold no complete year after the yearly data, so they add none")
    return replace(longer, reading=log.reading())


def _weekly_rows(data: MortalityData, weekly: WeeklyDeaths) -> dict[str, int]:
    """The position in `weekly` of each population of `data` that it has."""
    rows, codes = {}, set(weekly.grid.countries)
    for name in data.populations:
        country, sex = split_population(name)
        if (weekly_name := population_name(weekly_code(country, codes) or country, sex)) in weekly.grid.populations:
            rows[name] = weekly.grid.populations.index(weekly_name)
    return rows


def _warn_of_other_coverage(
    data: MortalityData, years: Sequence[int], totals: Tensor, complete: Tensor, sources: dict[str, int]
) -> None:
    """Compares the last year that both have. AUS2, for one, holds only the deaths that a doctor certified."""
    shares = []
    for name, source in sources.items():
        population = data.select([name])
        by_year = zip(
            population.years, population.deaths[0].sum(0).tolist(), population.recorded[0].all(0).tolist(), strict=True
        )
        yearly = {year: deaths for year, deaths, is_whole in by_year if is_whole and deaths > 0}
        if both := [column for column, year in enumerate(years) if year in yearly and complete[source, column]]:
            share = float(totals[source, :, both[-1]].sum()) / yearly[years[both[-1]]]
            if abs(share - 1) > _TOLERATED_GAP:
                shares.append(f"{share:.0%} for {name} in {years[both[-1]]}")
    if shares:
        warn(
            f"the weekly deaths are not those of the yearly data, but {listing(shares)}; "
            "appended years will be off by as much, so use a weekly series of all deaths"
        )


def _extrapolated(values: Tensor, ahead: int) -> Tensor:
    time = torch.arange(values.shape[-1], dtype=values.dtype, device=values.device)
    time = time - time.mean()
    return values.mean(-1) + values @ time / (time @ time) * (time[-1] + ahead)
