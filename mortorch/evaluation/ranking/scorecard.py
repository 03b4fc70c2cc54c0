"""All that a leaderboard needs to know of one entry. It is small, and holds nothing of a single cell."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from mortorch.evaluation.inference.design import Design
from mortorch.evaluation.inference.skill import LossSums, loss_sums
from mortorch.evaluation.scores.metrics import summarise
from mortorch.evaluation.scores.values import summarise_values


@dataclass(frozen=True, eq=False)
class Scorecard:
    """`scores` rank the entry, `loss_sums` test it against others, and `tables` are a suite's breakdowns, by name."""

    scores: Mapping[str, float]
    loss_sums: LossSums
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    @classmethod
    def of(cls, cells: pd.DataFrame, design: Design, values: pd.DataFrame | None = None) -> Self:
        """From `cell_errors` in the order of the design's cells, and `value_errors`."""
        return cls(summarise(cells) | ({} if values is None else summarise_values(values)), loss_sums(cells, design))

    def in_single_precision(self) -> Self:
        """With the sums as a file keeps them, so that a test is the same whether an entry was run or read."""
        with np.errstate(over="ignore"):
            rounded = {loss: sums.astype(np.float32).astype(float) for loss, sums in self.loss_sums.items()}
        return replace(self, loss_sums=rounded)


def with_noise_beside_crps(scores: Sequence[str]) -> list[str]:
    """The names in the order of a table's columns. The noise says how much of the CRPS cannot be won."""
    ordered = list(scores)
    if {"crps", "crps_noise"} <= set(ordered):
        ordered.remove("crps_noise")
        ordered.insert(ordered.index("crps") + 1, "crps_noise")
    return ordered
