"""How far the tables and scores of two runs differ."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mortorch.errors import counted
from mortorch.evaluation.comparison import folder_name
from mortorch.evaluation.gathering import StoredRun

# Relative. Networks compute with seven digits, and another processor may round the last of them differently.
TOLERANCE = 1e-5
_SMALLEST_SCALE = 1e-6  # for a figure that is zero but for rounding
_TIMES = ("seconds", "cpu_seconds", "speed_up")
_FIGURES = ("test", "validation", "backtest", "cross_validation", "life_expectancy", "valuation", "adjustment")


@dataclass(frozen=True)
class Difference:
    """The largest relative difference in a file, and its place. It is infinite where no two numbers can be compared."""

    file: str
    size: float = 0.0
    place: str = ""

    def __str__(self) -> str:
        return (
            f"{self.file}: {self.place}" if math.isinf(self.size) else f"{self.file}: {self.size:.2g} in {self.place}"
        )


def differences(stored: Path, repeated: Path, within: str = "") -> Iterator[Difference]:
    """One for each table and metrics.json of the stored run and its entries. What only the repeat has is left out."""
    before, after = (StoredRun(folder / within).metrics() for folder in (stored, repeated))
    if before is None or after is None:
        yield Difference(f"{within}metrics.json", math.inf, _absent(before is None))
        return
    # A suite's label holds the words of its command line, which a repeat takes from config.yaml.
    labels = dict(zip(after.get("models", ()), before.get("models", ()), strict=False)) if "suite" in before else {}
    labels = {new: old for new, old in labels.items() if new not in before["models"] and old not in after["models"]}
    for name in before.get("files", ()):
        if name.endswith(".csv"):
            yield _between_files(within + name, stored / within / name, repeated / within / name, labels)
    if figures := _figures(before):
        yield _between_tables(f"{within}metrics.json", pd.DataFrame([figures]), pd.DataFrame([_figures(after)]))
    for entry in map(folder_name, () if "suite" in before else before.get("models", ())):
        if (repeated / within / entry).is_dir():
            yield from differences(stored, repeated, f"{within}{entry}/")


def _absent(from_stored: bool) -> str:
    return f"missing from the {'stored run' if from_stored else 'repeat'}"


def _figures(metrics: Mapping[str, Any]) -> dict[str, float]:
    def numbers(key: str, node: Any) -> Iterator[tuple[str, float]]:
        if isinstance(node, dict | list):
            for name, inner in node.items() if isinstance(node, dict) else enumerate(node):
                yield from numbers(f"{key}.{name}", inner)
        elif isinstance(node, int | float) and key.rpartition(".")[2] not in _TIMES:
            yield key, float(node)

    return {key: number for part in _FIGURES for key, number in numbers(part, metrics.get(part))}


def _between_files(name: str, stored: Path, repeated: Path, labels: Mapping[str, str]) -> Difference:
    if not (stored.is_file() and repeated.is_file()):
        return Difference(name, math.inf, _absent(not stored.is_file()))
    if stored.read_bytes() == repeated.read_bytes():
        return Difference(name)
    try:
        before, after = (pd.read_csv(file) for file in (stored, repeated))
    except ValueError as error:
        return Difference(name, math.inf, f"cannot be read: {str(error).strip()}")
    return _between_tables(name, before, after.replace(dict(labels)).rename(columns=labels))


def _between_tables(name: str, before: pd.DataFrame, after: pd.DataFrame) -> Difference:
    if len(before) != len(after):
        return Difference(name, math.inf, f"{counted(len(after), 'row')}, was {len(before)}")
    largest = Difference(name)
    for column in before.columns.drop(list(_TIMES), errors="ignore") if len(before) else ():
        if column not in after:
            return Difference(name, math.inf, f"{column} is {_absent(False)}")
        sizes = _relative_differences(before[column], after[column])
        row = int(sizes.argmax())
        if sizes[row] > largest.size:
            line = f", line {row + 2}" * name.endswith(".csv")
            values = f"{after[column].iloc[row]}, was {before[column].iloc[row]}"
            largest = Difference(name, float(sizes[row]), f"{column}{line} ({values})")
    return largest


def _relative_differences(before: pd.Series, after: pd.Series) -> np.ndarray:
    """Relative to the stored number, or to its column's median size if that is larger, as for an error near zero."""
    is_same = (before.to_numpy(object) == after.to_numpy(object)) | (before.isna() & after.isna()).to_numpy()
    old, new = (pd.to_numeric(column, errors="coerce").astype(float) for column in (before, after))
    typical = old[np.isfinite(old)].abs().median()
    scale = old.abs().clip(lower=np.fmax(typical, _SMALLEST_SCALE))
    return np.where(is_same, 0.0, ((new - old).abs() / scale).fillna(math.inf))
