"""Reads the folders that the command writes, and ranks the runs in them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from mortorch.checks.failure import stored_failures
from mortorch.errors import MortorchError, listing, warn
from mortorch.evaluation.ranking import Comparison, check_ranking, ranked, with_checks

FORMAT_VERSION = 1


@dataclass
class StoredRun:
    """A run's folder. metrics.json is written last, so it marks a finished run."""

    path: Path

    def metrics(self) -> dict[str, Any] | None:
        file = self.path / "metrics.json"
        if not file.is_file():
            return None
        try:
            metrics = dict(json.loads(file.read_text(encoding="utf-8")))
        except (ValueError, TypeError) as error:
            raise MortorchError(f"{file} is damaged: {error}") from error
        if metrics.get("format_version", 0) > FORMAT_VERSION:
            raise MortorchError(f"{file} was written by a newer mortorch; upgrade to read it")
        return metrics

    def read_table(self, name: str) -> pd.DataFrame:
        file = self.path / f"{name}.csv"
        try:
            return pd.read_csv(file, dtype={"population": str}, keep_default_na=False, na_values=[""])
        except ValueError as error:
            raise MortorchError(f"{file} is damaged: {error}") from error


def gather(folder: str | Path, metric: str = "mdape", by: str | None = None) -> Comparison:
    """The leaderboard of all scored runs below a folder, such as that of a sweep.

    A row is named after its run's folder and the settings in which the run differs from the others.
    `by` adds a ranking within each population, age or year.
    """
    check_ranking(metric, by)
    return rank_runs(scored_runs(Path(folder)), metric, by)


def scored_runs(root: Path) -> dict[str, StoredRun]:
    runs = {
        str(file.parent.relative_to(root)): StoredRun(file.parent)
        for file in sorted(root.rglob("metrics.json"))
        if (file.parent / "errors.csv").is_file()
    }
    if not runs:
        raise MortorchError(f"{root} holds no finished run with scores")
    unfinished = [path.name for path in root.iterdir() if path.name.isdigit() and not (path / "metrics.json").exists()]
    if unfinished:
        warn(f"these runs did not finish: {listing(sorted(unfinished))}")
    settings = {name: (run.metrics() or {}).get("overrides", []) for name, run in runs.items()}
    shared = set.intersection(*map(set, settings.values()))
    return {" ".join([name, *(word for word in settings[name] if word not in shared)]): runs[name] for name in runs}


def rank_runs(runs: Mapping[str, StoredRun], metric: str, by: str | None) -> Comparison:
    errors = {label: run.read_table("errors") for label, run in runs.items()}
    metrics = {label: run.metrics() or {} for label, run in runs.items()}
    table = ranked(errors, {label: own["fit"] for label, own in metrics.items()}, metric, by)
    return with_checks(table, {label: stored_failures(own) for label, own in metrics.items()})
