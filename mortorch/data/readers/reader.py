"""`read` recognises what it is given and returns MortalityData."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Literal

import pandas as pd

from mortorch.data.grid import Range, Sex, split_population
from mortorch.data.mortality_data import MortalityData
from mortorch.data.readers.assembly.assemble import assemble
from mortorch.data.readers.assembly.last_age import with_settled_last_ages
from mortorch.data.readers.assembly.plausibility import check_realism
from mortorch.data.readers.assembly.proposals import settled
from mortorch.data.readers.assembly.shared_exposures import with_shared_exposures, with_their_people
from mortorch.data.readers.assembly.totals import with_totals_of_sexes, without_totals
from mortorch.data.readers.config_group import checked_under_group, key_of, reads_main_data
from mortorch.data.readers.files.file_access import Source, sources_at
from mortorch.data.readers.files.formats import BINARY, TEXT, UNREADABLE_WORKBOOKS, is_text, may_be_table, tables_in
from mortorch.data.readers.files.table import NoTableError, Table
from mortorch.data.readers.hmd import reader as hmd
from mortorch.data.readers.labelled_values import Cells
from mortorch.data.readers.selection import Wanted, choose_populations
from mortorch.data.readers.settings import ColumnsByRole, Names, OpenAge, Settings, SexCodes, TableSource, Unit
from mortorch.data.readers.stmf.reader import is_stmf
from mortorch.data.readers.tables.layout import YearOnlyInNameError, is_bare_matrix, wanted_cells
from mortorch.data.readers.words.prose import with_twins
from mortorch.data.readers.words.vocabulary import Quantity
from mortorch.data.reading import Log
from mortorch.errors import MortorchError, listed, listing


@checked_under_group
def read(
    source: TableSource,
    countries: Names | None = None,
    sexes: Names | None = None,
    ages: Range | None = None,
    years: Range | None = None,
    columns: ColumnsByRole | None = None,
    quantity: Quantity | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    *,
    unit: Unit | None = None,
    sex_codes: SexCodes | None = None,
    sex: Sex | None = None,
    open_age: OpenAge | None = None,
) -> MortalityData:
    """Reads HMD files, tables, matrices or R objects from a file, folder, archive or DataFrame.

    The arguments from `columns` on overrule what a table says of itself.

    Args:
        source: The path of a file, folder or archive, or a DataFrame.
        countries: The countries to read; by default all that do not overlap another.
        sexes: The sexes to read; by default female and male, but not their total.
        ages: The first and the last age to read.
        years: The first and the last year to read.
        columns: The column for age, year, sex, open, cause, population (a list of columns) or a quantity.
        quantity: What a matrix holds: deaths, exposure, initial_exposure, rate, probability, population_mid,
            population_start or population_end.
        decimal: The decimal mark, "." or ",".
        encoding: The code page of a text file.
        unit: Such as "per_1000" or "thousands", or a mapping from quantities to those.
        sex_codes: What the codes in a column of sexes mean, such as {1: "male", 2: "female"}.
        sex: The sex of a table that names none.
        open_age: 85, or True, if a last age 85 stands for 85+, and False if the last age is not open. By default its
            label and its numbers tell.

    Returns:
        The data, whose `reading` says what was read as what.
    """
    settings = Settings({} if columns is None else columns, quantity, decimal, unit, sex_codes or {}, sex, open_age)
    wanted, log = Wanted(_names(countries), _names(sexes), ages, years), Log()
    known: list[str] = []
    if isinstance(source, pd.DataFrame):
        cells = list(wanted_cells(_framed("the DataFrame", "", source), True, settings, wanted, log, known))
    else:
        with sources_at(Path(source).expanduser(), encoding) as sources:
            of_hmd = _hmd_cells(sources, settings, wanted, log, known)
            cells = (
                _table_cells(str(source), sources, settings, with_their_people(wanted), log, known)
                if of_hmd is None
                else of_hmd
            )
    cells = with_totals_of_sexes(with_shared_exposures(settled(cells, log), log), wanted, log)
    chosen = choose_populations(cells, wanted, known, log)
    if not chosen:
        asked = {"sexes": wanted.sexes, "ages": ages, "years": years}
        parts = [f"{name} {list(choice)}" for name, choice in asked.items() if choice]
        place = "the DataFrame" if isinstance(source, pd.DataFrame) else source
        raise MortorchError(f"{place} has no data for {listing(parts) or 'any population'}")
    data = assemble(with_settled_last_ages(chosen, open_age, log), log=log, wanted=wanted)
    data = without_totals(data, wanted, log)
    check_realism(data, log, {part.population for part in chosen if part.of_one_cause})
    return replace(data, reading=log.reading())


def _hmd_cells(
    sources: list[Source], settings: Settings, wanted: Wanted, log: Log, known: list[str]
) -> list[Cells] | None:
    """None if there is no HMD file."""
    texts = [source for source in sources if source.path.suffix.lower() not in BINARY]
    if not (files := [file for file in map(hmd.recognise, texts) if file]):
        return None
    of_tables = ("columns", "quantity", "unit", "sex_codes", "sex", "open_age")
    if unused := [key_of(name) for name in of_tables if getattr(settings, name) not in (None, {})]:
        log.note(f"{listed(unused, 'has', 'have')} no effect on HMD files, which state their own meaning", warn=True)
    recognised = {file.source.name for file in files}
    others = [source for source in sources if source.name not in recognised]
    for source in others:
        log.unused_file(source.name, "it is no HMD file, and lies beside some")
    if tables := [
        source.name for source in others if source.path.suffix.lower() in (*TEXT, *BINARY, *UNREADABLE_WORKBOOKS)
    ]:
        log.note(f"passed over {listing(tables)} beside the HMD files; to read a table, give it on its own", warn=True)
    known += [file.country for file in files if not file.pooled and not file.refusal]
    chosen = hmd.choose(files, wanted.countries, log)
    return hmd.read_files(chosen, settings.decimal, wanted, log)


def _table_cells(
    path: str, sources: list[Source], settings: Settings, wanted: Wanted, log: Log, known: list[str]
) -> list[Cells]:
    """In a folder or a workbook, what holds no table is passed over with a warning."""
    cells: list[Cells] = []
    passed: dict[str, MortorchError] = {}
    of_one_year: list[tuple[Table, bool]] = []
    for table, headed in with_twins(list(_tables(sources, log))):
        try:
            cells += wanted_cells(table, headed, settings, wanted, log, known, year_from_name=False)
        except NoTableError as error:
            passed[table.source] = error
            of_one_year += [(table, headed)] if isinstance(error, YearOnlyInNameError) else []
    # Beside tables with years of their own, a single one is rather a standard, such as standard_2013.csv.
    for table, headed in of_one_year if len(of_one_year) > 1 or not known else []:
        cells += wanted_cells(table, headed, settings, wanted, log, known)
        del passed[table.source]
    if not known:
        nothing = MortorchError(f"{path} holds no mortality data: no HMD file and none of {listing(TEXT + BINARY, 20)}")
        raise next(iter(passed.values()), nothing)
    for name, cause in passed.items():
        log.unused_file(name, "it holds no table of ages and years")
        log.note(f"passed over {cause}", warn=True)
    return _paired(cells, log) if wanted.countries is None else cells


def _tables(sources: list[Source], log: Log) -> Iterator[tuple[Table, bool]]:
    """Each table, and whether its frame already has a header."""
    for source in sources:
        if len(sources) > 1 and not may_be_table(source):
            log.unused_file(source.name, "its ending is not that of a table")
        elif is_text(source) and is_stmf(source):
            advice = "use data.weekly or mortorch.read_weekly" if reads_main_data() else "give deaths by year"
            raise MortorchError(f"{source.name} holds weekly deaths (STMF); {advice}")
        else:
            yield from tables_in(source, _framed)


def _framed(source: str, name: str, frame: pd.DataFrame) -> Table:
    """Rows are counted from 0. An index counts as columns if it has a name, or belongs to a matrix."""
    if not frame.columns.is_unique:
        raise MortorchError(f"{source} has two columns named {frame.columns[frame.columns.duplicated()][0]!r}")
    keep = any(frame.index.names) or is_bare_matrix(frame)
    return Table(source, frame.reset_index(drop=not keep), name=name)


def _paired(cells: list[Cells], log: Log) -> list[Cells]:
    """Deaths or exposures from a file whose name says nothing more belong to the only population there is."""
    quantities: dict[str, set[str]] = {}
    for part in cells:
        quantities.setdefault(split_population(part.population)[0], set()).add(part.quantity)
    named = [country for country in quantities if country != "population"]
    if len(quantities) != 2 or len(named) != 1 or any(len(held) > 1 for held in quantities.values()):
        return cells
    if len(both := set.union(*quantities.values())) < 2 or "deaths" not in both:
        return cells
    log.note(f"a file that names no population is taken to be that of {named[0]}", warn=True)
    return [
        replace(part, population=named[0] + part.population.removeprefix("population"))
        if split_population(part.population)[0] == "population"
        else part
        for part in cells
    ]


def _names(names: Names | None) -> list[str] | None:
    if names is None:
        return None
    given = list(map(str, names)) if isinstance(names, Collection) and not isinstance(names, str) else [str(names)]
    if not given:
        raise MortorchError("the list of countries or sexes is empty")
    return None if given == ["all"] else given
