"""A table as a file holds it, and its columns turned into checked values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mortorch import limits
from mortorch.data.readers.labels import parse_age, parse_year
from mortorch.data.readers.numbers import MISSING, to_numbers
from mortorch.errors import MortorchError


@dataclass(frozen=True)
class Table:
    """`frame` is indexed by the row numbers of the file. The rest is what its name or title says."""

    source: str
    frame: pd.DataFrame
    country: str | None = None
    sex: str | None = None
    quantity: str | None = None
    decimal: str | None = None
    delimiter: str | None = None

    def fail(self, row: object, cause: str) -> NoReturn:
        raise MortorchError(f"{self.source}, row {row}: {cause}")

    def numbers(self, columns: list[Any]) -> NDArray[np.float64]:
        """[row, column], NaN where missing. One convention for decimals holds for all columns."""
        values = to_numbers(self.frame[columns], self.decimal, self.delimiter, self.fail)
        for row, column in np.argwhere((values < 0) | np.isinf(values))[:1]:
            cause = f"{values[row, column]:g} in column {columns[column]} is negative or infinite"
            self.fail(self.frame.index[row], cause)
        return values

    def ages(self, column: Any) -> NDArray[np.int64]:
        return self._spans(column, parse_age, f"an age up to {limits.AGE}, such as 7, 1-4 or 95+")

    def years(self, column: Any) -> NDArray[np.int64]:
        return self._spans(column, parse_year, f"a year from 1000 to {limits.YEAR}")

    def _spans(
        self, column: Any, parse: Callable[[object], tuple[int, int] | None], expected: str
    ) -> NDArray[np.int64]:
        codes, labels = pd.factorize(self.frame[column], use_na_sentinel=False)
        spans = [parse(label) for label in labels]
        for code, (label, span) in enumerate(zip(labels, spans, strict=True)):
            if span is None:
                shown = "an empty cell" if pd.isna(label) or label in MISSING else repr(str(label))
                self.fail(self.frame.index[np.argmax(codes == code)], f"{shown} is not {expected}")
        return np.array(spans, dtype=np.int64).reshape(-1, 2)[codes]
