"""`read` recognises what it is given and returns MortalityData."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mortorch.data.grid import Range, split_population
from mortorch.data.mortality_data import MortalityData
from mortorch.data.readers import hmd, long_table
from mortorch.data.readers.assemble import Cells, assemble
from mortorch.data.readers.sources import sources_at
from mortorch.data.readers.table import Table
from mortorch.errors import MortorchError, listing


def read(
    source: str | Path | pd.DataFrame,
    countries: Sequence[str] | str | None = None,
    sexes: Sequence[str] | str | None = None,
    ages: Range | None = None,
    years: Range | None = None,
    columns: Mapping[str, Any] | None = None,
) -> MortalityData:
    """Reads an HMD folder or a long DataFrame.

    By default it takes all countries that do not overlap another, and female and male but not
    their total. Ranges include both ends.
    """
    countries, sexes = _names(countries), _names(sexes)
    known: list[str] = []
    if isinstance(source, pd.DataFrame):
        table = Table("the DataFrame", source.reset_index(drop=True))
        cells = list(long_table.read_cells(table, long_table.find_roles(table, columns or {})))
    else:
        with sources_at(Path(source).expanduser()) as sources:
            files = [file for file in map(hmd.recognise, sources) if file]
            if not files:
                raise MortorchError(f"{source} holds no HMD files")
            known = [file.country for file in files if not file.pooled and not file.refusal]
            cells = [part for file in hmd.choose(files, countries) for part in hmd.read_cells(file, None)]
    return assemble(_wanted(cells, countries, sexes, known)).select(ages=ages, years=years)


def _names(names: Sequence[str] | str | None) -> list[str] | None:
    listed = [names] if isinstance(names, str) else None if names is None else list(map(str, names))
    if listed == []:
        raise MortorchError("the list of countries or sexes is empty")
    return None if listed == ["all"] else listed


def _wanted(cells: list[Cells], countries: list[str] | None, sexes: list[str] | None, known: list[str]) -> list[Cells]:
    labels = [split_population(part.population) for part in cells]
    present = list(dict.fromkeys(country for country, _ in labels))
    held = {country: {sex for own, sex in labels if own == country} for country in present}
    wanted = []
    for country in dict.fromkeys(countries or hmd.without_overlaps(present)):
        if country not in held:
            raise MortorchError(f"unknown country {country!r}; the data has {listing(sorted({*known, *present}), 60)}")
        for sex in sexes or []:
            if sex not in held[country]:
                own = listing(sorted(filter(None, held[country]))) or "none"
                raise MortorchError(f"unknown sex {sex!r} for {country}; the data has {own}")
        usual = [None, "female", "male"] if {"female", "male"} <= held[country] else [None, "female", "male", "total"]
        for kind in dict.fromkeys(sexes or usual):
            wanted += [part for part, label in zip(cells, labels, strict=True) if label == (country, kind)]
    return wanted
