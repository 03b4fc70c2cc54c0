"""Several models on one split, each in a folder of its own, and the table of any set of runs."""

import re
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from hydra import compose
from omegaconf import DictConfig, OmegaConf

from mortorch.cli.folder import RunFolder
from mortorch.cli.messages import noted_warnings, one_line
from mortorch.cli.run import run_model
from mortorch.cli.settings import data_of, plain, split_of
from mortorch.errors import MortorchError, MortorchWarning, check_choice, listing
from mortorch.evaluation.leaderboard import leaderboard
from mortorch.evaluation.metrics import BREAKDOWNS, on_common_cells
from mortorch.report.run_report import comparison_report
from mortorch.report.tables import beside_published, to_text

_RANKINGS = ("bias", "mae", "mse", "rmse", "mape", "mdape", "deviance", "mpiw", "interval_score")


def run_comparison(config: DictConfig, folder: RunFolder, overrides: Sequence[str]) -> None:
    """An entry is a model's name, or overrides such as "model=cnn ensemble.size=5". The command line's come last."""
    entries: Any = OmegaConf.to_container(config.compare) if OmegaConf.is_config(config.compare) else [config.compare]
    if not isinstance(entries, dict):
        entries = {entry: entry if "=" in str(entry).split()[0] else f"model={entry}" for entry in entries}
    if not any(config.data[key] for key in ("test_years", "validation_years", "origins")):
        raise MortorchError("a comparison needs years to score: set data.test_years or data.origins")
    _check_settings(config)
    with warnings.catch_warnings(action="ignore", category=MortorchWarning):  # each entry gives its own
        split_of(config, data_of(config))  # a mistake that all entries share is reported once
    shared = [override for override in overrides if not re.match(r"[+~]*(compare|model|output_dir)\b", override)]
    configs = {
        str(name): compose("config", [*own.split(), *shared, "compare=null", "published=null"])
        for name, own in entries.items()
        if own is not None
    }
    runs, failures = {}, {}
    for name, entry in configs.items():
        part = RunFolder(folder.path / re.sub(r"[^\w=+-]+", "_", name))
        print(f"{name} ...", file=sys.stderr)
        try:
            if not part.finished(entry, reuse=True):
                run_model(entry, part, name)
            runs[name] = part
        except Exception as error:  # one model's failure must not cost the others
            failures[name] = one_line(error) or f"{type(error).__name__}: {error}"
            print(f"warning: {name} failed: {failures[name]}", file=sys.stderr)
    if runs:
        _tabulate(
            config, folder, runs, [f"{name} failed: {cause}" for name, cause in failures.items()], finish=not failures
        )
    if failures:
        kept = f"; the other results are in {folder.path}" if runs else ""
        raise MortorchError(f"{listing(failures)} failed: {next(iter(failures.values()))}{kept}")


def gather_runs(config: DictConfig, folder: RunFolder) -> None:
    """The leaderboard of all scored runs below a folder, such as that of a sweep."""
    _check_settings(config)
    root, runs = Path(str(config.gather)), {}
    for file in sorted(root.rglob("metrics.json")):
        if (file.parent / "errors.csv").is_file():
            runs[str(file.parent.relative_to(root))] = RunFolder(file.parent)
    if not runs:
        raise MortorchError(f"{root} holds no finished run with scores")
    settings = {name: (run.metrics() or {}).get("overrides", []) for name, run in runs.items()}
    shared = set.intersection(*map(set, settings.values()))
    labels = {name: " ".join([name, *(word for word in own if word not in shared)]) for name, own in settings.items()}
    unfinished = [path.name for path in root.iterdir() if path.name.isdigit() and not (path / "metrics.json").exists()]
    notes = [f"these runs did not finish: {listing(sorted(unfinished))}"] if unfinished else []
    for note in notes:
        print(f"warning: {note}", file=sys.stderr)
    _tabulate(config, folder, {labels[name]: run for name, run in runs.items()}, notes, finish=True)


def _check_settings(config: DictConfig) -> None:
    check_choice("metric", config.metric, _RANKINGS)
    check_choice("compare_by", config.compare_by, (None, *BREAKDOWNS))


def _tabulate(
    config: DictConfig, folder: RunFolder, runs: Mapping[str, RunFolder], notes: list[str], finish: bool
) -> None:
    metrics = {name: run.metrics() or {} for name, run in runs.items()}
    errors = {name: run.read_table("errors") for name, run in runs.items()}
    with noted_warnings() as found:
        table = leaderboard(errors, config.metric)
    for column in ("members", "epochs", "seconds", "converged"):
        own = {name: record["fit"][column] for name, record in metrics.items() if column in record["fit"]}
        if own and not (column == "converged" and all(own.values())):
            table[column] = pd.Series(own)
    errors = dict(zip(errors, on_common_cells(list(errors.values())), strict=True))
    if by := config.compare_by:
        labels = next(iter(errors.values()))[by].unique()
        parts = {label: {f"{name}, {label}": own[own[by] == label] for name, own in errors.items()} for label in labels}
        table = pd.concat([table, *(leaderboard(part, config.metric) for part in parts.values())])
    tables = {"leaderboard": beside_published(table, plain(config.published) or {})}
    if valued := {name: run.read_table("valuation") for name, run in runs.items() if "valuation" in metrics[name]}:
        tables["valuations"] = pd.concat(valued, names=["model"]).reset_index(0).reset_index(drop=True)
    simulated = any(record["simulated"] for record in metrics.values())
    print(("Simulated data\n" if simulated else "") + to_text(tables["leaderboard"]))
    folder.clear()
    folder.write_tables(tables)
    notes = [*notes, *found, *(f"{name}: {note}" for name, record in metrics.items() for note in record["warnings"])]
    if config.report:
        folder.write_text("report.html", comparison_report(tables, errors, notes, simulated))
    if finish:
        folder.finish(config, {"models": list(runs), "simulated": simulated, "warnings": notes})
