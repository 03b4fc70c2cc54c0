"""`read` recognises what it is given and returns MortalityData."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from mortorch.data.grid import Range, split_population
from mortorch.data.mortality_data import MortalityData
from mortorch.data.readers import binary, hmd, layout
from mortorch.data.readers.assemble import Cells, assemble
from mortorch.data.readers.delimited import rows_of
from mortorch.data.readers.labels import is_total
from mortorch.data.readers.long_table import QUANTITIES
from mortorch.data.readers.sources import Source, sources_at
from mortorch.data.readers.stmf import is_stmf
from mortorch.data.readers.table import Table
from mortorch.errors import MortorchError, check_choice, listing, warn

_TEXT = (".csv", ".tsv", ".txt", ".dat")
_BINARY = (*binary.WORKBOOKS, *binary.PARQUET, *binary.R_FILES)


def read(
    source: str | Path | pd.DataFrame,
    countries: Sequence[str] | str | None = None,
    sexes: Sequence[str] | str | None = None,
    ages: Range | None = None,
    years: Range | None = None,
    columns: Mapping[str, Any] | None = None,
    quantity: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> MortalityData:
    """Reads HMD files, long tables, age-by-year matrices or R objects from a file, folder, zip or DataFrame.

    By default it takes all countries that do not overlap another, and female and male but not
    their total. Ranges include both ends. `columns` maps age, year, sex, deaths, exposure,
    initial_exposure, rate and population (a list) to columns with other names. `quantity` says what
    a matrix holds if its name does not, `decimal` is "." or ",", and `encoding` a code page.
    """
    check_choice("data.quantity", quantity, (None, *QUANTITIES))
    check_choice("data.decimal", decimal, (None, ".", ","))
    if not isinstance(columns, Mapping | None):
        raise MortorchError(f"data.columns must map roles to columns, as in {{age:Alder}}, not {columns!r}")
    countries, sexes, hints = _names(countries), _names(sexes), _Hints(columns or {}, quantity, decimal)
    known: list[str] = []
    if isinstance(source, pd.DataFrame):
        cells = list(hints.frame_cells("the DataFrame", "", source))
    else:
        with sources_at(Path(source).expanduser(), encoding) as sources:
            texts = [own for own in sources if own.path.suffix.lower() not in _BINARY]
            if files := [file for file in map(hmd.recognise, texts) if file]:
                known = [file.country for file in files if not file.pooled and not file.refusal]
                cells = [part for file in hmd.choose(files, countries) for part in hmd.read_cells(file, decimal)]
            else:
                cells = _table_cells(str(source), sources, hints)
    return assemble(_wanted(cells, countries, sexes, known)).select(ages=ages, years=years)


@dataclass(frozen=True)
class _Hints:
    columns: Mapping[str, Any]
    quantity: str | None
    decimal: str | None

    def cells(self, table: Table, name: str, headed: bool = False) -> Iterator[Cells]:
        return layout.cells_of(replace(table, quantity=self.quantity, decimal=self.decimal), name, self.columns, headed)

    def frame_cells(self, source: str, name: str, frame: pd.DataFrame) -> Iterator[Cells]:
        """Rows are counted from 0. An index counts as columns if it has a name, or belongs to a matrix."""
        if not frame.columns.is_unique:
            raise MortorchError(f"{source} has two columns named {frame.columns[frame.columns.duplicated()][0]!r}")
        keep = any(frame.index.names) or layout.is_bare_matrix(frame)
        return self.cells(Table(source, frame.reset_index(drop=not keep)), name, headed=True)


def _table_cells(path: str, sources: list[Source], hints: _Hints) -> list[Cells]:
    """In a folder or a workbook, what holds no table is passed over with a warning."""
    cells: list[Cells] = []
    passed: list[MortorchError] = []
    for source in sources:
        suffix, stem = source.path.suffix.lower(), source.path.stem
        if suffix in binary.WORKBOOKS:
            readers = [
                hints.cells(table, f"{stem} {sheet}")
                for sheet, table in binary.sheets_of(source).items()
                if len(table.frame)
            ]
        elif suffix in binary.PARQUET:
            readers = [hints.frame_cells(source.name, stem, binary.parquet_frame(source))]
        elif suffix in binary.R_FILES:
            readers = [
                hints.frame_cells(f"{source.name}, {name}", name, frame)
                for name, frame in binary.r_frames(source).items()
            ]
        elif suffix in (".xls", ".ods"):
            raise MortorchError(f"{source.name}: save it as .xlsx or .csv first")
        elif suffix in _TEXT or len(sources) == 1:
            if is_stmf(source):
                raise MortorchError(
                    f"{source.name} holds weekly deaths (STMF); use data.weekly or mortorch.read_weekly"
                )
            readers = [hints.cells(rows_of(source), stem)]
        else:
            continue
        for reader in readers:
            try:
                cells += reader
            except layout.NoTableError as error:
                passed.append(error)
    if not cells:
        raise (
            passed[0]
            if passed
            else MortorchError(
                f"{path} holds no mortality data: no HMD file and none of {listing(_TEXT + _BINARY, 20)}"
            )
        )
    for note in passed:
        warn(f"passed over {note}")
    return cells


def _names(names: Sequence[str] | str | None) -> list[str] | None:
    listed = (
        None
        if names is None
        else list(map(str, names))
        if isinstance(names, Sequence) and not isinstance(names, str)
        else [str(names)]
    )
    if listed == []:
        raise MortorchError("the list of countries or sexes is empty")
    return None if listed == ["all"] else listed


def _wanted(cells: list[Cells], countries: list[str] | None, sexes: list[str] | None, known: list[str]) -> list[Cells]:
    held: dict[str, dict[str | None, list[Cells]]] = defaultdict(lambda: defaultdict(list))
    for part in cells:
        country, sex = split_population(part.population)
        held[country][sex].append(part)
    if countries is None:
        totals = [country for country in held if any(map(is_total, country.split("_")))]
        if 0 < len(totals) < len(held):
            warn(f"{listing(totals)} look like totals and are left out, unless data.countries names them")
        countries = hmd.without_overlaps([country for country in held if country not in totals] or totals)
    wanted = []
    for country in dict.fromkeys(countries):
        if country not in held:
            raise MortorchError(f"unknown country {country!r}; the data has {listing(sorted({*known, *held}), 60)}")
        own = held[country]
        for sex in sexes or []:
            if sex not in own:
                raise MortorchError(
                    f"unknown sex {sex!r} for {country}; the data has {listing(sorted(filter(None, own))) or 'none'}"
                )
        usual = [None, "female", "male"] if {"female", "male"} <= set(own) else [None, "female", "male", "total"]
        wanted += [part for sex in dict.fromkeys(sexes or usual) for part in own.get(sex, [])]
    return wanted
