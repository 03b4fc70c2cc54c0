"""The scorecards of our own entries, which ship with the package: one file for each suite, data set and entry."""

import gzip
import json
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from mortorch.errors import MortorchError
from mortorch.evaluation.comparison import folder_name
from mortorch.evaluation.inference.design import Design
from mortorch.evaluation.ranking.scorecard import Scorecard
from mortorch.evaluation.suites.runs import SuiteRuns
from mortorch.evaluation.suites.suite import Suite
from mortorch.version import __version__

FOLDER = Path(__file__).with_name("stored_results")
FORMAT_VERSION = 1
ENDING = ".json.gz"
# Programs were written for these before there were stored results, and expect their own rows alone.
_SUITES_THAT_MUST_ASK = ("hmd", "richman_wuthrich", "park", "booth")
_LEAST_SHARED_POPULATIONS = 0.5  # of those in either data set, if one is to count as another release of the other


@dataclass(frozen=True, eq=False)
class StoredEntry:
    """One run of a suite. It shares its `row` with its other seeds, and `words` are its settings.

    `scorecards` and the `countries` of their sums are by scope, such as all ages.
    """

    label: str
    row: str
    words: list[str]
    version: str
    suite: dict[str, Any]
    fingerprints: dict[int, str]
    populations: list[str]
    summary: dict[str, Any]
    countries: dict[str, list[str]]
    scorecards: dict[str, Scorecard]

    def scorecard_on(self, scope: str, design: Design) -> Scorecard:
        """With its sums in the design's order of countries."""
        card, countries = self.scorecards[scope], self.countries[scope]
        if set(countries) != set(design.country_names):
            raise MortorchError(
                f"the stored result {self.label} is for other countries than its data; set stored=false"
            )
        order = [countries.index(name) for name in design.country_names]
        return Scorecard(card.scores, {loss: sums[order] for loss, sums in card.loss_sums.items()}, card.tables)

    def write(self, folder: Path) -> Path:
        """The same entry always gives the same bytes."""
        content = {"format_version": FORMAT_VERSION} | {part.name: getattr(self, part.name) for part in fields(self)}
        content["scorecards"] = {scope: _as_plain(card) for scope, card in self.scorecards.items()}
        file = folder / f"{folder_name(self.label)}{ENDING}"
        folder.mkdir(parents=True, exist_ok=True)
        file.write_bytes(gzip.compress(json.dumps(content, separators=(",", ":")).encode(), mtime=0))
        return file

    @classmethod
    def read(cls, file: Path) -> Self:
        try:
            content = json.loads(gzip.decompress(file.read_bytes()))
            if (version := content.pop("format_version")) != FORMAT_VERSION:
                raise ValueError(f"it has the format {version}, and this release reads {FORMAT_VERSION}")
            content["fingerprints"] = {int(origin): mark for origin, mark in content["fingerprints"].items()}
            content["scorecards"] = {scope: _from_plain(**card) for scope, card in content["scorecards"].items()}
            return cls(**content)
        except (OSError, EOFError, ValueError, KeyError, TypeError, zlib.error) as error:
            advice = "install mortorch again, or set stored=false"
            raise MortorchError(f"the stored result {file} cannot be read: {error}; {advice}") from error


@dataclass(frozen=True)
class StoredResults:
    """The stored entries that a board shows. Unless they are `on_same_data`, nothing is measured against them."""

    entries: Sequence[StoredEntry] = ()
    on_same_data: bool = False

    @classmethod
    def related_to(cls, runs: SuiteRuns) -> Self:
        """Those on the data of these runs, or else on another release of it. A run replaces the entry of its name."""
        data_sets = [entries for folder in data_set_folders(runs.suite.name) if (entries := read_entries(folder))]
        same = [entry for entries in data_sets for entry in entries if entry.fingerprints == runs.fingerprints]
        nearest = max(data_sets, key=lambda entries: _likeness(entries[0], runs), default=[])
        is_related = bool(nearest) and _likeness(nearest[0], runs) > _LEAST_SHARED_POPULATIONS
        entries = same or (nearest if is_related else [])
        return cls([entry for entry in entries if not {entry.label, entry.row} & runs.names], bool(same))


def shows_stored(suite: Suite, wanted: bool | None) -> bool:
    return suite.name not in _SUITES_THAT_MUST_ASK if wanted is None else wanted


def data_set_folders(suite_name: str) -> list[Path]:
    """Each is named SUITE or SUITE_DATA."""
    return sorted(folder for folder in FOLDER.glob("*/") if f"{folder.name}_".startswith(f"{suite_name}_"))


def read_entries(folder: Path) -> list[StoredEntry]:
    return [StoredEntry.read(file) for file in sorted(folder.glob(f"*{ENDING}"))]


def stored_labels(suite: Suite) -> list[str]:
    return [entry.label for folder in data_set_folders(suite.name) for entry in read_entries(folder)]


def entries_to_store(runs: SuiteRuns) -> list[StoredEntry]:
    """Those that have every cell."""
    scopes = {scope: runs.scored(scope) for scope in runs.scopes}
    incomplete = {label for scored in scopes.values() for label in scored.missing}
    return [
        StoredEntry(
            label,
            runs.groups.get(label, label),
            list(runs.results[label][0].overrides),
            __version__,
            _settings_of(runs.suite),
            runs.fingerprints,
            sorted(runs.populations),
            runs.summaries[label],
            {scope: list(scored.design.country_names) for scope, scored in scopes.items()},
            {scope: scored.scorecards[label] for scope, scored in scopes.items() if label in scored.scorecards},
        )
        for label in runs.results
        if label not in incomplete
    ]


def _settings_of(suite: Suite) -> dict[str, Any]:
    """As JSON gives them back. The metric only chooses among the scores."""
    return {name: value for name, value in json.loads(json.dumps(asdict(suite))).items() if name != "metric"}


def _likeness(entry: StoredEntry, runs: SuiteRuns) -> float:
    """The share of the populations that both have; 0 for another task."""
    settings = _settings_of(runs.suite)
    if runs.simulated or any(settings.get(name) != value for name, value in entry.suite.items()):
        return 0.0
    return len(runs.populations.intersection(entry.populations)) / len(runs.populations.union(entry.populations))


def _as_plain(card: Scorecard) -> dict[str, Any]:
    return {
        "scores": dict(card.scores),
        "loss_sums": {loss: _shortened(sums) for loss, sums in card.loss_sums.items()},
        "tables": {
            name: {key: _shortened(column.to_numpy()) for key, column in table.items()}
            for name, table in card.tables.items()
        },
    }


def _shortened(values: np.ndarray) -> Any:
    """Nested lists, in which a fraction has only the digits that single precision needs."""
    with np.errstate(over="ignore"):
        return (values.astype(np.float32).astype(str).astype(float) if values.dtype.kind == "f" else values).tolist()


def _from_plain(scores: Mapping[str, float], loss_sums: Mapping[str, Any], tables: Mapping[str, Any]) -> Scorecard:
    sums = {loss: np.array(rows, float) for loss, rows in loss_sums.items()}
    frames = {name: pd.DataFrame(columns) for name, columns in tables.items()}
    return Scorecard(scores, sums, frames).in_single_precision()
