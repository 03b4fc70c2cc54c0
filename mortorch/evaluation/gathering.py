"""Reads the folders that the command writes, and ranks the runs in them."""

import json
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from omegaconf import OmegaConf

from mortorch._moved import with_released_paths
from mortorch._utils.arguments import checked
from mortorch._utils.staging import committed_files, complete_for_reading
from mortorch.errors import MortorchError, counted, listing, warn
from mortorch.evaluation.comparison import folder_name
from mortorch.evaluation.left_overs import outdated, outdated_in_sweeps, versions_of, warn_of_left_over
from mortorch.evaluation.ranking.criteria import CRITERIA
from mortorch.evaluation.ranking.scored_cells import required_cells
from mortorch.evaluation.ranking.seeds import seed_rows
from mortorch.evaluation.ranking.table import Comparison, check_ranking, mark_unverified, ranked, with_checks
from mortorch.evaluation.runner import DamagedResult
from mortorch.evaluation.splitting import TASK_SETTINGS
from mortorch.forecast.checks.failure import stored_failures
from mortorch.training.storage.identity import Identity

FORMAT_VERSION = 1
# The files of a run that go into the tables of a comparison.
RANKED_FILES = ("errors.csv", "value_errors.csv", "valuation.csv", "life_expectancy.csv")
DATA = "data"  # among the inputs of a run's identity
_RANK_ON_ONE_DATA_SET = "repeat the runs on the same data, or gather a folder that holds only those of one data set"
_LIMITING_THE_READING = ("train_years", "validation_years", "test_years")
_CHOOSING_SCORED_YEARS = ("data.validation_years", "data.test_years", "data.origins")
_CELL = ["population", "age", "year"]
_ROUNDING = 1e-9  # observed rates that are closer are the same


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
            raise DamagedResult(f"{file} is damaged: {error}") from error
        if metrics.get("format_version", 0) > FORMAT_VERSION:
            raise MortorchError(f"{file} was written by a newer mortorch; upgrade to read it")
        return metrics

    def whole_metrics(self) -> dict[str, Any] | None:
        """The metrics, after a check that no table is cut short. Of an earlier release's, only the last line tells."""
        metrics = self.metrics()
        for name in RANKED_FILES:
            if metrics is None or name not in metrics.get("files", ()):
                continue
            file = self.path / name
            if not file.is_file():
                if name in metrics.get("lines", ()):
                    raise DamagedResult(f"{file} is missing")
                continue
            content = file.read_bytes()
            if not content.endswith(b"\n") or content.count(b"\n") < metrics.get("lines", {}).get(name, 0):
                raise DamagedResult(f"{file} is damaged: it is cut short")
        return metrics

    def presumed_identity(self, metrics: Mapping[str, Any]) -> Identity:
        """For a run that was stored without one, from what it does record. Without its config, it is like no other."""
        file = self.path / "config.yaml"
        if not file.is_file():
            return Identity({"folder": str(self.path)}, {}, {})
        try:
            config: Any = with_released_paths(OmegaConf.to_container(OmegaConf.load(file)))
        except Exception as error:  # the parser's errors have no common class
            raise MortorchError(f"{file} is damaged: {error}") from error
        seed, folder = config.pop("seed", 0), config.pop("output_dir", None)
        # Loggers and callbacks may point into the run's folder.
        others = re.sub(f'"{re.escape(str(folder))}(?=[/"])', '"', json.dumps(config, default=str))
        settings = {"seed": str(seed), "config": others}
        return Identity(settings, {DATA: str(metrics.get("data"))}, dict(metrics.get("own_code", {})))

    def read_table(self, name: str) -> pd.DataFrame:
        file = self.path / f"{name}.csv"
        try:
            return pd.read_csv(file, dtype={"population": str}, keep_default_na=False, na_values=[""])
        except ValueError as error:
            raise DamagedResult(f"{file} is damaged: {error}") from error


def recorded_identity(metrics: Mapping[str, Any]) -> Identity | None:
    """None for a run that an earlier release has stored."""
    return Identity.from_dict(metrics["rests_on"]) if "rests_on" in metrics else None


def identity_record(identity: Identity, tables: Path) -> dict[str, Any]:
    """What metrics.json holds so that a run can be recognised, and the tables in that folder be found whole."""
    return {
        "identity": identity.digest,
        "own_code": identity.code,
        "rests_on": identity.to_dict(),
        "lines": {
            name: (tables / name).read_bytes().count(b"\n") for name in RANKED_FILES if (tables / name).is_file()
        },
    }


@contextmanager
def advice_on_damage() -> Iterator[None]:
    """For those who only read results, and cannot compute them again."""
    try:
        yield
    except DamagedResult as error:
        raise MortorchError(f"{error}; repeat the command that wrote it, or remove its run from the folder") from error


@checked()
def gather(
    folder: str | Path, metric: str = "mdape", by: str | None = None, *, baseline: str | None = None
) -> Comparison:
    """The leaderboard of all scored runs below a folder, such as that of a sweep.

    A row is named after its run's folder and the settings in which the run differs from the others.
    Runs that differ only in their seed share a row. Runs that were scored on different data are refused.

    Args:
        folder: The folder above the runs.
        metric: The score that ranks, such as "mdape", "mse" or "crps". The criteria "aic", "aicc" and "bic" also rank
            runs without scores.
        by: Adds a ranking within each "population", "age", "year", "lead", "age_band" or "origin".
        baseline: The row against which skill is measured.
    """
    check_ranking(metric, by, criteria=True)
    return rank_runs(scored_runs(Path(folder), metric), metric, by, baseline=baseline)


def scored_runs(root: Path, metric: str = "mdape") -> dict[str, StoredRun]:
    """For an information criterion, a fit is enough."""
    with advice_on_damage():
        found = {
            file.parent: StoredRun(file.parent).whole_metrics() or {} for file in committed_files(root, "metrics.json")
        }
    scored = [path for path in found if _has_scores(path, found[path]) or (metric in CRITERIA and "fit" in found[path])]
    stale = _left_over({path: found[path] for path in scored}, found)
    warn_of_left_over(root, stale)
    runs = {str(path.relative_to(root)): StoredRun(path) for path in scored if path not in stale}
    if not runs:
        raise MortorchError(f"{root} holds no finished run with scores")
    unfinished = [path.name for path in root.iterdir() if path.name.isdigit() and not (path / "metrics.json").exists()]
    if unfinished:
        warn(f"these runs did not finish: {listing(sorted(unfinished))}")
    settings = {name: found[run.path].get("overrides", []) for name, run in runs.items()}
    shared = set.intersection(*map(set, settings.values()))
    return {" ".join([name, *(word for word in settings[name] if word not in shared)]): runs[name] for name in runs}


def _has_scores(path: Path, metrics: Mapping[str, Any]) -> bool:
    return (path / "errors.csv").is_file() and "errors.csv" in metrics.get("files", ["errors.csv"])


def _left_over(scored: Mapping[Path, dict[str, Any]], found: Mapping[Path, dict[str, Any]]) -> dict[Path, str]:
    """The entries of comparisons and the jobs of sweeps that do not fit the latest ones, with what has changed."""
    identities = {path: identity for path, metrics in scored.items() if (identity := recorded_identity(metrics))}
    stale: dict[Path, str] = {}
    for folder, comparison in found.items():
        if "entries" in comparison:
            entries = {
                path: identity
                for path, identity in identities.items()
                if path == folder / folder_name(str(scored[path].get("model"))) and not scored[path].get("overrides")
            }
            stale |= _outdated_entries(entries, comparison["entries"])
    return stale | outdated_in_sweeps({path: versions_of(identities[path]) for path in identities if path not in stale})


def _outdated_entries(entries: Mapping[Path, Identity], latest_names: Collection[str]) -> dict[Path, str]:
    def scored_years(path: Path) -> list[str | None]:
        return [entries[path].settings.get(key) for key in _CHOOSING_SCORED_YEARS]

    latest = [path for path in entries if path.name in latest_names]
    earlier = sorted(set(entries) - set(latest), key=lambda path: -(path / "metrics.json").stat().st_mtime_ns)
    stale = {}
    for path in earlier if latest else ():
        if all(entries[path].data.get(DATA) != entries[other].data.get(DATA) for other in latest):
            stale[path] = "the data"
        elif scored_years(path) not in map(scored_years, latest):
            stale[path] = "the scored years"
    return stale | outdated({path: versions_of(entries[path]) for path in (*latest, *earlier) if path not in stale})


def rank_runs(
    runs: Mapping[str, StoredRun],
    metric: str,
    by: str | None,
    *,
    baseline: str | None = None,
    outside: Collection[str] = (),
) -> Comparison:
    """The runs labelled in `outside` must have the common cells of the others, and do not narrow them."""
    metrics = {label: run.metrics() or {} for label, run in runs.items()}
    is_scored = metric not in CRITERIA or all(_has_scores(run.path, metrics[label]) for label, run in runs.items())
    with advice_on_damage():
        errors = {label: run.read_table("errors") for label, run in runs.items() if is_scored}
    recorded = {label: recorded_identity(stored) for label, stored in metrics.items()}
    _refuse_edited_source({label: identity for label, identity in recorded.items() if identity})
    _refuse_other_outcomes(errors, {label: found.data.get(DATA) for label, found in recorded.items() if found})
    identities = {label: recorded[label] or runs[label].presumed_identity(metrics[label]) for label in runs}
    valued = [label for label, run in runs.items() if (run.path / "value_errors.csv").is_file()]
    table = ranked(
        errors,
        {label: stored["fit"] for label, stored in metrics.items()},
        metric,
        by,
        baseline=baseline,
        values={label: runs[label].read_table("value_errors") for label in valued},
        required=required_cells(errors, outside) if errors else None,
        groups=seed_rows({label: identity for label, identity in identities.items() if label not in outside}),
        validated=[label for label, stored in metrics.items() if "validation" in stored],
    )
    mark_unverified(table, {label: identity is None for label, identity in recorded.items()})
    return with_checks(table, {label: stored_failures(stored) for label, stored in metrics.items()})


def _refuse_edited_source(identities: Mapping[str, Identity]) -> None:
    """Runs may choose different data. But those that made the same choice must have found the same."""
    first_with_choice: dict[frozenset[tuple[str, str]], str] = {}
    for label, identity in identities.items():
        if (path := identity.settings.get("data.path", "null")) == "null":
            continue
        choice = frozenset(item for item in identity.settings.items() if _chooses_data(item[0]))
        first = first_with_choice.setdefault(choice, label)
        if identity.data.get(DATA) != identities[first].data.get(DATA):
            raise MortorchError(f"{path} has changed between the runs {first} and {label}; {_RANK_ON_ONE_DATA_SET}")


def _chooses_data(key: str) -> bool:
    """The settings of the split do not, but for those that may limit the years that are read."""
    group, _, name = key.partition(".")
    return group == "data" and (name not in (*TASK_SETTINGS, "folds") or name in _LIMITING_THE_READING)


def _refuse_other_outcomes(errors: Mapping[str, pd.DataFrame], fingerprints: Mapping[str, str | None]) -> None:
    """Runs on different data, such as other countries, compare only if they agree on what was observed."""
    by_data: dict[str, list[pd.DataFrame]] = {}
    for label, cells in errors.items():
        by_data.setdefault(fingerprints.get(label) or label, []).append(cells[[*_CELL, "observed"]].assign(run=label))
    if len(by_data) <= 1:
        return
    known, *others = (pd.concat(tables).drop_duplicates(_CELL) for tables in by_data.values())
    for cells in others:
        both = known.merge(cells, on=_CELL)
        differing = both[~np.isclose(both["observed_x"], both["observed_y"], rtol=_ROUNDING, atol=0)]
        if len(differing):
            cell = differing.iloc[0]
            raise MortorchError(
                f"{cell.run_x} and {cell.run_y} were scored on different data: the observed rate differs in "
                f"{counted(len(differing), 'cell')}, such as {cell.population} at age {cell.age} in {cell.year}; "
                f"{_RANK_ON_ONE_DATA_SET}"
            )
        known = pd.concat([known, cells]).drop_duplicates(_CELL)
