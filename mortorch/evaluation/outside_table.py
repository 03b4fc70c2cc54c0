"""Reads a table of forecasts that another tool has made."""

import re
import unicodedata
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mortorch.data.readers.files.table import Table
from mortorch.data.readers.other_tables.single_table import single_table
from mortorch.data.readers.tables.title_and_notes import is_unnamed
from mortorch.errors import MortorchError, by_number, counted, listed, listing, warn

_LABELS = ("population", "age", "year")
_NAMED = (*_LABELS, "origin", "rate", "lower", "upper", "level", "quantile")
_QUANTILE_COLUMN = re.compile(r"[qx]?_?(0?[.,]\d+)")  # R puts an X before a name such as 0.025
_DIGITS = 9  # of a probability, so that (1 - 0.95) / 2 is 0.025


def tails_of(level: float) -> tuple[float, float]:
    """The probabilities of the bounds of a central interval."""
    return round((1 - level) / 2, _DIGITS), round((1 + level) / 2, _DIGITS)


def table_of(source: str | Path | pd.DataFrame) -> Table:
    """With lower-case column names, and without the columns that are empty."""
    if is_frame := isinstance(source, pd.DataFrame):
        source = source.reset_index(drop=not set(source.index.names) & set(_NAMED))
    table = single_table(source, "the table of forecasts", _is_header, row_names=True, repeats=True)
    frame = table.frame.rename(columns=str.lower)
    frame = frame.set_axis(frame.index + 1) if is_frame else frame
    frame = frame.drop(columns=list(filter(is_unnamed, frame)))
    known = [name for name in frame if name in _NAMED or _QUANTILE_COLUMN.fullmatch(name)]
    if repeated := {name for name in known if known.count(name) > 1}:
        raise MortorchError(f"{table.source} has several columns named {listing(repeated)}; keep one")
    absent = [name for name in _LABELS if name not in known]
    if absent or not {"rate", 0.5} & {_probability_of(name) or name for name in known}:
        raise MortorchError(
            f"{table.source} has no column {listing(absent or ['rate'])}, but {listing(frame.columns, 12)}; "
            "a forecast needs population, age, year, and rate or q0.5"
        )
    if unused := [name for name in frame if name not in (*known, "none", "x", "unnamed: 0")]:
        warn(
            f"{table.source}: the {by_number(len(unused), 'column', 'columns')} {listed(unused, 'is', 'are')} not used"
        )
    return replace(table, frame=frame[known])


def _is_header(cells: list[str]) -> bool:
    return len(set(_NAMED).intersection(map(str.lower, cells))) >= len(_LABELS)


def _probability_of(column: str) -> float | None:
    found = _QUANTILE_COLUMN.fullmatch(column)
    return round(float(found[1].replace(",", ".")), _DIGITS) if found else None


def forecasts_in(table: Table, level: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The cells with their `rate`, and their quantiles by probability. Cells that lack a value are left out."""
    labels = _labels_of(table)
    names = [name for name in table.frame if name not in labels]
    values = pd.DataFrame(table.numbers(names), columns=names)
    values = values.drop(columns=[name for name in names if name != "rate" and values[name].isna().all()])
    keys = list(labels)
    cell = labels.groupby(keys, sort=False).ngroup()
    within = values.filter(["level", "quantile"])
    _refuse(
        table, within.assign(cell=cell).duplicated(), "the cell occurs twice; several forecasts need a column origin"
    )

    quantiles = _quantiles_of(table, values, cell, level).reindex(range(cell.max() + 1))
    cells = labels[~cell.duplicated()].reset_index(drop=True)
    if "rate" in values and "quantile" not in values:
        first = values["rate"].groupby(cell).transform("first")
        _refuse(table, (values["rate"] - first).abs() > 0, "the rate differs from that of the same cell further up")
        cells["rate"] = values["rate"].groupby(cell).first()
    elif 0.5 in quantiles:
        cells["rate"] = quantiles[0.5]
    else:
        raise MortorchError(f"{table.source} has no median; add the quantile 0.5")
    _refuse(table, cell.map(cells["rate"] == 0), "the central rate is 0, which has no logarithm; give a positive one")
    if len(quantiles.columns) and not quantiles.columns[0] < 0.5 < quantiles.columns[-1]:
        if list(quantiles) != [0.5]:
            raise MortorchError(f"{table.source} needs quantiles on both sides of 0.5, not only {listing(quantiles)}")
        quantiles = quantiles.drop(columns=0.5)

    whole = cells["rate"].notna() & quantiles.notna().all(axis=1)
    if not whole.all():
        row = table.frame.index[np.argmax(~cell.map(whole))]
        lack = counted(int((~whole).sum()), "cell lacks a value and counts", "cells lack a value and count")
        warn(f"{table.source}: {lack} as missing (first: row {row})")
    if (crossed := (quantiles.diff(axis=1) < 0).any(axis=1) & whole).any():
        row = table.frame.index[np.argmax(cell.map(crossed))]
        crossing = counted(int(crossed.sum()), "cell")
        warn(f"{table.source}: the quantiles of {crossing} cross, and are sorted (first: row {row})")
    ordered = pd.DataFrame(np.sort(quantiles[whole].to_numpy(float)), columns=quantiles.columns)
    return cells[whole].reset_index(drop=True), ordered


def _labels_of(table: Table) -> pd.DataFrame:
    names = table.frame["population"]
    _refuse(table, names.isna(), "the population is empty")
    # Our own files put an apostrophe before a name that a spreadsheet would run as a formula.
    codes, distinct = pd.factorize(names)
    plain = pd.Series([re.sub(r"^'(?=[=+@-])", "", unicodedata.normalize("NFC", str(name))) for name in distinct])
    labels = pd.DataFrame(
        {
            "population": plain.array.take(codes),
            "age": table.ages("age")[:, 0],
            "year": table.years("year")[:, 0],
        }
    )
    if "origin" in table.frame:
        labels["origin"] = table.years("origin")[:, 0]
        _refuse(table, labels["year"] <= labels["origin"], "the year must come after the origin, the last year known")
    return labels


def _quantiles_of(table: Table, values: pd.DataFrame, cell: pd.Series, level: float) -> pd.DataFrame:
    """[cell, probability], from quantile columns, a column of probabilities, and bounds."""
    given = [(probability, values[name]) for name in values if (probability := _probability_of(name))]
    if "quantile" in values:
        if "rate" not in values:
            raise MortorchError(f"{table.source}: beside the column quantile, the values belong in a column rate")
        inside = values["quantile"].between(0, 1, inclusive="neither")
        _refuse(table, ~inside, "the quantile must lie between 0 and 1, as 0.025 does")
        given.append((values["quantile"], values["rate"]))
    if ("lower" in values) != ("upper" in values):
        raise MortorchError(f"{table.source} needs values for both lower and upper, or for neither")
    if "lower" in values:
        _refuse(table, values["lower"] > values["upper"], "lower is above upper")
        levels = values.get("level", pd.Series(level, values.index))
        levels = levels.where(levels <= 1, levels / 100)  # R's forecast package writes 95
        wrong = ~levels.between(0, 1, inclusive="neither") & values["lower"].notna()
        _refuse(table, wrong, "the level must be a share such as 0.95, or a percentage such as 95")
        given += [((1 - levels) / 2, values["lower"]), ((1 + levels) / 2, values["upper"])]
    if not given:
        return pd.DataFrame()
    long = pd.concat(
        pd.DataFrame({"cell": cell, "probability": probability, "value": value}) for probability, value in given
    )
    return long.round({"probability": _DIGITS}).groupby(["cell", "probability"])["value"].first().unstack()


def _refuse(table: Table, wrong: pd.Series, cause: str) -> None:
    if wrong.any():
        table.fail(table.frame.index[np.argmax(wrong)], cause)
