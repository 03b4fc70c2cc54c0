"""Several models on one split, each in a folder of its own, and the table of any set of runs."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from omegaconf import DictConfig

from mortorch.cli.config.entries import entry_configs, outside_entries, replayable
from mortorch.cli.config.idle_settings import idle_in_job, shared_by_experiment, warn_of_idle_in_job
from mortorch.cli.config.settings import data_of, plain, split_of
from mortorch.cli.jobs.interruption import repeating_command
from mortorch.cli.jobs.predictor import trains
from mortorch.cli.jobs.reuse import finished
from mortorch.cli.jobs.single_run import run_model
from mortorch.cli.jobs.untrained_entries import is_pretrained_backtest, run_outside, run_pretrained_backtest
from mortorch.cli.messages import noted_warnings, one_line
from mortorch.cli.outputs.folder import RunFolder
from mortorch.data import MortalityData, Reading
from mortorch.errors import MortorchError, MortorchWarning
from mortorch.evaluation.comparison import folder_name
from mortorch.evaluation.gathering import StoredRun, rank_runs, scored_runs
from mortorch.evaluation.outside import OutsideForecast
from mortorch.evaluation.ranking.table import cause_of, check_ranking, run_each
from mortorch.evaluation.ready_made import mark_seen
from mortorch.forecast.checks.failure import stored_failures, summaries
from mortorch.report.checks import checks_by_model
from mortorch.report.pages.comparison_report import comparison_report
from mortorch.report.summary import leaderboard_text
from mortorch.report.tables import beside_published, to_latex, to_markdown
from mortorch.training.idle_settings import tolerated


def run_comparison(config: DictConfig, folder: RunFolder, overrides: Sequence[str]) -> None:
    """Runs each entry of `compare` that is not finished yet, and ranks them all."""
    if not any(config.data[key] for key in ("test_years", "validation_years", "origins")):
        raise MortorchError("a comparison needs years to score: set data.test_years or data.origins")
    check_ranking(config.metric, config.compare_by)
    with warnings.catch_warnings(action="ignore", category=MortorchWarning):  # each entry gives its own
        split = split_of(config, data_of(config))  # a mistake that all entries share is reported once

    def run_entry(label: str, entry: DictConfig | OutsideForecast) -> RunFolder:
        with folder.part(folder_name(label)) as part:
            return fill(part, label, entry)

    def fill(part: RunFolder, label: str, entry: DictConfig | OutsideForecast) -> RunFolder:
        print(f"{label} ...", file=sys.stderr)
        if isinstance(entry, OutsideForecast):
            run_outside(config, part, label, entry, split)  # every time, since the file may have changed
            return part
        entry.output_dir = str(part.path)  # for the loggers and callbacks that point to it
        is_scored_by_origins = not (entry.data.test_years or entry.data.validation_years)
        if is_scored_by_origins and not (trains(entry) or is_pretrained_backtest(entry)):
            raise MortorchError("a checkpoint cannot be trained anew for data.origins; set data.test_years to score it")
        if not finished(part, entry, reuse=True):
            (run_pretrained_backtest if is_pretrained_backtest(entry) else run_model)(entry, part, label)
        return part

    with noted_warnings() as notes:
        warn_of_idle_in_job(config)
        configs = entry_configs(config, overrides)
        entries: dict[str, DictConfig | OutsideForecast] = {**configs, **outside_entries(config)}
        # An entry does not repeat the warning of the job, and `compare_by` takes effect in the table.
        with tolerated(shared_by_experiment(configs, split.train)), tolerated([*idle_in_job(config), "compare_by"]):
            runs, failures = run_each(entries, run_entry, lambda error: one_line(error) or cause_of(error))
    _tabulate(config, folder, runs, notes, finish=not failures, data=split.shown)
    folder.raise_if_any(failures)


def gather_runs(config: DictConfig, folder: RunFolder) -> None:
    """The leaderboard of all scored runs below a folder, such as that of a sweep."""
    check_ranking(config.metric, config.compare_by)
    with noted_warnings() as notes:
        warn_of_idle_in_job(config)
        runs = scored_runs(Path(str(config.gather)))
    _tabulate(config, folder, runs, notes, finish=True)


def _tabulate(
    config: DictConfig,
    folder: RunFolder,
    runs: Mapping[str, StoredRun],
    notes: list[str],
    finish: bool,
    data: MortalityData | None = None,
) -> None:
    metrics = {name: run.metrics() or {} for name, run in runs.items()}
    with noted_warnings() as found:
        outside = [name for name, record in metrics.items() if record.get("outside")]
        table = rank_runs(runs, config.metric, config.compare_by, outside=outside)
    mark_seen(table, {name: record["saw_test_years"] for name, record in metrics.items() if "saw_test_years" in record})
    checks = {name: stored_failures(record) for name, record in metrics.items()}
    published = plain(config.published) or {}
    tables = {"leaderboard": beside_published(table, published)}
    if any(checks.values()):
        tables["checks"] = checks_by_model(checks)
    if valued := {name: run.read_table("valuation") for name, run in runs.items() if "valuation" in metrics[name]}:
        tables["valuations"] = pd.concat(valued, names=["model"]).reset_index(0).reset_index(drop=True)
        terms = dict.fromkeys(metrics[name]["valuation"].get("terms", "") for name in valued)
        tables["valuations"].attrs["terms"] = " ".join(terms)
    simulated = any(record["simulated"] for record in metrics.values())
    wanted = {config.metric, *(score for figures in published.values() for score in figures)}
    print(("Simulated data\n" if simulated else "") + leaderboard_text(tables["leaderboard"], wanted))
    folder.write_tables(tables)
    folder.write_text("leaderboard.md", to_markdown(tables["leaderboard"]))
    folder.write_text("leaderboard.tex", to_latex(tables["leaderboard"]))
    notes = [*notes, *found, *(f"{name}: {note}" for name, record in metrics.items() for note in record["warnings"])]
    readings = [Reading.from_dict(record["reading"]) for record in metrics.values() if record.get("reading")]
    reading = Reading.joined(readings) if readings else None
    if config.report:
        shown = {
            "data": data,
            "wanted": wanted,
            "command": repeating_command(folder.path),
            **_of_the_runs(runs, metrics, folder),
        }
        tabulated = {f"{name}: {note}" for name, failures in checks.items() for note in summaries(failures or ())}
        other_notes = [note for note in notes if note not in tabulated]
        page = comparison_report(tables, table.errors, other_notes, simulated, reading, table.groups, **shown)
        folder.write_text("report.html", page)
    if finish:
        failed = [
            {"model": name, **failure} for name, record in metrics.items() for failure in record.get("checks", ())
        ]
        record = {"models": list(runs), "simulated": simulated, "checks": failed, "warnings": notes}
        folder.finish(config, record | {"reading": reading and reading.to_dict()}, replayable(config))


def _of_the_runs(runs: Mapping[str, StoredRun], metrics: Mapping[str, Any], folder: RunFolder) -> dict[str, Any]:
    """What the report takes from the runs' own folders. A run without a report is linked by its folder."""

    def holds(name: str, file: str) -> bool:
        return file in metrics[name].get("files", ())

    levels = {record["level"] for record in metrics.values() if "level" in record}
    targets = {name: run.path / "report.html" if holds(name, "report.html") else run.path for name, run in runs.items()}
    return {
        "level": levels.pop() if len(levels) == 1 else None,
        "runs": {name: folder.link_to(target) for name, target in targets.items()},
        "life_expectancies": {
            name: run.read_table("life_expectancy") for name, run in runs.items() if holds(name, "life_expectancy.csv")
        },
    }
