"""Years with a mark, such as "2023 (provisional)". A part of a year is left out, since its deaths are too few."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortorch.data.readers.files.table import Table
from mortorch.data.readers.selection import Wanted
from mortorch.data.readers.settings import Settings
from mortorch.data.readers.words.headers import role_of, sex_of
from mortorch.data.readers.words.labels import parse_age, parse_year, plain_letters, tidy
from mortorch.data.reading import Log
from mortorch.errors import MortorchError

_PROVISIONAL = r"p|r|prov\.?|provis\w+|prelim\w*\.?|vorl\.|vorlaufig\w*|voorlopig\w*|revised|final"
_MARKED = re.compile(rf"(\d{{4}}) *(?:[(\[]([^()\[\]]+)[)\]]|(\*+|{_PROVISIONAL}|partial|ytd))")
_PARTIAL = re.compile(r"\b(par[tcz]i[ae]l\w*|part|incomplet\w*|unvollstandig\w*|to.date|ytd)\b")
_OF_DEATHS = ("deaths", "rate", "probability", "value")
_SAMPLE, _LONGEST_GAP = 200, 10
_SHARE_OF_A_WHOLE_YEAR = 0.8  # mortality hardly falls below this share of the year before


def with_plain_years(table: Table, settings: Settings, wanted: Wanted, log: Log) -> Table:
    """The marks of a column hold for the whole row, also if another column gives the year that is used."""
    for column in table.frame.columns:
        if _marked(column):
            table = _with_plain_header(table, column, wanted, log)
        elif _may_hold_marked_years(table.frame[column]):
            table = _with_plain_cells(table, column, settings, wanted, log)
    return table


def without_mark(label: object) -> object:
    return str(marked[0]) if (marked := _marked(label)) else label


def _marked(label: object) -> tuple[int, str] | None:
    match = _MARKED.fullmatch(plain_letters(str(label)).strip())
    return (int(match[1]), match[2] or match[3]) if match and parse_year(match[1]) else None


def _may_hold_marked_years(column: "pd.Series[Any]") -> bool:
    """Counts may look like years and have marks too, but they stand under the name of a quantity, or jump about."""
    if column.dtype.kind in "fiuM" or not len(column):
        return False
    if role := role_of(column.name):
        return role == "year"
    if parse_year(column.name) or _marked(column.name) or parse_age(column.name) or sex_of(column.name):
        return False
    if not parse_year(without_mark(column.iloc[0])):
        return False
    spans = [parse_year(without_mark(cell)) for cell in column.head(_SAMPLE).dropna().unique()]
    return bool((np.diff(sorted(span[0] for span in spans if span)) <= _LONGEST_GAP).all())


def _with_plain_header(table: Table, column: Any, wanted: Wanted, log: Log) -> Table:
    frame, (year, _) = table.frame, _marked(column) or (0, "")
    before = [other for other in frame.columns if parse_year(other) == (year - 1, year - 1)]
    share = _share(frame[column], frame[before[0]]) if before else np.nan
    if _is_partial(table, column, share, wanted, log):
        return replace(table, frame=frame.drop(columns=column))
    if any(parse_year(other) == (year, year) for other in frame.columns):
        raise MortorchError(f"{table.source}: the header {column!r} repeats the year {year}; keep one of the columns")
    return replace(table, frame=frame.rename(columns={column: str(year)}))


def _with_plain_cells(table: Table, column: Any, settings: Settings, wanted: Wanted, log: Log) -> Table:
    frame = table.frame
    codes, labels = pd.factorize(frame[column], use_na_sentinel=False)
    marks = {code: found for code, label in enumerate(labels) if (found := _marked(label))}
    if not marks:
        return table
    plain = np.array([without_mark(label) for label in labels], object)
    years = np.array([(parse_year(label) or (-1,))[0] for label in plain])[codes]
    mapped = [tidy(name) for role, name in settings.columns.items() if role in _OF_DEATHS]
    of_deaths = [name for name in frame if tidy(name) in mapped]
    of_deaths += [name for name in frame if role_of(name) in _OF_DEATHS or sex_of(name) or parse_age(name)]
    partial = []
    for code, (year, mark) in marks.items():
        share = np.nan
        if of_deaths and not re.fullmatch(_PROVISIONAL, mark):
            share = _share(frame[of_deaths[0]][codes == code], frame[of_deaths[0]][years == year - 1])
        partial += [code] * _is_partial(table, labels[code], share, wanted, log)
    if len(partial) == len(labels):
        raise MortorchError(f"{table.source}: {labels[0]!r} is only a part of a year, and there is no whole one")
    frame = frame.copy(deep=False)
    frame[column] = pd.Series(plain[codes], frame.index, dtype=object)
    return replace(table, frame=frame[~np.isin(codes, partial)])


def _share(cells: "pd.Series[Any]", before: "pd.Series[Any]") -> float:
    """The ratio of the means, or NaN if that would take knowing the table's decimal mark."""
    if any(part.astype(str).str.contains(r"\d[, ']\d").any() for part in (cells, before)):
        return np.nan
    now, earlier = (float(pd.to_numeric(part, errors="coerce").astype(float).mean()) for part in (cells, before))
    return now / earlier if earlier > 0 else np.nan


def _is_partial(table: Table, label: object, share: float, wanted: Wanted, log: Log) -> bool:
    """Where the mark is not understood, the numbers decide: `share` compares them with the year before."""
    year, mark = _marked(label) or (0, "")
    is_said, is_provisional = bool(_PARTIAL.search(mark)), bool(re.fullmatch(_PROVISIONAL, mark))
    is_partial = is_said or (not is_provisional and share < _SHARE_OF_A_WHOLE_YEAR)
    if not wanted.keeps_years(np.array([[year, year]]), "deaths")[0]:
        return is_partial
    start = f"{table.source}: {year} is marked {mark!r}"
    if is_said:
        log.note(f"{start}, so its numbers are left out: a part of a year has too few deaths for its population")
    elif is_partial:
        log.note(
            f"{start} and has only {share:.0%} of the numbers of {year - 1}, so it is left out as a part of a year; "
            "if it is a whole one, remove the mark",
            warn=True,
        )
    elif is_provisional:
        log.note(f"{start}, and is used as it is")
    else:
        log.note(f"{start}, which is not understood; it is read as a whole, observed year", warn=True)
    return is_partial
