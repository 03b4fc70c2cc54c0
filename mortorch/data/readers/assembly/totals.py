"""Finds the populations that are totals of others, by their numbers."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mortorch.data.grid import Grid, population_name, split_population
from mortorch.data.mortality_data import MortalityData
from mortorch.data.readers.config_group import key_of
from mortorch.data.readers.labelled_values import RATIOS, Array, Cells, Flags, joined
from mortorch.data.readers.selection import Wanted
from mortorch.data.reading import Log
from mortorch.errors import by_number, listing

_FEWEST_VALUES = 6  # fewer different ones may agree by chance
_TIMES_THE_ROUNDING = 10  # a smaller value agrees with too many sums to count as evidence
_MOST_DECIMALS = 8
_LARGEST_SEARCH = 256  # among more populations, only the total of all others is looked for
_UNNAMED = ("population", "")

_Rows = NDArray[np.intp]


def with_totals_of_sexes(parts: Sequence[Cells], wanted: Wanted, log: Log) -> list[Cells]:
    """A population without a sex that adds up the women and men of its namesake, or lies between them, is their total.

    Its name must begin with theirs, as Northland_U does, or theirs must say nothing.
    """
    held: dict[str, list[Cells]] = defaultdict(list)
    for part in parts:
        held[part.population].append(part)
    if not any(name.endswith("female") for name in held):
        return list(parts)
    names: dict[str, str] = {}
    for name in held:
        label, sex = split_population(name)
        if sex in ("female", "male") or held[name][0].cause:
            continue
        is_named = wanted.countries is not None and wanted.keeps_country(label)
        words = label.split("_")
        for country in [*("_".join(words[:end]) for end in range(len(words), 0, -1)), *_UNNAMED]:
            female, male, total = (population_name(country, its_sex) for its_sex in ("female", "male", "total"))
            if female in held and male in held:
                is_free = total not in held and total not in names.values() and (country == label or not is_named)
                if is_free and (evidence := as_both_sexes(held[name], held[female], held[male])):
                    names[name] = total
                    log.note(
                        f"{held[name][0].source}: {name} {evidence} {female} and {male}, so it is their total; "
                        f"{key_of('sexes')}=[total] reads it"
                    )
                break
    return [replace(part, population=names[part.population]) if part.population in names else part for part in parts]


def as_both_sexes(*populations: list[Cells]) -> str | None:
    """How the first is the total of the other two, if it is. Counts decide, or else rates."""
    shared = set.intersection(*({part.quantity for part in parts} for parts in populations))
    if counts := shared - set(RATIOS):
        values = [_side_by_side(populations, quantity) for quantity in sorted(counts, key="deaths".__ne__)]
        is_sum = all(_adds_up(cells[0], cells[1:]) for cells in values) and _is_telling(values[0][0], values[0][1:])
        return "is the sum of" if is_sum else None
    if not shared:
        return None
    cells = _side_by_side(populations, min(shared))
    total, low, high = cells[0], cells[1:].min(0), cells[1:].max(0)
    slack = _rounding(cells) + 1e-9 * high
    is_between = ((low - slack <= total) & (total <= high + slack)).all()
    return "lies between" if is_between and len(set(total[(low < total) & (total < high)])) >= _FEWEST_VALUES else None


def _side_by_side(populations: Sequence[list[Cells]], quantity: str) -> Array:
    """[population, cell], for the cells that all have."""
    wholes = [joined([part for part in parts if part.quantity == quantity]) for parts in populations]
    wholes = [whole.only(np.isfinite(whole.values)) for whole in wholes]
    codes = [whole.cell_codes() for whole in wholes]
    shared = np.intersect1d(np.intersect1d(codes[0], codes[1]), codes[2])
    places = [np.intersect1d(shared, its_codes, return_indices=True)[2] for its_codes in codes]
    return np.stack([whole.values[place] for whole, place in zip(wholes, places, strict=True)])


def without_totals(data: MortalityData, wanted: Wanted, log: Log) -> MortalityData:
    """Leaves out what is the sum of other regions, groups or causes, unless it was asked for by name."""
    if not (data.has_exposure or data.grid.causes):
        return data
    grid = data.grid
    deaths, exposure, recorded = (
        values.numpy().reshape(len(grid.populations), -1) for values in (data.deaths, data.exposure, data.recorded)
    )
    found: dict[int, _Rows] = {}
    for family in _families(grid):
        family = family[[row not in found for row in family]]
        for total, rows in _candidates(deaths, recorded, family):
            cells = recorded[total] & recorded[rows].all(0)
            chosen = np.ix_([total, *rows], cells)
            if _is_total(deaths[chosen], exposure[chosen], grid.populations[rows[0]] in grid.cause_of):
                found[total] = rows
    labels, names = grid.countries, grid.populations
    totals = [row for row in sorted(found) if wanted.countries is None or not wanted.keeps_country(labels[row])]
    if not totals:
        return data
    sums = (f"{names[row]} (of {listing([names[part] for part in found[row]], 3)})" for row in totals)
    count = len(totals)
    log.note(
        f"{listing(sums, 4)} {by_number(count, 'is a total, and is', 'are totals, and are')} left out so that nobody "
        f"counts twice, unless {key_of('countries')} names {by_number(count, 'it', 'them')}",
        warn=True,
    )
    return data.select([names[row] for row in sorted(set(range(len(names))) - set(totals))])


def _families(grid: Grid) -> list[_Rows]:
    """Populations of one sex that share the beginning or the end of their names, and then all of that sex."""
    rows: dict[tuple[int, str, str | None], list[int]] = defaultdict(list)
    for row, (label, sex) in enumerate(zip(grid.countries, grid.sexes, strict=True)):
        for kind, shared in enumerate((label.rpartition("_")[0], label.partition("_")[2])):
            if shared:
                rows[kind, shared, sex].append(row)
        rows[2, "", sex].append(row)
    families = dict.fromkeys(tuple(rows[key]) for key in sorted(rows, key=lambda key: key[0]))
    return [np.array(family) for family in families]


def _candidates(deaths: Array, recorded: Flags, family: _Rows) -> Iterator[tuple[int, _Rows]]:
    """Totals with their parts, as a sample of the cells with most deaths suggests them."""
    if len(family) < 3:
        return
    cells = np.flatnonzero(recorded[family].all(0))
    size = 3 * min(len(family), _LARGEST_SEARCH) + 30
    if len(cells) < _FEWEST_VALUES:
        return
    sample = deaths[np.ix_(family, cells[np.argsort(-deaths[family[0], cells])[:size]])]
    order = np.argsort(sample.sum(1), kind="stable")
    order = order[sample[order].any(1)]
    family, sample = family[order], sample[order]
    if len(family) < 3:
        return
    if _adds_up(sample[-1], sample[:-1]):
        yield int(family[-1]), family[:-1]
    if len(family) > min(_LARGEST_SEARCH, sample.shape[1]):
        return
    # The diagonal of R is the distance of each population from all that the smaller ones can add up to.
    distances = np.abs(np.diag(np.linalg.qr(sample.T, mode="r"))) / np.sqrt(sample.shape[1])
    close = distances <= _rounding(sample) * np.sqrt(np.arange(len(family))) / 2 + 1e-9 * sample.max(1)
    is_part = np.ones(len(family), dtype=bool)
    for total in np.flatnonzero(close & (distances * _TIMES_THE_ROUNDING < sample.mean(1))):
        smaller = np.flatnonzero(is_part[:total])
        rows = smaller[np.linalg.lstsq(sample[smaller].T, sample[total])[0] > 0.5]
        if len(rows) > 1 and _adds_up(sample[total], sample[rows]):
            is_part[total] = False
            yield int(family[total]), family[rows]


def _is_total(deaths: Array, exposure: Array, are_causes: bool) -> bool:
    """For [total and then its parts, cell]. Regions divide the people, and causes only their deaths."""
    if not (_adds_up(deaths[0], deaths[1:]) and _is_telling(deaths[0], deaths[1:])):
        return False
    if _adds_up(exposure[0], exposure[1:]):
        return True
    return bool(np.allclose(exposure, exposure[0], rtol=0.01)) and (are_causes or not _are_scaled_copies(deaths))


def _rounding(values: Array) -> float:
    """The unit of the last digit that the values are written with."""
    sample = values.ravel()[:: values.size // 1000 + 1]
    for decimals in range(_MOST_DECIMALS):
        if (np.abs(sample - sample.round(decimals)) <= 1e-12 * sample).all():
            return 10.0**-decimals
    return 0.0


def _slack(total: Array, parts: Array) -> float:
    """What rounding the total and each part can explain. The errors of many parts mostly cancel."""
    count = len(parts) + 1
    return max(_rounding(total), _rounding(parts)) * min(count / 2, 1.5 * count**0.5)


def _adds_up(total: Array, parts: Array) -> bool:
    return bool((np.abs(total - parts.sum(0)) <= _slack(total, parts) + 1e-6 * total).all())


def _is_telling(total: Array, parts: Array) -> bool:
    """Whether a sum that agrees is more than chance: it has enough different values, to which several parts add."""
    shared = (parts > 0).sum(0) > 1
    if np.allclose(total, parts.sum(0), rtol=1e-9, atol=0):
        return len(np.unique(total[shared])) >= _FEWEST_VALUES
    large = shared & (total > _TIMES_THE_ROUNDING * _slack(total, parts))
    return len(np.unique(total[large])) >= _FEWEST_VALUES


def _are_scaled_copies(values: Array) -> bool:
    """Mortality at 50%, 100% and 150% of one table adds up too, but has no causes."""
    scaled = np.outer(values.sum(1), values.sum(0)) / values.sum()
    return bool((np.abs(values - scaled) <= _rounding(values) + 1e-6 * values).all())
