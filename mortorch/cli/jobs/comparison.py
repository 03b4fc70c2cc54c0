"""Several models on one split, each in a folder of its own, and the table of any set of runs."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from omegaconf import DictConfig

from mortorch.cli.config.entries import entry_configs, outside_entries, replayable
from mortorch.cli.config.idle_settings import idle_in_job, shared_by_experiment, warn_of_idle_in_job
from mortorch.cli.config.settings import baseline_of, data_of, plain, split_of
from mortorch.cli.jobs.interruption import repeating_command
from mortorch.cli.jobs.predictor import trains
from mortorch.cli.jobs.reuse import folder_work
from mortorch.cli.jobs.single_run import run_model
from mortorch.cli.jobs.untrained_entries import is_pretrained_backtest, run_outside, run_pretrained_backtest
from mortorch.cli.messages import announce, noted_warnings, one_line
from mortorch.cli.outputs.folder import RunFolder, provenance_of
from mortorch.data import MortalityData, Reading
from mortorch.errors import MortorchError, MortorchWarning
from mortorch.evaluation.comparison import folder_name
from mortorch.evaluation.gathering import StoredRun, rank_runs, recorded_identity, scored_runs
from mortorch.evaluation.outside import OutsideForecast
from mortorch.evaluation.ranking.criteria import CRITERIA
from mortorch.evaluation.ranking.table import check_baseline, check_ranking
from mortorch.evaluation.ready_made import mark_seen, outside_fingerprint
from mortorch.evaluation.runner import Work, cause_of, refuse_shared_places, resting_on, run_all
from mortorch.forecast.checks.failure import stored_failures, summaries
from mortorch.report.checks import checks_by_model
from mortorch.report.pages.comparison_report import comparison_report
from mortorch.report.provenance import provenance_rows
from mortorch.report.summary import leaderboard_text
from mortorch.report.tables import beside_published, to_latex, to_markdown
from mortorch.training.idle_settings import tolerated


def run_comparison(config: DictConfig, folder: RunFolder, overrides: Sequence[str]) -> None:
    """Runs each entry of `compare` that is not finished yet, and ranks them all."""
    is_scored = any(config.data[key] for key in ("test_years", "validation_years", "origins"))
    if not is_scored and config.metric not in CRITERIA:
        raise MortorchError(
            "a comparison needs years to score: set data.test_years or data.origins, or rank the fits by metric=bic"
        )
    check_ranking(config.metric, config.compare_by, criteria=True)
    baseline = baseline_of(config)
    with warnings.catch_warnings(action="ignore", category=MortorchWarning):  # each entry gives its own
        split = split_of(config, data_of(config))  # a mistake that all entries share is reported once

    def work_for(label: str, entry: DictConfig | OutsideForecast) -> Work[RunFolder]:
        with folder.part(folder_name(label)) as part:
            pass  # it clears up after a killed run, before anything is read
        if isinstance(entry, OutsideForecast):  # it is scored as quickly as it is recognised
            if not is_scored:
                raise MortorchError(f"{label} is a forecast without a fit; it needs data.test_years or data.origins")
            work = folder_work(
                label, config, part, partial(_fill, part, run_outside, config, part, label, entry, split)
            )
            identity = replace(folder.identity, data=folder.identity.data | outside_fingerprint(entry))
            return replace(work, identify=lambda: identity, overwrite=True)
        entry.output_dir = str(part.path)  # for the loggers and callbacks that point to it
        return folder_work(label, entry, part, partial(_fill, part, _run_entry, entry, part, label))

    with noted_warnings() as notes:
        warn_of_idle_in_job(config)
        configs = entry_configs(config, overrides)
        entries: dict[str, DictConfig | OutsideForecast] = {**configs, **outside_entries(config)}
        check_baseline(baseline, entries)
        refuse_shared_places({label: folder.path / folder_name(label) for label in entries})
        # An entry does not repeat the warning of the job, and `compare_by` takes effect in the table.
        with tolerated(shared_by_experiment(configs, split.train)), tolerated([*idle_in_job(config), "compare_by"]):
            works = [work_for(label, entry) for label, entry in entries.items()]
            done = run_all(works, announce, lambda error: one_line(error) or cause_of(error))
    baseline = None if baseline in done.failures else baseline
    _tabulate(config, folder, done.results, notes, baseline, finish=not done.failures, data=split.shown)
    folder.raise_if_any(done.failures)


def _fill(folder: RunFolder, run: Callable[..., None], *arguments: Any) -> None:
    with folder:
        run(*arguments)


def _run_entry(entry: DictConfig, folder: RunFolder, label: str) -> None:
    is_scored_by_origins = entry.data.origins and not (entry.data.test_years or entry.data.validation_years)
    if is_scored_by_origins and not (trains(entry) or is_pretrained_backtest(entry)):
        raise MortorchError("a checkpoint cannot be trained anew for data.origins; set data.test_years to score it")
    (run_pretrained_backtest if is_pretrained_backtest(entry) else run_model)(entry, folder, label)


def gather_runs(config: DictConfig, folder: RunFolder) -> None:
    """The leaderboard of all scored runs below a folder, such as that of a sweep."""
    check_ranking(config.metric, config.compare_by, criteria=True)
    with noted_warnings() as notes:
        warn_of_idle_in_job(config)
        runs = scored_runs(Path(str(config.gather)), config.metric)
    _tabulate(config, folder, runs, notes, baseline_of(config), finish=True)


def _tabulate(
    config: DictConfig,
    folder: RunFolder,
    runs: Mapping[str, StoredRun],
    notes: list[str],
    baseline: str | None,
    finish: bool,
    data: MortalityData | None = None,
) -> None:
    metrics = {name: run.metrics() or {} for name, run in runs.items()}
    folder.identity = resting_on(folder.identity, {name: recorded_identity(metrics[name]) for name in runs})
    with noted_warnings() as found:
        outside = [name for name, record in metrics.items() if record.get("outside")]
        table = rank_runs(runs, config.metric, config.compare_by, baseline=baseline, outside=outside)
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
        unverified = [name for name, record in metrics.items() if "provenance" not in record]
        shown = {
            "data": data,
            "wanted": wanted,
            "command": repeating_command(folder.path),
            "provenance": provenance_rows(provenance_of(config, folder.identity), unverified),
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
        if not config.gather:
            record["entries"] = list(map(folder_name, runs))
        folder.finish(config, record | {"reading": reading and reading.to_dict()}, replayable(config))


def _of_the_runs(runs: Mapping[str, StoredRun], metrics: Mapping[str, Any], folder: RunFolder) -> dict[str, Any]:
    """What the report takes from the runs' own folders. A run without a report is linked by its folder."""

    def holds(name: str, file: str) -> bool:
        return file in metrics[name].get("files", ())

    levels = {record["level"] for record in metrics.values() if "level" in record}
    targets = {name: run.path / "report.html" if holds(name, "report.html") else run.path for name, run in runs.items()}
    return {
        "records": metrics,
        "level": levels.pop() if len(levels) == 1 else None,
        "runs": {name: folder.link_to(target) for name, target in targets.items()},
        "life_expectancies": {
            name: run.read_table("life_expectancy") for name, run in runs.items() if holds(name, "life_expectancy.csv")
        },
    }
