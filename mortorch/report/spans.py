"""The ages and years that the cells of a heat map cover."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortorch.data import Grid


class Spans(NamedTuple):
    """Adjoining groups. Each reaches from its own edge to the next, so there is one edge more than labels."""

    edges: list[int]
    labels: list[str]

    @property
    def starts(self) -> list[int]:
        return self.edges[:-1]


def age_spans(ages: pd.Series, grid: Grid | None = None) -> Spans:
    """Those of the grid, or else of these first ages. A last group of unknown width is drawn like the one before it."""
    starts = list(grid.ages) if grid else np.unique(ages).tolist()
    width = (grid and grid.age_widths[-1]) or (starts[-1] - starts[-2] if len(starts) > 1 else 1)
    edges = [*starts, starts[-1] + width]
    if grid:
        return Spans(edges, list(grid.age_labels))
    return Spans(edges, [*_labels(starts), f"{starts[-1]}" if width == 1 else f"from {starts[-1]}"])


def year_spans(years: pd.Series, grid: Grid | None = None) -> Spans:
    """All periods from the first of these years to the last, so that a missing one stays a gap."""
    starts = np.unique(years).tolist()
    step = grid.year_step if grid else int(np.gcd.reduce(np.diff(starts).astype(int))) or 1
    edges = list(range(starts[0], starts[-1] + 2 * step, step))
    return Spans(edges, _labels(edges))


def _labels(edges: list[int]) -> list[str]:
    return [f"{low}" if high == low + 1 else f"{low}-{high - 1}" for low, high in pairwise(edges)]
