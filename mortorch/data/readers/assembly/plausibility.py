"""Compares what was read with what is known of human mortality, to expose a wrong unit, column or sex."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from mortorch.data.grid import population_name
from mortorch.data.human_rates import human_rates
from mortorch.data.mortality_data import MortalityData
from mortorch.data.readers.assembly.verdict import are_whole
from mortorch.data.readers.config_group import key_of
from mortorch.data.readers.labelled_values import Array, Flags
from mortorch.data.reading import Log
from mortorch.errors import listing

_BAND_STARTS = (0, 40, 60, 80, 95)
_FEWEST_RATES = 4  # a band of one year is judged without exposures only if it has as many cells
_STANDARD_ERRORS = 5
_UNITS = (100, 1000, 100_000, 1_000_000)
_MALE_EXCESS_AGES = (40, 89)  # below them, deaths in childbirth can reverse the order of the sexes
_HIGHEST_FEMALE_TO_MALE = 1.15
_EXPECTED_AGES_AT_DEATH = (45, 115)
_ROUNDING_OF_EXPOSURES = 0.01  # as a share; they may have been computed from rounded rates


def check_realism(data: MortalityData, log: Log, of_one_cause: Collection[str] = ()) -> None:
    """Warns once for each kind of doubt, naming the populations that it concerns.

    `of_one_cause` are populations whose table speaks of a cause of death, though no column makes it theirs.
    """
    deaths, exposure = (values.numpy(force=True) for values in (data.deaths, data.exposure))
    deaths, ages = deaths * (exposure > 0), np.array(data.grid.mid_ages)
    doubts: dict[str, list[tuple[str, str]]] = defaultdict(list)
    cause_of = data.grid.cause_of
    for name, its_deaths, its_exposure in zip(data.populations, deaths, exposure, strict=True):
        if data.has_exposure and _resembles_life_expectancy(its_exposure, ages):
            advice = f"choose the right columns with {key_of('columns')}"
            doubts["expectancy"].append(
                (name, f"the exposures look like life expectancies, not person-years; {advice}")
            )
            continue
        is_cause = name in cause_of or name in of_one_cause
        for side in ("high",) if is_cause else ("high", "low"):  # a cause may be as rare as it likes
            cells = _beyond_human_rates(its_deaths, its_exposure, ages, side, data.has_exposure)
            if cells.any():
                doubts[side].append((name, "" if doubts[side] else _level_doubt(data, name, cells, side)))
                break
    for found in doubts.values():
        log.note(f"{listing(name for name, _ in found)}: {found[0][1]}", warn=True)
    if cause_of:  # of which women may well die more often
        _check_shared_exposures(data, log)
    elif not (doubts or of_one_cause) and (swapped := _countries_with_swapped_sexes(data, deaths, exposure)):
        log.note(
            f"{listing(swapped)}: adult women die at clearly higher rates than men, so the sexes look swapped; "
            f"check {key_of('sex_codes')}, {key_of('sex')} and the names of the files",
            warn=True,
        )


def _check_shared_exposures(data: MortalityData, log: Log) -> None:
    differences = {}
    for people, causes in data.grid.sums().items():
        part = data.select(causes)
        largest = part.exposure.amax(0)
        if (lower := part.mask & (part.exposure < (1 - _ROUNDING_OF_EXPOSURES) * largest)).any():
            row, age, year = lower.nonzero()[0].tolist()
            differences[people] = (
                f"{part.place(lower)} has {part.exposure[row, age, year]:g}, and another cause {largest[age, year]:g}"
            )
    if differences:
        log.note(
            f"{listing(differences)}: the causes of death should share one exposure, but "
            f"{next(iter(differences.values()))}; a sum of causes takes the exposure of the last of them",
            warn=True,
        )


def _beyond_human_rates(deaths: Array, exposure: Array, ages: Array, side: str, counted: bool) -> Flags:
    """The cells of the age bands that pass the bound, in single years or in all years together; [age, year].

    Counts must pass it by more than chance explains. Of rates alone, whose noise is unknown, most must pass it.
    """
    band = np.searchsorted(_BAND_STARTS, ages, side="right") - 1
    in_band = (band == np.arange(len(_BAND_STARTS))[:, None]).astype(float)
    expected = exposure * human_rates(ages, side)
    sign = 1 if side == "high" else -1

    def sums(values: Array | Flags) -> Array:
        by_year = in_band @ values
        return np.column_stack([by_year, by_year.sum(1)])

    if counted:  # the root of a Poisson count has a standard error of 1 / 2
        beyond = sign * (np.sqrt(sums(deaths)) - np.sqrt(sums(expected))) > _STANDARD_ERRORS / 2
    else:
        judged = exposure > 0 if side == "high" else deaths > 0
        beyond = 2 * sums(judged & (sign * (deaths - expected) > 0)) > sums(judged)
        beyond[:, :-1] &= sums(judged)[:, :-1] >= _FEWEST_RATES
        beyond[-1, :-1] = False  # a few people make the rates of the oldest in one year
    by_year = beyond[:, :-1] | (beyond[:, -1:] & ~beyond[:, :-1].any(1, keepdims=True))
    return np.asarray(by_year[band] & (exposure > 0))


def _level_doubt(data: MortalityData, population: str, cells: Flags, side: str) -> str:
    rates = data.select([population]).rates[0].numpy(force=True)
    ages = np.array(data.grid.mid_ages)
    year = np.flatnonzero(cells.any(0))
    years = " to ".join(dict.fromkeys(data.grid.year_labels[end] for end in year[[0, -1]]))
    judged = cells & (rates > 0)
    if not judged.any():
        return (
            f"there are no deaths at all at some ages in {years}; "
            f"check {key_of('columns')}, and whether 0 means missing"
        )
    age, year = np.nonzero(judged)
    factors = (rates / human_rates(ages, "typical"))[judged]
    middle = np.argsort(factors)[len(factors) // 2]
    counted = data.select([population]).deaths.numpy(force=True)
    may_be_cause = side == "low" and data.has_exposure and are_whole(counted)
    finding = (
        f"death rates in {years} are far too {side} for {'all causes' if may_be_cause else 'humans'}, "
        f"such as {rates[age[middle], year[middle]]:.3g} at age "
        f"{data.grid.age_labels[age[middle]]} in {data.grid.year_labels[year[middle]]}"
    )
    if may_be_cause:  # deaths in thousands would have fractions
        return (
            f"{finding}; that is as it should be for one cause of death, which a column named cause would say; "
            f"otherwise check {key_of('columns')} and {key_of('unit')}"
        )
    return f"{finding}; {_likely_cause(rates[judged], ages[age], factors[middle], data.has_exposure)}"


def _likely_cause(rates: Array, ages: Array, factor: float, counted: bool) -> str:
    """`factor` is the ratio of the rates to typical ones."""
    if counted and np.median(np.abs(np.log(rates))) < 0.1:
        return (
            f"the exposures resemble the deaths; "
            f"choose the right columns or files with {key_of('columns')} or {key_of('quantity')}"
        )
    adult = ages >= _BAND_STARTS[1]
    if counted and np.median(rates) > 1 and len(set(ages[adult])) > 1:
        slope = np.polyfit(ages[adult], np.log(rates[adult]), 1)[0]
        if slope < 0:
            return (
                f"they fall with age, so deaths and exposures look swapped; "
                f"check {key_of('columns')} and the files' names"
            )
    unit = min(_UNITS, key=lambda unit: abs(abs(np.log(factor)) - np.log(unit)))
    if counted:
        quantity = "exposure" if factor > 1 else "deaths"
        cause = f"if the {quantity} column counts in units of {unit}, set {key_of('unit')}={{{quantity}:{unit}}}"
        cause += f"; if rates per {unit} were read, set {key_of('unit')}={{rate:{unit}}}" * bool(factor > 1)
    elif factor > 1:
        cause = f"if they are per {unit}, set {key_of('unit')}={unit}"
    else:
        cause = (
            f"they may have been divided by {unit} once too often, or be those of one cause, so check {key_of('unit')}"
        )
    return f"{cause}; otherwise check {key_of('columns')} and {key_of('decimal')}"


def _resembles_life_expectancy(exposure: Array, ages: Array) -> bool:
    """With each year of age it falls, but by less than a year, and it leads to a human age at death."""
    adult = ages >= 5
    values = np.where(exposure > 0, exposure, np.nan)[adult]
    if not adult.any() or exposure.max() > _EXPECTED_AGES_AT_DEATH[1]:
        return False
    fall = -np.diff(values, axis=0) / np.diff(ages[adult])[:, None]
    fall = fall[~np.isnan(fall)]
    if len(fall) < _FEWEST_RATES or ((fall > 0) & (fall < 1)).mean() < 0.9:
        return False
    return bool(_EXPECTED_AGES_AT_DEATH[0] < np.nanmedian(values + ages[adult, None]) < _EXPECTED_AGES_AT_DEATH[1])


def _countries_with_swapped_sexes(data: MortalityData, deaths: Array, exposure: Array) -> list[str]:
    ages = np.array(data.ages)
    adult = (ages >= _MALE_EXCESS_AGES[0]) & (ages <= _MALE_EXCESS_AGES[1])
    row_of = {name: row for row, name in enumerate(data.populations)}
    swapped = []
    for country in dict.fromkeys(data.grid.countries):
        rows = [row_of[name] for sex in ("female", "male") if (name := population_name(country, sex)) in row_of]
        if len(rows) == 2 and _women_die_faster(deaths[rows][:, adult], exposure[rows][:, adult], data.has_exposure):
            swapped.append(country or "the population")
    return swapped


def _women_die_faster(deaths: Array, exposure: Array, counted: bool) -> bool:
    """For [(female, male), age, year]. Counts give the Mantel-Haenszel rate ratio, and rates their mean log ratio."""
    both = (exposure > 0).all(0) if counted else (deaths > 0).all(0)
    deaths, exposure = deaths[:, both], exposure[:, both]
    if both.sum() < 2 or not deaths.sum(1).all():
        return False
    if counted:
        female, male = (deaths * exposure[::-1] / exposure.sum(0)).sum(1)
        excess = np.log(female / male)
        error = np.sqrt((deaths.sum(0) * exposure.prod(0) / exposure.sum(0) ** 2).sum() / (female * male))
    else:
        ratios = np.log(deaths[0] / deaths[1])
        excess, error = ratios.mean(), ratios.std(ddof=1) / np.sqrt(len(ratios))
    return bool(excess > max(np.log(_HIGHEST_FEMALE_TO_MALE), _STANDARD_ERRORS * error))
