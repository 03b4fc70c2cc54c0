"""What every reader hands on: the numbers of one quantity with their ages and years."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mortorch.data.readers.offices.places import Place
from mortorch.data.readers.words.labels import OPEN

Array = NDArray[np.float64]
Flags = NDArray[np.bool_]
Spans = NDArray[np.int64]
Span = tuple[int, int]

HEAD_COUNTS = ("population_mid", "population_start", "population_end")
AT_RISK = ("exposure", "initial_exposure", *HEAD_COUNTS)
RATIOS = ("rate", "probability")
_ARRAYS = ("ages", "years", "values", "rows")
_SPAN_BASE = 10_000  # above every age and year, so that a span packs into one integer


@dataclass(frozen=True)
class Proposal:
    """A way to read a column. `text` names the title, note or file name that suggests it, and is empty for the
    plain reading. It `is_stated` if the text says so in so many words, and not in passing.
    """

    quantity: str
    scale: float = 1.0
    text: str = ""
    is_stated: bool = False
    is_heading: bool = False  # a title of no other words completes a bare heading, as "Initial exposures" does


@dataclass(frozen=True)
class Cells:
    """One quantity of one population from one file. Ages and years are [cell, (first, last)].

    The quantity is "deaths", or one of `AT_RISK` or `RATIOS`. Values are in units of 1, and NaN
    where they are missing. The population EST_cancer_male has the `cause` cancer, and the `country` EST.
    `last_age` is where the oldest group of a table begins, be it wanted or not; None if the format states its own end.
    """

    source: str
    population: str
    quantity: str
    ages: Spans
    years: Spans
    values: Array
    rows: NDArray[np.int64]
    country: str = ""
    cause: str = ""
    last_age: int | None = None
    # The readings that wait for the numbers to choose one, and whether the table speaks of a cause of death.
    proposals: tuple[Proposal, ...] = ()
    of_one_cause: bool = False
    region: Place = field(default_factory=Place)

    @cached_property
    def age_spans(self) -> dict[Span, int]:
        return first_cells(self.ages)

    def only(self, keep: Flags) -> Self:
        if keep.all():
            return self
        return replace(self, **{name: getattr(self, name)[keep] for name in _ARRAYS})

    def place(self, cell: int | np.intp) -> str:
        return f"{self.source}, row {self.rows[cell]}"

    def cell_codes(self) -> NDArray[np.int64]:
        """One integer for each pair of age and year."""
        return np.asarray(self.ages[:, 0] * _SPAN_BASE + self.years[:, 0])


def first_cells(spans: Spans) -> dict[Span, int]:
    """Each distinct span, with the position of the first cell that has it."""
    codes = pd.factorize(spans[:, 0] * _SPAN_BASE + spans[:, 1])[0]  # they count up as new spans appear
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    return {(low, high): cell for (low, high), cell in zip(spans[firsts].tolist(), firsts.tolist(), strict=True)}


def joined(parts: Sequence[Cells]) -> Cells:
    """The cells of several parts, under the source and the names of the first."""
    arrays: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS}
    return replace(parts[0], **arrays)


def span_text(span: Span) -> str:
    return f"{span[0]}+" if span[1] == OPEN else str(span[0]) if span[0] == span[1] else f"{span[0]}-{span[1]}"


def are_first_ages_of_groups(spans: list[Span]) -> bool:
    """Whether sorted ages such as 0, 1, 5, 10 stand for the groups that begin with them."""
    steps = np.diff([first for first, _ in spans])
    return all(last in (first, OPEN) for first, last in spans) and bool(2 * (steps > 1).sum() > len(steps) > 1)
