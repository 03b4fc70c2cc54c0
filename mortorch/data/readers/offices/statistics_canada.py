"""Makes a plain long table of a download from Statistics Canada."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortorch.data.readers.files.table import Table
from mortorch.data.readers.labelled_values import Span, span_text
from mortorch.data.readers.settings import Settings
from mortorch.data.readers.words.headers import role_of, squashed
from mortorch.data.readers.words.labels import parse_age
from mortorch.data.readers.words.vocabulary import phrase_of
from mortorch.data.reading import Log
from mortorch.errors import listing

# VECTOR and COORDINATE number the series, so they would tell the rows apart as populations do.
_BOOKKEEPING = "dguid uom uomid scalarid vector coordinate status symbol terminated decimals".split()
_INDICATORS = ("characteristics", "element", "estimates")
_AROUND_A_LABEL = re.compile(r"^age at time of death, |, place of (residence|occurrence)$|(?<=men)\+$| - gender$", re.I)
_SYMBOL = re.compile(r".* \((\w+)\)")  # ends the name of a life table's column, as in "... (qx)"
_STATISTIC = re.compile(r"(median|average|mean) age", re.IGNORECASE)


def plain_table(table: Table, settings: Settings, log: Log) -> Table:
    frame = table.frame.copy(deep=False)
    columns = {squashed(column): column for column in frame.columns}
    value = columns["value"]
    for name, column in columns.items():
        if name == "geo" or role_of(column) in ("age", "sex"):
            frame[column] = _relabelled(frame[column], lambda label: _AROUND_A_LABEL.sub("", label))
        elif name == "element":
            frame[column] = _relabelled(frame[column], lambda label: _SYMBOL.sub(r"\1", label))
    if "status" in columns:
        status = frame[columns["status"]]
        if flags := sorted(map(str, status[frame[value].notna()].dropna().unique())):
            log.note(f"{table.source}: values with the flags {listing(flags)} are used as they are")
        frame[value] = frame[value].astype(object).mask(status.isin(["x"]) & frame[value].isna(), "x")
    if not (settings.quantity or columns.keys() & _INDICATORS) and (quantity := _implied_quantity(table, columns)):
        frame[f"(implied by {table.office.name})"] = quantity
    mapped = {squashed(name) for names in settings.columns.values() for name in np.ravel(names)}
    spare = [columns[name] for name in _BOOKKEEPING if name in columns.keys() - mapped]
    for column in spare:
        log.column(table.source, column, "unused")
    table = replace(table, frame=frame.drop(columns=spare))
    ages = [column for column in table.frame.columns if role_of(column) == "age"]
    return _without_subtotals(table, ages[0], columns["refdate"], value, log) if ages else table


def _relabelled(column: "pd.Series[Any]", change: Callable[[str], str]) -> "pd.Series[Any]":
    return column.map({label: change(str(label)) for label in column.dropna().unique()})


def _implied_quantity(table: Table, columns: dict[str, Any]) -> str | None:
    """A download is named by its number, and a table of a single quantity has no column that names it."""
    if "ageattimeofdeath" in columns:
        return "Deaths"
    counts_persons = "uom" in columns and table.frame[columns["uom"]].isin(["Persons"]).any()
    is_named = phrase_of(table.name).quantity or phrase_of(table.title).quantity
    return "Population" if counts_persons and not is_named else None


def _without_subtotals(table: Table, age: Any, year: Any, value: Any, log: Log) -> Table:
    """The office lists single ages, groups of them and the median age side by side."""
    frame = table.frame
    spans = {label: parse_age(label) for label in frame[age].dropna().unique()}
    years = frame[frame[value].notna()].groupby(age)[year].nunique()
    kept = _finest_groups({span: years.get(label, 0) for label, span in spans.items() if span})
    dropped = {
        label: span_text(span) if span else label
        for label, span in spans.items()
        if (span not in kept if span else _STATISTIC.match(label))
    }
    if dropped:
        log.note(f"{table.source}: the rows of {listing(dropped.values())} in {age} overlap others, and are not used")
    return replace(table, frame=frame[~frame[age].isin(list(dropped))])


def _finest_groups(years_of: dict[Span, int]) -> list[Span]:
    """Groups that do not overlap. One with more years wins: 90+ goes further back than the single ages in it."""
    kept: list[Span] = []
    for first, last in sorted(years_of, key=lambda span: (-years_of[span], span[1] - span[0], span[0])):
        if all(last < low or first > high for low, high in kept):
            kept.append((first, last))
    return kept
