"""Text files of the Human Mortality Database and its sister databases."""

import io
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mortorch.data.grid import SEXES, population_name
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.hmd.file import HEADER, LIFE_TABLE, POPULATION
from mortorch.data.readers.hmd.file import HmdFile as HmdFile
from mortorch.data.readers.hmd.file import recognise as recognise
from mortorch.data.readers.hmd.file_choice import choose as choose
from mortorch.data.readers.labelled_values import Cells, Flags, Spans
from mortorch.data.readers.selection import Wanted
from mortorch.data.readers.selection import without_overlaps as without_overlaps
from mortorch.data.readers.words.labels import parse_age, parse_year
from mortorch.data.reading import Log
from mortorch.errors import MortorchError, counted, listing

_LABEL_ROLES = {"popname": "population", "year": "year", "age": "age"}


def read_cells(
    file: HmdFile, decimal: str | None, wanted: Wanted | None = None, log: Log | None = None
) -> Iterator[Cells]:
    """The cells of each population in the file. Numbers that are not `wanted` are not looked at."""
    wanted, log = wanted or Wanted(), log or Log()
    yield from _cells_of(file, *_table(file, wanted), decimal, wanted, log)


def read_files(files: Sequence[HmdFile], decimal: str | None, wanted: Wanted, log: Log) -> list[Cells]:
    """The cells of all files. While one is checked, the next is parsed, which pandas does without Python's lock."""
    parser = ThreadPoolExecutor(1)
    parse = partial(copy_context().run, partial(_table, wanted=wanted))  # its messages need the config group
    try:
        tables = zip(files, parser.map(parse, files), strict=True)
        return [part for file, table in tables for part in _cells_of(file, *table, decimal, wanted, log)]
    finally:
        parser.shutdown(cancel_futures=True)


def _cells_of(
    file: HmdFile, table: Table, headings: dict[str, str], decimal: str | None, wanted: Wanted, log: Log
) -> Iterator[Cells]:
    quantity = "rate" if file.quantity == LIFE_TABLE else file.quantity
    held = {"mx": file.sex} if "mx" in headings else {sex: sex for sex in SEXES if sex in headings}
    read = [name for name, sex in held.items() if wanted.keeps_sex(sex)]
    for name, heading in headings.items():
        role = quantity if name in read else _LABEL_ROLES.get(name, "unused")
        log.column(table.source, heading, role, evidence=file.evidence if name in read else "")
    groups = table.frame.groupby("popname", sort=False, observed=True) if file.pooled else [(file.country, table.frame)]
    for country, frame in groups:
        kept = _wanted_rows(frame, wanted, quantity) & wanted.keeps_country(country)
        # A population outside the selection gives its labels without numbers, so that messages can say what there is.
        columns = read if kept.any() else []
        frame = frame[kept if kept.any() else _has_labels(frame)]
        if quantity == POPULATION:
            frame = _after_border_changes(frame, table.source, log)
        part = replace(table, frame=frame, decimal=decimal)
        ages, years = part.ages("age"), part.years("year")
        numbers = dict(zip(columns, part.numbers(columns).T, strict=True)) if columns else {}
        for name, sex in held.items():
            values = numbers[name] if name in numbers else np.full(len(frame), np.nan)
            population = population_name(str(country), sex)
            yield Cells(table.source, population, quantity, ages, years, values, frame.index.to_numpy())


def _by_label(
    labels: pd.Series,
    parse: Callable[[object], tuple[int, int] | None],
    keeps: Callable[[Spans], Flags],
    unreadable: bool,
) -> Flags:
    """`keeps` of each row's span, and `unreadable` where its label is none."""
    codes, distinct = pd.factorize(labels, use_na_sentinel=False)
    spans = [parse(label) for label in distinct]
    flags, readable = np.full(len(spans), unreadable), np.array([span is not None for span in spans], dtype=bool)
    if readable.any():
        flags[readable] = keeps(np.array([span for span in spans if span]))
    return flags[codes]


def _wanted_rows(frame: pd.DataFrame, wanted: Wanted, quantity: str) -> Flags:
    """A label that cannot be read leaves its row wanted, so that the fault is reported."""
    kept = np.ones(len(frame), dtype=bool)
    if wanted.ages:
        kept &= _by_label(frame["age"], parse_age, wanted.keeps_ages, True)
    if wanted.years:
        kept &= _by_label(frame["year"], parse_year, lambda spans: wanted.keeps_years(spans, quantity), True)
    return kept


def _has_labels(frame: pd.DataFrame) -> Flags:
    everything = Wanted()
    ages = _by_label(frame["age"], parse_age, everything.keeps_ages, False)
    return ages & _by_label(frame["year"], parse_year, everything.keeps_years, False)


def _after_border_changes(frame: pd.DataFrame, source: str, log: Log) -> pd.DataFrame:
    """Where a territory changed, the HMD counts its people twice: 1914- before the change, and 1914+ after it."""
    before = [label for label in frame["year"].unique() if str(label).endswith("-")]
    if before:
        log.note(
            f"{source}: the territory changed in {listing(label[:-1] for label in before)}, so the exposure of "
            "the year before mixes two territories; the HMD's file of Exposures avoids that",
            warn=True,
        )
    return frame[~frame["year"].isin(before)]


def _table(file: HmdFile, wanted: Wanted) -> tuple[Table, dict[str, str]]:
    """The rows, and the file's own heading for each of the table's columns."""
    text = file.source.text()
    header = HEADER.search(text)
    assert header is not None
    first_row = text.count("\n", 0, header.start()) + 2
    line, _, body = text[header.start() :].partition("\n")
    headings = {"person_years" if heading == "Lx" else heading.lower(): heading for heading in line.split()}
    names = list(headings)
    frame = _frame(body, names)
    if frame is None or frame["surplus"].notna().any() or frame[names[-1]].isna().any():
        frame = _frame(_even_rows(file, body, names, first_row, wanted), names) if _is_ragged(body, names) else frame
    if frame is None or frame[names[0]].isna().all():
        raise MortorchError(f"{file.source.name}: no readable rows follow the header")
    frame.index += first_row
    return Table(file.source.name, frame[frame[names[0]].notna()], delimiter=" "), headings


def _frame(body: str, names: list[str]) -> pd.DataFrame | None:
    try:
        return pd.read_csv(
            io.BytesIO(body.encode()),
            sep=r"\s+",
            names=[*names, "surplus"],
            dtype={"popname": "category", "age": "category"},
            keep_default_na=False,
            na_values={name: ["", "."] for name in names[1:]} | {names[0]: [""], "surplus": [""]},
            skip_blank_lines=False,
            index_col=False,
            low_memory=False,
        )
    except pd.errors.ParserError:
        return None


def _is_ragged(body: str, names: list[str]) -> bool:
    return any(len(line.split()) not in (0, len(names)) for line in body.split("\n"))


def _even_rows(file: HmdFile, body: str, names: list[str], first_row: int, wanted: Wanted) -> str:
    """A row of another length would shift numbers into the wrong column. It is refused, or blanked if unwanted."""
    lines = body.split("\n")
    rows = pd.DataFrame(
        [dict(zip(names, line.split(), strict=False)) for line in lines], columns=names, dtype=object
    ).fillna("")
    kept = _wanted_rows(rows, wanted, file.quantity)
    for position, line in enumerate(lines):
        if (count := len(line.split())) not in (0, len(names)):
            if kept[position] and (not file.pooled or wanted.keeps_country(line.split()[0])):
                raise MortorchError(
                    f"{file.source.name}, row {position + first_row}: "
                    f"{counted(count, 'field')}, but {counted(len(names), 'column')}"
                )
            lines[position] = ""
    return "\n".join(lines)
