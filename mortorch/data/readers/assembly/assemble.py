"""Puts the cells of all files on one grid."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from mortorch._utils import limits
from mortorch.data.grid import Grid, population_name, split_population
from mortorch.data.mortality_data import MortalityData
from mortorch.data.readers.assembly.age_year_arrays import Sheets
from mortorch.data.readers.assembly.common_axes import age_groups, periods, with_common_ages
from mortorch.data.readers.assembly.conversion import Converted, as_counts, as_rates
from mortorch.data.readers.assembly.head_counts import counts_as_exposures, without_spare_counts
from mortorch.data.readers.assembly.unmatched_cells import matched_part
from mortorch.data.readers.config_group import key_of
from mortorch.data.readers.labelled_values import AT_RISK, HEAD_COUNTS, RATIOS
from mortorch.data.readers.labelled_values import Cells as Cells
from mortorch.data.readers.selection import Wanted
from mortorch.data.reading import Log
from mortorch.errors import MortorchError, by_number, listed, listing


def assemble(
    parts: Sequence[Cells], simulated: bool = False, log: Log | None = None, wanted: Wanted | None = None
) -> MortalityData:
    """Deaths and central exposures in the wanted ages and years. `log` is told of every approximation."""
    log, wanted = log or Log(), wanted or Wanted()
    populations = [without_spare_counts(population, log) for population in _usable_populations(parts, wanted, log)]
    populations = with_common_ages(_in_wanted_years(populations, wanted), log)
    grid = _grid(populations, simulated)
    lacking = [population[0].population for population in populations if len(_kinds(population)) == 1]
    grid = replace(grid, from_probabilities=all(_rests_on_probabilities(parts, bool(lacking)) for parts in populations))
    if 0 < len(lacking) < len(populations):
        log.note(
            f"{listed(lacking, 'has', 'have')} rates only, so the exposures of the other populations are not used", True
        )
    sheets = [Sheets(grid, counts_as_exposures(population, grid, log)) for population in populations]
    converted = [as_rates(arrays, log) if lacking else as_counts(arrays, log) for arrays in sheets]
    _report(dict(zip(grid.populations, converted, strict=True)), log)
    deaths, exposure = (
        np.stack([counts.deaths for counts in converted]),
        np.stack([counts.exposure for counts in converted]),
    )
    advice = f"; a group is read only if {key_of('ages')} holds all its ages" * (wanted.ages is not None)
    ages, years = matched_part(sheets, deaths, exposure, not lacking, advice, log)
    recorded = torch.from_numpy(~np.isnan(deaths + exposure))
    data = MortalityData(grid, torch.from_numpy(deaths), torch.from_numpy(exposure), recorded, not lacking)
    if (ages.stop - ages.start, years.stop - years.start) != grid.shape[1:]:
        data = data.select(
            ages=(grid.ages[ages][0], grid.ages[ages][-1]), years=(grid.years[years][0], grid.years[years][-1])
        )
    return data.select(ages=wanted.ages, years=wanted.years) if wanted.ages or wanted.years else data


def _kinds(parts: Sequence[Cells]) -> set[str]:
    """Which of deaths, exposures and rates the parts give, in whatever form."""
    held = {part.quantity for part in parts}
    return {"exposures" if name in AT_RISK else "rates" if name in RATIOS else name for name in held}


def _rests_on_probabilities(parts: Sequence[Cells], rates_only: bool) -> bool:
    """Given rates are preferred to them, and so are deaths with exposures."""
    ratios = {part.quantity for part in parts} & set(RATIOS)
    return ratios == {"probability"} and (rates_only or not {"deaths", "exposures"} <= _kinds(parts))


def _usable_populations(parts: Sequence[Cells], wanted: Wanted, log: Log) -> list[list[Cells]]:
    by_population: dict[str, list[Cells]] = defaultdict(list)
    for part in parts:
        by_population[part.population].append(part)
    halves = {
        name: population
        for name, population in by_population.items()
        if _kinds(population) in ({"deaths"}, {"exposures"})
    }
    if not halves:
        return list(by_population.values())
    # An office's tables of deaths and of the population seldom cover just the same places.
    if wanted.countries is None and len(halves) < len(by_population):
        usable = [population for name, population in by_population.items() if name not in halves]
        if any(part.quantity in HEAD_COUNTS for population in usable for part in population):
            lack, are = listed(halves, "lacks", "lack"), by_number(len(halves), "is", "are")
            log.note(f"{lack} either deaths or population counts, and {are} left out", warn=True)
            return usable
    name, population = next(iter(halves.items()))
    has, needs = ("deaths", "exposures") if population[0].quantity == "deaths" else ("exposures", "deaths")
    others = [other for other, theirs in halves.items() if _kinds(theirs) == {needs}]
    columns = [column for column in log.reading().columns if column.source == population[0].source]
    unused = [column.column for column in columns if column.role == "unused"]
    held = "population counts" if population[0].quantity in HEAD_COUNTS else has
    raise MortorchError(
        f"{population[0].source}: {name} has {held} but neither {needs} nor rates; "
        "give a folder or table that holds both"
        + f" under one name and sex (there are {needs} for {listing(others)})" * bool(others)
        + f"; if the files give no exposures by sex, use {key_of('sexes')}=[total]"
        * (has == "deaths" and bool(wanted.sexes))
        + (_advice_on_unused(unused, needs) if unused and not others else "")
    )


def _advice_on_unused(columns: Sequence[str], needs: str) -> str:
    role = "exposure" if needs == "exposures" else needs
    return (
        f"; if an unused column ({listing(map(repr, columns))}) holds the {needs}, "
        f"name it, as in {key_of('columns')}={{{role}:{columns[0]}}}"
    )


def _in_wanted_years(populations: list[list[Cells]], wanted: Wanted) -> list[list[Cells]]:
    """Drops the years on each side that a reader kept in case the cells were population counts."""
    if wanted.years is not None:
        populations = [
            [part.only(wanted.keeps_years(part.years, part.quantity)) for part in population]
            for population in populations
        ]
    if not any(
        len(part.values) for population in populations for part in population if part.quantity not in HEAD_COUNTS
    ):
        ranges = {"ages": wanted.ages, "years": wanted.years}
        chosen = " and ".join(f"{axis} {ends[0]}-{ends[1]}" for axis, ends in ranges.items() if ends)
        raise MortorchError(f"no data for {chosen or 'the chosen populations'}; see what there is without that choice")
    return populations


def _grid(populations: list[list[Cells]], simulated: bool) -> Grid:
    """Population counts add no year: the last of them only closes the year before."""
    parts = [part for population in populations for part in population]
    ages, last_age = age_groups(parts)
    years, step = periods([part for part in parts if part.quantity not in HEAD_COUNTS])
    names = tuple(population[0].population for population in populations)
    causes = tuple(
        (part.population, population_name(part.country, split_population(part.population)[1]), part.cause)
        for part in parts
        if part.cause
    )
    grid = Grid(names, ages, years, last_age, step, simulated, causes)
    limits.check_limit("the number of cells", int(np.prod(grid.shape)), limits.CELLS, "; select fewer populations")
    return grid


def _report(converted: dict[str, Converted], log: Log) -> None:
    if estimated := sum(counts.estimated for counts in converted.values()):
        log.note(
            f"exposures are deaths / rate; in cells without deaths ({estimated}) they are estimated from the "
            "neighbouring cells of the same cohort or age"
        )
    if factors := {name: counts.disagreement for name, counts in converted.items() if counts.disagreement is not None}:
        log.note(
            f"deaths, exposures and rates disagree for {listing(factors)}: the rates are about "
            f"{next(iter(factors.values())):.4g} times deaths / exposure. Deaths and exposures are used; "
            f"if one of them is in another unit or is something else, set {key_of('unit')} or {key_of('columns')}",
            warn=True,
        )
