"""A table as a file holds it, and its columns turned into checked values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mortorch._utils import limits
from mortorch.data.readers.files.numbers import MISSING, to_numbers
from mortorch.data.readers.offices.habits import Office
from mortorch.data.readers.words.labels import parse_age, parse_year
from mortorch.errors import MortorchError

Parser = Callable[[object], tuple[int, int] | None]


class NoTableError(MortorchError):
    """A file or sheet has no header that names ages and years."""


@dataclass(frozen=True)
class Table:
    """`frame` is indexed by the row numbers of the file. `name` is that of the file and sheet.

    `faults` says why a row cannot be used, should it be wanted. A matrix that was unfolded has its
    former headers in the column `across`; `headings` gives them by the new column and that label, if they had stems.
    `packed` are names that its corner held besides.
    """

    source: str
    frame: pd.DataFrame
    country: str | None = None
    sex: str | None = None
    quantity: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    name: str = ""
    title: str = ""
    notes: tuple[str, ...] = ()
    office: Office = field(default_factory=Office)
    faults: Mapping[Any, str] = field(default_factory=dict)
    across: str | None = None
    packed: tuple[str, ...] = ()
    twins: frozenset[str] = frozenset()  # the wordings of names and titles that its source has for both sexes
    headings: Mapping[tuple[str, str], Any] = field(default_factory=dict)
    sheet: str = ""

    @property
    def shown_columns(self) -> list[Any]:
        """As the user sees them in the file."""
        if self.across is None:
            return list(self.frame.columns)
        if self.headings:
            return [*self.frame.columns.drop([self.across, *dict(self.headings.keys())]), *self.headings.values()]
        return [*self.frame.columns.drop([self.across, "value"]), *self.frame[self.across].unique()]

    def fail(self, row: object, cause: str) -> NoReturn:
        raise MortorchError(f"{self.source}, row {row}: {cause}")

    def fail_at(self, place: Any, column: Any, value: str, cause: str) -> NoReturn:
        """`place` is the row's position in the frame."""
        self._fail_in_column(place, f"{value} in column {column} {cause}")

    def _fail_in_column(self, place: Any, cause: str) -> NoReturn:
        if self.across is not None:
            label = self.frame[self.across].iloc[place]
            for (column, of_label), heading in (self.headings or {("value", label): label}).items():
                if of_label == label:
                    cause = f"{cause} ".replace(f"in column {column} ", f"in column {heading} ")[:-1]
        self.fail(self.frame.index[place], cause)

    def numbers(self, columns: list[Any], infinite: bool = False, signed: bool = False) -> NDArray[np.float64]:
        """[row, column], NaN where missing. One convention for decimals holds for all columns."""
        frame = self.frame[columns].reset_index(drop=True)
        values = to_numbers(frame, self.decimal, self.delimiter, self._fail_in_column)
        if (wrong := ((values < 0) & (not signed)) | (np.isinf(values) & (not infinite))).any():
            row, column = np.argwhere(wrong)[0]
            self.fail_at(row, columns[column], f"{values[row, column]:g}", "is negative or infinite")
        return values

    def ages(self, column: Any) -> NDArray[np.int64]:
        return self._valid_spans(column, parse_age, f"an age up to {limits.AGE}, such as 7, 1-4 or 95+")

    def years(self, column: Any) -> NDArray[np.int64]:
        return self._valid_spans(column, parse_year, f"a year from 1000 to {limits.YEAR}")

    def spans(self, column: Any, parse: Parser) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
        """[row, (first, last)], and which rows are valid."""
        codes, labels = pd.factorize(self.frame[column], use_na_sentinel=False)
        spans = np.array([parse(label) or (-1, -1) for label in labels.tolist()], dtype=np.int64).reshape(-1, 2)
        return spans.take(codes, axis=0), (spans[:, 0] >= 0).take(codes)

    def _valid_spans(self, column: Any, parse: Parser, expected: str) -> NDArray[np.int64]:
        spans, valid = self.spans(column, parse)
        for place in np.flatnonzero(~valid)[:1]:
            label = self.frame[column].iloc[place]
            shown = "an empty cell" if pd.isna(label) or label in MISSING else repr(str(label))
            self.fail(self.frame.index[place], f"{shown} is not {expected}")
        return spans
