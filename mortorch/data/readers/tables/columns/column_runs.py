"""Columns whose names are a stem and a number that runs on, as d70, d75, d85p or F2015, M2015, F2016, M2016."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mortorch.data.readers.files.table import Table
from mortorch.data.readers.words.age_labels import age_spans, are_clearly_ages, label_of, names_short_times
from mortorch.data.readers.words.headers import header_of, role_of, sex_of
from mortorch.data.readers.words.labels import YEAR_IN_TEXT, is_total, parse_age, parse_year
from mortorch.data.reading import Log
from mortorch.errors import MortorchError, listing

_EDGES = " _.-:,/"


class Runs(NamedTuple):
    """`across` is age or year. `parts` holds the stem and the plain label of each column."""

    across: str
    parts: dict[Any, tuple[str, str]]


def runs_in(header: Sequence[Any]) -> Runs | None:
    """None if there are none, or if the headings are plain ages or years."""
    named = [name for name in header if isinstance(name, str) and not name.startswith("(column ")]
    numbered = [name for name in named if re.search(r"\d", name) and not is_total(name)]
    worded = [name for name in numbered if re.search(r"[^\d\s.,-]", name)]
    if len(worded) < 2 or all(parse_year(name) or parse_age(name) for name in worded):
        return None
    for across, find in (("year", _by_year), ("age", _by_age)):
        parts = find(numbered)
        if not all(parse_year(name) or parse_age(name) for name in parts):
            return Runs(across, parts)
    return None


def _by_year(names: list[str]) -> dict[Any, tuple[str, str]]:
    stems: dict[str, dict[str, str]] = defaultdict(dict)
    for name in names:
        if len(years := YEAR_IN_TEXT.findall(name)) == 1:
            stems[" ".join(YEAR_IN_TEXT.sub(" ", name).replace("()", "").split()).strip(_EDGES)][name] = years[0]
    return {
        name: (stem, year)
        for stem, years in stems.items()
        if len(years) > 1 or _speaks(stem)
        for name, year in years.items()
    }


def _by_age(names: list[str]) -> dict[Any, tuple[str, str]]:
    stems: dict[str, dict[str, str]] = defaultdict(dict)
    for name in names:
        stem, label = _stem_and_age(name)
        stems[stem][label] = name
    runs = [(stem, labels) for stem, labels in stems.items() if len(labels) > 1]
    # The stems of "under 1", "from 1 to 4" and "85 or more" are only parts of one wording.
    if not any(map(_speaks, stems)) and len(runs) < len(stems) and age_spans(names):
        runs = [("", {name: name for name in names})]
    parts: dict[Any, tuple[str, str]] = {}
    for stem, labels in runs:
        spans = age_spans(labels)
        if spans and not names_short_times(stem) and (are_clearly_ages(list(spans.values())) or _says_age(stem)):
            parts |= {labels[label]: (stem, label_of(span)) for label, span in spans.items()}
    return parts


def _stem_and_age(name: str) -> tuple[str, str]:
    """Words after the number belong to the stem if they name a sex or a quantity, as in 60_male."""
    before, *_, after = re.split(r"\d+", name)
    label = name[len(before) :]
    if _speaks(last := re.split(r"[\s_.]", after)[-1]) and (len(last) > 1 or last != after):
        return f"{before.strip(_EDGES)} {last}".strip(), label.removesuffix(last).strip(_EDGES)
    return before.strip(_EDGES), label


def _says_age(stem: str) -> bool:
    return any(role_of(word) == "age" for word in re.split(r"[\W_]+", stem) if len(word) > 1)


def _without_axis(stem: str) -> str:
    """As deaths, of deaths_age_70."""
    words = re.split(r"[\s_.]+", stem)
    return " ".join(word for word in words if len(word) == 1 or role_of(word) not in ("age", "year"))


def _speaks(stem: str) -> bool:
    """Whether it says something of a sex, a quantity or a unit."""
    phrase = header_of(_without_axis(stem)).phrase
    return bool(sex_of(_without_axis(stem)) or phrase.sexes or phrase.quantity or phrase.scale)


def unfolded_runs(table: Table, runs: Runs, log: Log) -> Table:
    """A long table with a column for each stem. A lone stem that says nothing becomes the column "value"."""
    frame = table.frame
    stems = list(dict.fromkeys(stem for stem, _ in runs.parts.values()))
    names = {stem: _without_axis(stem) or "value" for stem in stems}
    if len(stems) == 1 and not _speaks(stems[0]):
        names = {stems[0]: "value"}
    headings = {(names[stem], label): column for column, (stem, label) in runs.parts.items()}
    rest = frame.drop(columns=list(runs.parts))
    for column in frame.columns:
        is_left_over = column in rest and re.search(r"\d", str(column)) and _stem_and_age(str(column))[0] in stems
        if is_left_over or (column in runs.parts and column not in headings.values()):
            raise MortorchError(f"{table.source}: the header {column!r} is repeated, or is not a valid {runs.across}")
    labels = list(dict.fromkeys(label for _, label in headings))
    # Beside d70 and d75, a column d is their sum.
    rest = rest.drop(columns=[column for column in rest if column in names.values() or is_total(column)])
    cells = {runs.across: np.tile(np.array(labels, dtype=object), len(frame))}
    for name in names.values():
        cells[name] = frame.reindex(columns=[headings.get((name, label)) for label in labels]).to_numpy().ravel()
    ends = [*runs.parts][:1] + [*runs.parts][-1:]
    shown = [f"{column!r} as {runs.across} {runs.parts[column][1]}" for column in ends]
    log.note(f"{table.source}: the numbers in the names of its columns are read as {runs.across}s: {listing(shown)}")
    long: pd.DataFrame = rest.iloc[np.repeat(np.arange(len(rest)), len(labels))]
    return replace(table, frame=long.assign(**cells), across=runs.across, headings=headings)
