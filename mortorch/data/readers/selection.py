"""Which populations, ages and years to read, and which labels name the same population."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from mortorch.data.grid import Range, check_range, population_name, split_population
from mortorch.data.readers.assembly.sex_totals import with_matching_totals
from mortorch.data.readers.config_group import key_of
from mortorch.data.readers.labelled_values import (
    HEAD_COUNTS,
    Cells,
    Flags,
    Spans,
    are_first_ages_of_groups,
    first_cells,
)
from mortorch.data.readers.offices.places import overlapping
from mortorch.data.readers.words.labels import is_total, parse_sex
from mortorch.data.reading import Log
from mortorch.errors import MortorchError, by_number, listed, listing

# A whole with the parts that cover it, and populations that lie within another.
_PARTS = {"GBR_NP": ("GBRTENW", "GBR_SCO", "GBR_NIR"), "DEUTNP": ("DEUTE", "DEUTW")}
_WITHIN = {"FRACNP": ("FRATNP",), "GBRCENW": ("GBRTENW", "GBR_NP"), "NZL_MA": ("NZL_NP",), "NZL_NM": ("NZL_NP",)}
# A space between digits stays, since "1 11" and "11 1" are different codes.
_IGNORED_IN_LABELS = re.compile(r"(?<!\d) | (?!\d)|[\u00ad\u200b-\u200d\ufeff]|\.(?= ?(_|$))")


@lru_cache(65536, typed=True)
def label_key(label: object) -> str:
    """The same text for labels that differ only in letter case, Unicode form, spacing or a final full stop."""
    return _IGNORED_IN_LABELS.sub("", " ".join(unicodedata.normalize("NFKC", str(label)).casefold().split()))


@dataclass(frozen=True)
class Wanted:
    """The user's choice; None takes all. Ranges include both ends, and a group counts by its first age or year."""

    countries: Sequence[str] | None = None
    sexes: Sequence[str] | None = None
    ages: Range | None = None
    years: Range | None = None

    def __post_init__(self) -> None:
        for name in ("ages", "years"):
            if getattr(self, name) is not None:
                check_range(key_of(name), getattr(self, name))
        if self.sexes is not None:
            object.__setattr__(self, "sexes", [parse_sex(sex) or sex for sex in self.sexes])

    def keeps_ages(self, spans: Spans) -> Flags:
        """For [cell, (first, last)]. Groups known only by their first ages all stay: each ends the one before."""
        if self.ages is None or are_first_ages_of_groups(sorted(first_cells(spans))):
            return np.ones(len(spans), dtype=bool)
        return (spans[:, 0] >= self.ages[0]) & (spans[:, 0] <= self.ages[1])

    def keeps_years(self, spans: Spans, quantity: str | None = None) -> Flags:
        """For [cell, (first, last)]. Population counts, and an unknown quantity, keep a year more on each side."""
        if self.years is None:
            return np.ones(len(spans), dtype=bool)
        margin = int(quantity is None or quantity in HEAD_COUNTS)
        return (spans[:, 0] >= self.years[0] - margin) & (spans[:, 0] <= self.years[1] + margin)

    def keeps_country(self, label: object) -> bool:
        return self.countries is None or label_key(label) in self._country_keys

    def keeps_sex(self, sex: str | None) -> bool:
        """Rows without a sex stay, and all stay for the total, which may have to be summed from them."""
        return not self.sexes or not sex or sex in self.sexes or "total" in self.sexes

    @cached_property
    def _country_keys(self) -> set[str]:
        return set(map(label_key, self.countries or ()))


def without_overlaps(countries: Sequence[str]) -> list[str]:
    """Counts nobody twice. Parts replace their whole if all are there: their history is longer."""
    dropped = {part for part, wholes in _WITHIN.items() if set(wholes) & set(countries)}
    for whole, parts in _PARTS.items():
        if whole in countries:
            dropped |= {whole} if set(parts) <= set(countries) else set(parts)
    return [country for country in countries if country not in dropped]


def choose_populations(cells: Sequence[Cells], wanted: Wanted, known: Sequence[str], log: Log) -> list[Cells]:
    """The cells of the wanted populations, in the order asked for. `known` are countries that were not read.

    By default these are all countries that do not overlap another, and female and male but not their total.
    """
    held: dict[str, dict[str | None, list[Cells]]] = defaultdict(lambda: defaultdict(list))
    for part in _with_one_spelling(list(cells), log):
        country, sex = split_population(part.population)
        held[country][sex].append(part)
    if wanted.countries is None:
        left_out = _overlapping_places(held, log)
        held = {country: by_sex for country, by_sex in held.items() if country not in left_out}
        known = [country for country in known if country not in left_out]
    chosen = []
    for country in _countries(list(held), _with_their_causes(wanted, cells), known, log):
        by_sex = with_matching_totals(country, held[country], wanted.sexes, log)
        for sex in wanted.sexes or []:
            if sex not in by_sex:
                raise MortorchError(
                    f"unknown sex {sex!r} for {country}; the data has {listing(sorted(filter(None, by_sex))) or 'none'}"
                )
        usual = [None, "female", "male"] if {"female", "male"} <= set(by_sex) else [None, "female", "male", "total"]
        chosen += [part for sex in dict.fromkeys(wanted.sexes or usual) for part in by_sex.get(sex, [])]
    return list(map(_with_composed_accents, chosen))


def _overlapping_places(held: dict[str, dict[str | None, list[Cells]]], log: Log) -> set[str]:
    left_out = overlapping({country: next(iter(by_sex.values()))[0].region for country, by_sex in held.items()})
    if left_out:
        names = listed(left_out, "overlaps other places and is", "overlap other places and are")
        log.note(f"{names} left out, unless {key_of('countries')} names {by_number(len(left_out), 'it', 'them')}")
    return set(left_out)


def _with_their_causes(wanted: Wanted, cells: Sequence[Cells]) -> Wanted:
    """EST stands for EST_cancer and its other causes."""
    labels: dict[str, list[str]] = defaultdict(list)
    for part in cells:
        if part.cause:
            labels[label_key(part.country)].append(split_population(part.population)[0])
    if wanted.countries is None or not labels:
        return wanted
    countries = [label for country in wanted.countries for label in labels.get(label_key(country), [country])]
    return replace(wanted, countries=countries)


def _with_composed_accents(part: Cells) -> Cells:
    """A name that looks the same should be the same, whichever system saved the file."""
    return replace(part, population=unicodedata.normalize("NFC", part.population))


def _countries(held: list[str], wanted: Wanted, known: Sequence[str], log: Log) -> list[str]:
    if wanted.countries is None:
        keys = set(map(label_key, held))
        absent = [country for country in without_overlaps(list(dict.fromkeys(known))) if label_key(country) not in keys]
        if held and absent and (wanted.ages or wanted.years):
            have, are = listed(absent, "has", "have"), by_number(len(absent), "is", "are")
            log.note(f"{have} no data in {key_of('ages')} and {key_of('years')}, and {are} left out", warn=True)
        # Eurostat's DE_TOT is Germany, and no total of the others.
        totals = [country for country in held if any(map(is_total, country.replace("DE_TOT", "DE").split("_")))]
        if 0 < len(totals) < len(held):
            names = listed(totals, "looks like a total and is", "look like totals and are")
            log.note(
                f"{names} left out, unless {key_of('countries')} names {by_number(len(totals), 'it', 'them')}", True
            )
        return without_overlaps([country for country in held if country not in totals] or totals)
    by_key = {label_key(country): country for country in held}
    for country in wanted.countries:
        if label_key(country) in by_key:
            continue
        if label_key(country) in map(label_key, known) and (wanted.sexes or wanted.ages or wanted.years):
            raise MortorchError(f"no data for {country} in the chosen sexes, ages and years")
        raise MortorchError(f"unknown country {country!r}; the data has {listing(sorted({*known, *held}), 60)}")
    return list(dict.fromkeys(by_key[label_key(country)] for country in wanted.countries))


def _with_one_spelling(cells: list[Cells], log: Log) -> list[Cells]:
    spellings: dict[str, Counter[str]] = defaultdict(Counter)
    for part in cells:
        country = split_population(part.population)[0]
        spellings[label_key(country)][country] += len(part.values)
    names = {key: _best_spelling(counts) for key, counts in spellings.items() if len(counts) > 1}
    if not names:
        return cells
    renamed = []
    twins: dict[tuple[str, str], list[Cells]] = defaultdict(list)
    for part in cells:
        country, sex = split_population(part.population)
        name = population_name(names.get(label_key(country), country), sex)
        _refuse_shared_cells(part, twins[name, part.quantity])
        twins[name, part.quantity].append(part)
        renamed.append(replace(part, population=name))
    merged = [f"{' and '.join(map(repr, spellings[key]))} as {name}" for key, name in names.items()]
    log.note(f"labels that differ only in their spelling are read as one population: {listing(merged)}")
    return renamed


def _best_spelling(cells_by_label: Counter[str]) -> str:
    """Prefers ordinary capitals and no full stop, and then the label of most cells."""

    def merit(label: str) -> tuple[bool, bool, bool, int]:
        mixed_case = label not in (label.upper(), label.lower())
        return mixed_case, not label.endswith("."), unicodedata.is_normalized("NFC", label), cells_by_label[label]

    return max(cells_by_label, key=merit)


def _refuse_shared_cells(part: Cells, earlier: list[Cells]) -> None:
    for other in earlier:
        if other.population == part.population:
            continue
        _, here, there = np.intersect1d(part.cell_codes(), other.cell_codes(), return_indices=True)
        if len(here):
            raise MortorchError(
                f"{part.place(here[0])}: {part.population!r} differs from {other.population!r} of "
                f"{other.place(there[0])} only in its spelling, and both give {part.quantity} at age "
                f"{part.ages[here[0], 0]} in {part.years[here[0], 0]}; remove one, or give them distinct names"
            )
