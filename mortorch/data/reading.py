"""The record of how a source was read: which column meant what, and what was left unused."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict, astuple, dataclass, fields, replace
from os.path import commonpath
from pathlib import PurePath
from typing import Any

import pandas as pd

from mortorch import errors
from mortorch.errors import listing

_MOST_NAMED_FILES = 3


@dataclass(frozen=True)
class ColumnReading:
    """`role` is age, year, sex, population, a quantity or "unused". `evidence` says what decided it."""

    source: str
    column: str
    role: str
    unit: str = ""
    evidence: str = ""


@dataclass(frozen=True)
class Reading:
    """How a source was understood.

    Args:
        columns: What each column was taken for.
        unused_files: The files that were not read, as (file, reason).
        notes: The approximations and doubts.
    """

    columns: tuple[ColumnReading, ...] = ()
    unused_files: tuple[tuple[str, str], ...] = ()
    notes: tuple[str, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """One row for each column of each source."""
        return pd.DataFrame(map(astuple, self.columns), columns=[field.name for field in fields(ColumnReading)])

    def to_dict(self) -> dict[str, Any]:
        """The whole record, fit for JSON."""
        return {
            "columns": [asdict(column) for column in self.columns],
            "unused_files": [{"source": source, "reason": reason} for source, reason in self.unused_files],
            "notes": list(self.notes),
        }

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> "Reading":
        """The inverse of `to_dict`, as for the entry `reading` of a run's metrics.json.

        Args:
            record: What `to_dict` gave.
        """
        return cls(
            tuple(ColumnReading(**column) for column in record["columns"]),
            tuple((file["source"], file["reason"]) for file in record["unused_files"]),
            tuple(record["notes"]),
        )

    @classmethod
    def joined(cls, readings: Iterable["Reading | None"]) -> "Reading":
        """All that the readings say, and each thing once.

        Args:
            readings: The readings; None stands for data that was not read from a source.
        """
        given = [reading for reading in readings if reading]
        return cls(
            tuple(dict.fromkeys(column for reading in given for column in reading.columns)),
            tuple(dict.fromkeys(file for reading in given for file in reading.unused_files)),
            tuple(dict.fromkeys(note for reading in given for note in reading.notes)),
        )

    def summary(self) -> pd.DataFrame:
        """Like `to_frame`, but sources that were read alike share their rows, as do columns of one meaning."""
        meanings: dict[str, dict[tuple[str, ...], list[str]]] = defaultdict(lambda: defaultdict(list))
        for record in self.columns:
            meanings[record.source][record.role, record.unit, record.evidence].append(record.column)
        alike = defaultdict(list)
        for source, held in meanings.items():
            alike[tuple((listing(columns), *meaning) for meaning, columns in held.items())].append(source)
        rows = [(_file_names(sources), *row) for layout, sources in alike.items() for row in layout]
        return pd.DataFrame(rows, columns=[field.name for field in fields(ColumnReading)])

    def unused_summary(self) -> pd.DataFrame:
        """The unused files, with one row for each reason."""
        by_reason = defaultdict(list)
        for source, reason in self.unused_files:
            by_reason[reason].append(source)
        rows = [(_file_names(sources), reason) for reason, sources in by_reason.items()]
        return pd.DataFrame(rows, columns=["source", "reason"])

    def __str__(self) -> str:
        lines = []
        for source, rows in self.summary().groupby("source", sort=False):
            lines.append(f"Read from {source}:")
            for _, column, role, unit, evidence in rows.itertuples(index=False):
                lines.append(f"  {column} -> {role}" + f", {unit}" * bool(unit) + f" ({evidence})" * bool(evidence))
        lines += [f"Not used: {source}: {reason}" for source, reason in self.unused_summary().itertuples(index=False)]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])


def _file_names(sources: list[str]) -> str:
    """Several sources are named from the folder that they share."""
    if len(sources) == 1:
        return sources[0]
    paths = [PurePath(source) for source in sources]
    shared = commonpath([path.parent for path in paths]) if len({path.anchor for path in paths}) == 1 else ""
    names = listing((path.relative_to(shared).as_posix() if shared else str(path) for path in paths), _MOST_NAMED_FILES)
    return f"{names} in {shared}" if shared else names


class Log:
    """Collects a Reading while the readers work. What is said twice is kept once."""

    def __init__(self, earlier: Reading | None = None) -> None:
        earlier = earlier or Reading()
        self._columns = dict.fromkeys(earlier.columns)
        self._unused_files = dict.fromkeys(earlier.unused_files)
        self._notes = dict.fromkeys(earlier.notes)

    def column(self, source: str, column: object, role: str, unit: str = "", evidence: str = "") -> None:
        self._columns[ColumnReading(source, str(column), role, unit, evidence)] = None

    def amend(self, source: str, role: str, new_role: str, unit: str, evidence: str) -> None:
        """Corrects the columns that have this role, once more is known."""

        def amended(column: ColumnReading) -> ColumnReading:
            if (column.source, column.role) != (source, role) or column.unit:
                return column
            return replace(column, role=new_role, unit=unit, evidence=f"{column.evidence}; {evidence}")

        self._columns = dict.fromkeys(map(amended, self._columns))

    def unused_file(self, source: str, reason: str) -> None:
        self._unused_files[source, reason] = None

    def note(self, text: str, warn: bool = False) -> None:
        """An approximation or a doubt. A run prints every note; with `warn`, Python's callers are told too."""
        if warn and text not in self._notes:
            errors.warn(text)
        self._notes[text] = None

    def reading(self) -> Reading:
        return Reading(tuple(self._columns), tuple(self._unused_files), tuple(self._notes))
