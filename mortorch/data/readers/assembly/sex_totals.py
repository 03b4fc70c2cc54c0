"""Matches deaths by sex with exposures that exist only for both sexes together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mortorch.data.grid import population_name
from mortorch.data.readers.config_group import key_of
from mortorch.data.readers.labelled_values import AT_RISK, Cells, joined
from mortorch.data.reading import Log
from mortorch.errors import MortorchError, listing

BySex = Mapping[str | None, list[Cells]]


def with_matching_totals(country: str, held: BySex, sexes: Sequence[str] | None, log: Log) -> BySex:
    """The cells of one country by sex; only the total if that alone has both deaths and exposures."""
    stated = [part for sex in ("female", "male") for part in held.get(sex, [])]
    together = [*held.get("total", []), *held.get(None, [])]
    at_risk = [part for part in together if part.quantity in AT_RISK]
    if not at_risk or any(part.quantity != "deaths" for part in stated):
        return held
    deaths = [part for part in together if part.quantity == "deaths"]
    unmatched = {part.population for part in at_risk}.isdisjoint(part.population for part in deaths)
    if not stated and not (deaths and unmatched):
        return held
    lack = f"the files give no exposures by sex ({listing(dict.fromkeys(part.source for part in at_risk), 2)})"
    if {"female", "male"} & set(sexes or ()) or not (deaths or (held.get("female") and held.get("male"))):
        raise MortorchError(
            f"{country} has deaths by sex, but {lack}; add population counts by sex, state the sex of that file "
            f"with {key_of('sex')}, or read both sexes together with {key_of('sexes')}=[total]"
        )
    if stated and not sexes:
        log.note(f"{lack}, so both sexes are read together", warn=True)
    parts = together if deaths else [*together, _sum_of_sexes(held["female"], held["male"])]
    return {"total": [replace(part, population=population_name(country, "total")) for part in parts]}


def _sum_of_sexes(female: list[Cells], male: list[Cells]) -> Cells:
    """A cell that one sex lacks is missing."""
    both = joined([*female, *male])
    ages, years, values, rows = both.ages, both.years, both.values, both.rows
    _, firsts, cell = np.unique(np.hstack([ages, years]), axis=0, return_index=True, return_inverse=True)
    is_female = np.arange(len(values)) < sum(len(part.values) for part in female)
    given = np.stack([np.bincount(cell, is_female), np.bincount(cell, ~is_female)])
    for repeated in firsts[given.max(0) > 1][:1]:
        raise MortorchError(
            f"{both.source}: deaths at age {ages[repeated, 0]} in {years[repeated, 0]} are given twice for one sex"
        )
    sums = np.where(given.min(0) == 1, np.bincount(cell, values), np.nan)
    return replace(both, ages=ages[firsts], years=years[firsts], values=sums, rows=rows[firsts])
