"""Ages and years that no heading names: in a column that clearly holds them, or in a title or a file's name."""

import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from itertools import pairwise
from typing import Any

from mortorch.data.readers.files.table import NoTableError, Table
from mortorch.data.readers.tables.columns.label_columns import free_columns
from mortorch.data.readers.words.age_labels import MOST_AGE_LABELS, age_spans, are_clearly_ages, names_short_times
from mortorch.data.readers.words.headers import header_of, sex_of
from mortorch.data.readers.words.labels import YEAR_IN_TEXT, is_total, parse_year
from mortorch.errors import listing

_YEAR = YEAR_IN_TEXT.pattern
_PERIOD = re.compile(rf"{_YEAR}(?:\s*[-\u2013_]\s*{_YEAR})?")
_DAY = re.compile(r"\d{4}[-_.]\d\d[-_.]\d\d(?!\d)")  # as in the name of a download


def axes_by_content(table: Table, labels: Mapping[str, Any], needed: set[str]) -> dict[str, Any]:
    """For each needed role, the only column of an unknown name whose labels run on as ages or years do."""
    unknown = {column: _labels_in(table, column) for column in _unknown_columns(table, labels)}
    found: dict[str, Any] = {}
    for role in sorted(needed):
        fitting = [column for column, cells in unknown.items() if (_are_ages if role == "age" else _are_years)(cells)]
        if len(fitting) == 1:
            found[role] = fitting[0]
    if "year" in found and (age := found.get("age", labels.get("age"))) is not None:
        oldest = max((age_spans(_labels_in(table, age)) or {None: (0, 0)}).values())[0]
        latest = max(span[0] for span in map(parse_year, unknown[found["year"]]) if span)
        if latest + oldest <= date.today().year:  # they could be years of birth
            del found["year"]
    return found


def _unknown_columns(table: Table, labels: Mapping[str, Any]) -> list[Any]:
    def is_unknown(column: Any) -> bool:
        header = header_of(column)
        says = header.role or header.phrase.quantity or header.phrase.tags & {"cohort", "birth year"}
        return not (says or sex_of(column) or names_short_times(column) or re.search(r"\d{4}", str(column)))

    return [column for column in free_columns(table, dict(labels)) if is_unknown(column)]


def _labels_in(table: Table, column: Any) -> list[Any]:
    cells = table.frame[column].dropna().unique()[: MOST_AGE_LABELS + 1].tolist()
    return [cell for cell in cells if not is_total(cell)]


def _are_ages(cells: list[Any]) -> bool:
    spans = age_spans(cells)
    return spans is not None and len(spans) >= len(cells) - 2 and are_clearly_ages(list(spans.values()))


def _are_years(cells: list[Any]) -> bool:
    spans = [span for span in map(parse_year, cells) if span and YEAR_IN_TEXT.fullmatch(str(span[0]))]
    steps = [above - below for below, above in pairwise(sorted({first for first, _ in spans}))]
    return len(spans) == len(cells) and any(2 * steps.count(step) > len(steps) for step in (1, 5, 10))


def with_stated_year(table: Table, labels: Mapping[str, Any]) -> tuple[Table, str] | None:
    """With a column for the one year or period in its sheet's name, title or file's name, and which that was.

    The year is taken out of the name, so that the files of several years make one population.
    """
    hidden = (_labels_in(table, column) for column in _unknown_columns(table, labels))
    if any(YEAR_IN_TEXT.search(str(column)) for column in table.frame.columns) or any(map(_hold_years, hidden)):
        return None
    texts = {"sheet's name": table.sheet, "title": table.title, "file's name": table.name.removesuffix(table.sheet)}
    stated = {kind: periods for kind, text in texts.items() if (periods := _periods(text))}
    if "sheet's name" in stated:  # the workbook may be named for all its years, or for that of its release
        stated.pop("file's name", None)
    if not stated:
        return None
    common = set.intersection(*stated.values())
    if len(common) != 1:
        says = [f"its {kind} says {listing(sorted(periods))}" for kind, periods in stated.items()]
        raise NoTableError(f"{table.source} has no year column, and {' and '.join(says)}; add a column of years")
    year, kind = common.pop(), next(iter(stated))
    name = _PERIOD.sub(lambda match: " " if _periods(match[0]) == {year} else match[0], table.name)
    return replace(table, frame=table.frame.assign(year=year), name=name.strip()), f"{year}, from its {kind}"


def _periods(text: str) -> set[str]:
    periods = {"-".join(filter(None, years)) for years in _PERIOD.findall(_DAY.sub(" ", text))}
    return {period for period in periods if parse_year(period)}


def _hold_years(cells: list[Any]) -> bool:
    """Years in a form that is not understood, as in 2015/16, must not become populations."""
    return bool(cells) and all(re.search(rf"(?<![\d.,]){_YEAR}", str(cell)) for cell in cells)
