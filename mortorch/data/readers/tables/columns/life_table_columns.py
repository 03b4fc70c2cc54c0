"""Tells a life table by its numbers, whatever its headings: dx = lx qx, and lx falls from a radix."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mortorch.data.readers.files.table import Table
from mortorch.data.readers.tables.columns.label_columns import free_columns
from mortorch.data.readers.words.headers import header_of, sex_of
from mortorch.data.readers.words.labels import parse_age
from mortorch.data.reading import Log

_SAMPLE_ROWS = 300
_MOST_COLUMNS = 12
_SCALES = (1, 100, 1000, 100_000)
_ROUNDING = 0.1  # of a probability with few digits, such as 0.0005


def without_invented_counts(table: Table, labels: Mapping[str, Any], log: Log) -> Table:
    """A life table without its survivors and deaths, and with its probabilities under a heading that says so."""
    roles = {column: header_of(column).role for column in free_columns(table, dict(labels)) if not sex_of(column)}
    if not 3 <= len(roles) <= _MOST_COLUMNS or None not in roles.values():
        return table
    sample = replace(table, frame=table.frame.head(_SAMPLE_ROWS))
    spans, valid = sample.spans(labels["age"], parse_age)
    numbers = cache(lambda column: _numbers(sample.frame[column])[:, valid])
    for survivors in (column for column, role in roles.items() if role is None and _has_radix(sample, column)):
        for alive in (row for row in numbers(survivors) if _falls_from_radix(row, spans[valid, 0])):
            for deaths, probability in permutations([column for column in roles if column != survivors], 2):
                fits = roles[deaths] in (None, "deaths") and roles[probability] in (None, "probability")
                if fits and (scale := _scale(alive, numbers(deaths), numbers(probability)[0])):
                    return _as_life_table(table, roles, (survivors, deaths, probability), scale, log)
    return table


def _has_radix(sample: Table, column: Any) -> bool:
    """A quick look, which spares most tables the rest."""
    return re.search(r"000([.,]0+)?(\n|$)", "\n".join(map(str, sample.frame[column].tolist()))) is not None


def _numbers(cells: Any) -> NDArray[np.float64]:
    """[reading, row]: with a point or comma as the decimal mark, and as a separator of thousands."""
    text = cells.astype(str).str.replace(r"[\s']", "", regex=True)
    readings = text.str.replace(",", "."), text.str.replace(r"[.,](?=\d{3}$)", "", regex=True)
    return np.array([pd.to_numeric(reading, errors="coerce").to_numpy(float) for reading in readings])


def _falls_from_radix(alive: NDArray[np.float64], ages: NDArray[np.int64]) -> bool:
    """All begin with the same round number, which no observed population does."""
    if len(np.unique(ages)) < 3 or not np.isfinite(alive).all():
        return False
    radix, later = alive[ages == ages.min()], alive[ages > ages.min()]
    return bool(radix[0] > 0 and radix[0] % 1000 == 0 and (radix == radix[0]).all() and (later < radix[0]).all())


def _scale(alive: NDArray[np.float64], deaths: NDArray[np.float64], probability: NDArray[np.float64]) -> int | None:
    """The unit in which the probabilities give the deaths, up to rounding."""
    for scale in _SCALES:
        expected = alive * probability / scale
        agree = np.abs(deaths - expected) <= 1 + _ROUNDING * expected
        if agree.all(axis=1).any() and expected.max() > 10 and probability.max() <= scale:
            return scale
    return None


def _as_life_table(table: Table, roles: dict[Any, str | None], found: tuple[Any, ...], scale: int, log: Log) -> Table:
    survivors, deaths, probability = found
    invented = [survivors, deaths]
    if not any(role == "deaths" for column, role in roles.items() if column != deaths):
        invented += [column for column, role in roles.items() if role == "exposure"]
    unit = "" if scale == 1 else f" per {scale}"
    log.note(
        f"{table.source} is a life table, since {deaths} is {survivors} times {probability}{unit}; "
        f"{probability} is read as qx{unit}, and the counts are not used, as nobody observed them"
    )
    frame = table.frame.drop(columns=invented)
    header = header_of(probability)
    if header.role != "probability" or header.doubt or (header.phrase.scale or 1) != scale:
        frame = frame.rename(columns={probability: f"qx{unit}"})
    return replace(table, frame=frame)
