"""One entry's errors at one origin, and the file that keeps them."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from mortorch._utils.staging import committed_files
from mortorch._utils.storable import Storable
from mortorch.errors import MortorchError
from mortorch.evaluation.comparison import folder_name
from mortorch.evaluation.gathering import StoredRun, advice_on_damage
from mortorch.evaluation.left_overs import outdated, outdated_in_sweeps, versions_of, warn_of_left_over
from mortorch.evaluation.runner import read_kept
from mortorch.training.storage.identity import Identity

_ENDING = ".scores.safetensors"
Columns = dict[str, Any]


@dataclass(frozen=True, eq=False)
class SuiteResult(Storable):
    """`suite` holds the suite's settings, `data` the round's fingerprint, and `overrides` the words of the entry.

    `rests_on` is the result's `Identity`, and `identity` its digest. A result of an earlier release has only a hash
    of the entry's settings, in `identity`. `ages` are those of an entry that takes only some of the suite's.
    """

    label: str
    suite: dict[str, Any]
    origin: int
    data: str
    identity: str
    overrides: list[str]
    summary: dict[str, Any]
    notes: list[str]
    required: int
    cell_columns: Columns
    value_columns: Columns
    simulated: bool
    rests_on: dict[str, Any] | None = None
    ages: list[int] | None = None
    outcome_columns: dict[str, Columns] = field(default_factory=dict)

    @property
    def recorded_identity(self) -> Identity | None:
        return Identity.from_dict(self.rests_on) if self.rests_on else None

    @property
    def size(self) -> int:
        """The number of its cells, which falls short of `required` if the forecast has gaps."""
        return len(self.cell_columns["year"])

    @property
    def cells(self) -> pd.DataFrame:
        return _table(self.cell_columns).assign(origin=self.origin)

    @property
    def values(self) -> pd.DataFrame:
        return _table(self.value_columns).assign(origin=self.origin)

    @property
    def outcomes(self) -> dict[str, pd.DataFrame]:
        """The tables of `outcome_errors`, from which `outcome_sums` takes the scores. Earlier releases kept none."""
        return {name: _table(columns).assign(origin=self.origin) for name, columns in self.outcome_columns.items()}


def columns_of(table: pd.DataFrame) -> Columns:
    """In single precision, and with text as codes, a suite's errors take a quarter of the space."""
    columns: Columns = {}
    for name, column in table.drop(columns="origin", errors="ignore").items():
        if column.dtype.kind in "fiub":
            kind = {"f": np.float32, "b": np.bool_}.get(column.dtype.kind, np.int32)
            columns[name] = torch.from_numpy(column.to_numpy(kind, copy=True))
        else:
            codes, labels = pd.factorize(column)
            columns[name] = [torch.from_numpy(codes.astype(np.int16)), list(map(str, labels))]
    return columns


def _table(columns: Columns) -> pd.DataFrame:
    return pd.DataFrame(
        {
            name: pd.Categorical.from_codes(column[0].numpy(), column[1])
            if isinstance(column, list)
            else column.numpy()
            for name, column in columns.items()
        }
    )


def result_file(folder: Path, label: str, origin: int) -> Path:
    return folder / folder_name(label) / f"{origin}{_ENDING}"


def read_result(file: Path) -> SuiteResult:
    result = read_kept(file)
    if not isinstance(result, SuiteResult):
        raise MortorchError(f"{file} holds no result of a suite")
    return result


def result_files(folder: Path) -> list[Path]:
    return committed_files(folder, f"*{_ENDING}")


def gathered_results(root: Path) -> list[SuiteResult]:
    """All results below a folder but the stale ones. Every job of a sweep has run the baseline, which counts once."""
    stale: dict[Path, str] = {}
    with advice_on_damage():
        results = {file: read_result(file) for file in result_files(root)}
        for folder in dict.fromkeys(file.parent.parent for file in results):
            stale |= _left_over(folder, {file: results[file] for file in results if file.parent.parent == folder})
    stale |= outdated_in_sweeps(
        {file: versions_of(result.recorded_identity) for file, result in results.items() if file not in stale}
    )
    warn_of_left_over(root, stale)
    distinct = {
        (result.label, result.origin, result.identity, result.data): result
        for file, result in results.items()
        if file not in stale
    }
    return list(distinct.values())


def _left_over(folder: Path, results: dict[Path, SuiteResult]) -> dict[Path, str]:
    """At an origin that the last command has not scored, nothing shows that the data is still the same."""
    latest = {folder / name for name in (StoredRun(folder).metrics() or {}).get("results", ())} & set(results)
    origins = {results[file].origin for file in latest or results}
    stale = {file: "the origins" for file, result in results.items() if result.origin not in origins}
    newest_first = sorted(set(results) - set(stale), key=lambda file: (file not in latest, -file.stat().st_mtime_ns))
    return stale | outdated(
        {
            file: versions_of(results[file].recorded_identity)
            | {("the data", results[file].origin): results[file].data}
            for file in newest_first
        }
    )
