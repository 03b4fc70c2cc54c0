"""The numbers of a table's measures, with their marks, flags and units."""

import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mortorch.data.readers.config_group import key_of
from mortorch.data.readers.files.numbers import MISSING, decimal_mark_in
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.labelled_values import RATIOS
from mortorch.data.readers.tables.quantities_and_units import Meaning, Measure
from mortorch.data.readers.words.labels import tidy
from mortorch.data.readers.words.vocabulary import factor_of, family_of, phrase_of
from mortorch.data.reading import Log
from mortorch.errors import listing

_FLAGGED = re.compile(r"([\d.]+|:) +([a-zA-Z@]{1,4})")
_UNRELIABLE = re.compile(r" *\(unreliable\)", re.IGNORECASE)
_DASHES = ("-", "\u2013", "\u2014")
_WITHHELD = ("suppressed", "x", "/")
_PLAIN_UNITS = ("per", "person", "persons", "1", "units", "rate", "rt")  # PER is Eurostat's code for persons


def is_missing(column: "pd.Series[Any]") -> NDArray[np.bool_]:
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    return np.array([(tidy(cell).split() or [""])[0] in MISSING for cell in cells], dtype=bool)[codes]


def values_of(table: Table, whole: Table, meaning: Meaning, log: Log) -> list[NDArray[np.float64]]:
    """One value per row for each measure. The rows of `whole` help to settle the decimal mark."""
    measures = meaning.measures
    columns = list(dict.fromkeys(measure.column for measure in measures))
    frame = table.frame.copy(deep=False)
    for column in columns:
        if frame[column].dtype.kind not in "fiu":
            cells = _unmarked(table, column, [measure for measure in measures if measure.column == column], log)
            frame[column] = pd.Series(cells, frame.index, dtype=object)
    if table.decimal is None and len(table.frame) < len(whole.frame):
        table = replace(table, decimal=decimal_mark_in(frame[columns]) or decimal_mark_in(whole.frame[columns]))
    numbers = dict(zip(columns, replace(table, frame=frame).numbers(columns, infinite=True).T, strict=True))
    values = [numbers[measure.column] * measure.factor * _row_factors(table, meaning, measure) for measure in measures]
    for measure, measured in zip(measures, values, strict=True):
        if measure.quantity in RATIOS:  # a rate without anybody at risk is no observation
            for other, exposure in zip(measures, values, strict=True):
                if family_of(other.quantity) == "exposure" and other.sex == measure.sex and other.rows is None:
                    empty = np.isinf(measured) & ~(exposure > 0)
                    measured[empty] = exposure[empty] = np.nan
        for place in np.flatnonzero(np.isinf(measured))[:1]:
            table.fail_at(place, measure.column, "inf", "is negative or infinite")
    _report_flag_column(table, log)
    return values


def _unmarked(table: Table, column: Any, measures: list[Measure], log: Log) -> NDArray[Any]:
    codes, labels = pd.factorize(table.frame[column], use_na_sentinel=False)
    cells, seen = np.array(labels, dtype=object), Counter[str]()
    are_counts = all(measure.quantity not in RATIOS for measure in measures)
    for code, cell in enumerate(cells):
        if not isinstance(cell, str) or cell[-1:].isdigit():
            continue
        if table.office.has_flags and (match := _FLAGGED.fullmatch(cell)):
            cells[code], seen[match[2]] = match[1], 1
        elif cell in _DASHES and (are_counts or table.office.dash_is_zero):
            cells[code] = "0"
            log.note(f"{table.source}: {cell!r} is read as 0, as offices use it", warn=not table.office.dash_is_zero)
        elif tidy(cell) in _WITHHELD:
            cells[code] = None
            log.note(
                f"{table.source}: cells that say {cell!r} count as missing. Offices withhold small counts, so the "
                "other cells overstate mortality; group the ages or regions before you export",
                warn=True,
            )
        else:
            cells[code] = _UNRELIABLE.sub("", cell)
    _report_flags(table, list(seen), log)
    return cells[codes]


def _report_flag_column(table: Table, log: Log) -> None:
    for column in table.frame.columns:
        if tidy(column) in ("obs_flag", "obs_status"):
            _report_flags(table, [str(flag).partition(":")[0] for flag in table.frame[column].dropna().unique()], log)


def _report_flags(table: Table, flags: list[str], log: Log) -> None:
    if flags:
        forecast = any("f" in flag and len(flag) <= 4 for flag in flags)
        meaning = "; f marks a forecast" if forecast else ""
        log.note(
            f"{table.source}: values with the flags {listing(sorted(flags))} are used as they are{meaning}", forecast
        )


def _row_factors(table: Table, meaning: Meaning, measure: Measure) -> NDArray[np.float64] | float:
    """From a column of units, or of powers of ten."""
    factors: Any = 1.0
    for role in {"unit", "power"} & set(meaning.labels) if measure.by_unit_column else ():
        column = table.frame[meaning.labels[role]]
        if measure.rows is not None:
            column = column.where(table.frame[measure.rows[0]] == measure.rows[1])
        codes, labels = pd.factorize(column, use_na_sentinel=False)
        scales = [_scale(role, label, measure.quantity) for label in labels]
        for code in [code for code, scale in enumerate(scales) if scale is None][:1]:
            cause = f"is not a unit that is understood; give it as {key_of('unit')}"
            table.fail_at(int(np.argmax(codes == code)), column.name, repr(str(labels[code])), cause)
        factors = factors * np.array(scales)[codes]
    return factors


def _scale(role: str, label: Any, quantity: str) -> float | None:
    text = tidy(label).partition(":")[0]
    if pd.isna(label) or (role == "unit" and text in _PLAIN_UNITS):
        return 1.0
    if role == "power":
        return 10.0 ** float(text) if re.fullmatch(r"-?\d(\.0)?", text) else None
    phrase = phrase_of(text.removesuffix("_per").removesuffix(" persons"))
    if phrase.unknown or ("per" in phrase.tags and quantity not in RATIOS):
        return None
    return factor_of(quantity, phrase.scale or 1.0)
