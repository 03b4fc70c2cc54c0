"""Reads the folders that the command writes, and ranks the runs in them."""

import json
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from omegaconf import OmegaConf

from mortorch._moved import with_released_paths
from mortorch._utils.arguments import checked
from mortorch._utils.staging import committed_files, complete_for_reading
from mortorch.errors import MortorchError, listing, warn
from mortorch.evaluation.ranking.scored_cells import required_cells
from mortorch.evaluation.ranking.seeds import seed_groups
from mortorch.evaluation.ranking.table import Comparison, check_ranking, ranked, with_checks
from mortorch.forecast.checks.failure import stored_failures

FORMAT_VERSION = 1


@dataclass
class StoredRun:
    """A run's folder. metrics.json is written last, so it marks a finished run."""

    path: Path

    def metrics(self) -> dict[str, Any] | None:
        complete_for_reading(self.path)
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

    def settings(self) -> list[str]:
        """The seed, and all else that decides the results as one text. A run without its config is like no other."""
        file = self.path / "config.yaml"
        if not file.is_file():
            return [str(self.path)]
        try:
            config: Any = with_released_paths(OmegaConf.to_container(OmegaConf.load(file)))
        except Exception as error:  # the parser's errors have no common class
            raise MortorchError(f"{file} is damaged: {error}") from error
        seed, folder = config.pop("seed", 0), config.pop("output_dir", None)
        # Loggers and callbacks may point into the run's folder.
        others = re.sub(f'"{re.escape(str(folder))}(?=[/"])', '"', json.dumps(config, default=str))
        return [f"seed={seed}", others, str((self.metrics() or {}).get("data"))]

    def read_table(self, name: str) -> pd.DataFrame:
        file = self.path / f"{name}.csv"
        try:
            return pd.read_csv(file, dtype={"population": str}, keep_default_na=False, na_values=[""])
        except ValueError as error:
            raise MortorchError(f"{file} is damaged: {error}") from error


@checked()
def gather(
    folder: str | Path, metric: str = "mdape", by: str | None = None, *, baseline: str | None = None
) -> Comparison:
    """The leaderboard of all scored runs below a folder, such as that of a sweep.

    A row is named after its run's folder and the settings in which the run differs from the others.
    Runs that differ only in their seed share a row.

    Args:
        folder: The folder above the runs.
        metric: The score that ranks, such as "mdape", "mse" or "crps".
        by: Adds a ranking within each "population", "age", "year", "lead", "age_band" or "origin".
        baseline: The row against which skill is measured.
    """
    check_ranking(metric, by)
    return rank_runs(scored_runs(Path(folder)), metric, by, baseline=baseline)


def scored_runs(root: Path) -> dict[str, StoredRun]:
    runs = {
        str(file.parent.relative_to(root)): StoredRun(file.parent)
        for file in committed_files(root, "metrics.json")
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


def rank_runs(
    runs: Mapping[str, StoredRun],
    metric: str,
    by: str | None,
    *,
    baseline: str | None = None,
    outside: Collection[str] = (),
) -> Comparison:
    """The runs labelled in `outside` must have the common cells of the others, and do not narrow them."""
    errors = {label: run.read_table("errors") for label, run in runs.items()}
    metrics = {label: run.metrics() or {} for label, run in runs.items()}
    valued = [label for label, run in runs.items() if (run.path / "value_errors.csv").is_file()]
    table = ranked(
        errors,
        {label: stored["fit"] for label, stored in metrics.items()},
        metric,
        by,
        baseline=baseline,
        values={label: runs[label].read_table("value_errors") for label in valued},
        required=required_cells(errors, outside),
        groups=seed_groups({label: run.settings() for label, run in runs.items() if label not in outside}),
    )
    return with_checks(table, {label: stored_failures(stored) for label, stored in metrics.items()})
