"""A suite from the command: its entries, its training sets for other tools, and its files."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import pandas as pd
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig
from torch import nn

from mortorch._moved import with_released_paths
from mortorch._utils.user_code import user_code_of
from mortorch.cli.config.auto_versions import as_released
from mortorch.cli.config.entries import entry_configs, outside_entries, replayable
from mortorch.cli.config.idle_settings import (
    idle_for_model,
    idle_in_job,
    reading_keys_of_suite,
    shared_by_experiment,
    warn_of_idle_in_job,
)
from mortorch.cli.config.quoting import key_of
from mortorch.cli.config.settings import baseline_of, model_label, options_of, plain
from mortorch.cli.config.user_code import named_code
from mortorch.cli.jobs.interruption import repeating_command
from mortorch.cli.jobs.predictor import model_of
from mortorch.cli.messages import announce, noted_warnings
from mortorch.cli.outputs.folder import RunFolder, provenance_of
from mortorch.data import MortalityData, simulate
from mortorch.data.simulated import simulate_causes
from mortorch.errors import MortorchError
from mortorch.evaluation.comparison import OWN_TASK_SETTINGS
from mortorch.evaluation.gathering import DATA
from mortorch.evaluation.ranking.table import check_ranking
from mortorch.evaluation.runner import resting_on, run_all
from mortorch.evaluation.suites import Suite, training_sets
from mortorch.evaluation.suites.board import OLD_AGE_BOARD, board_of, check_suite_baseline
from mortorch.evaluation.suites.old_ages import OLD_AGES, is_for_old_ages
from mortorch.evaluation.suites.results import SuiteResult, gathered_results, result_file
from mortorch.evaluation.suites.running import Entry, suite_work, with_former_labels
from mortorch.evaluation.suites.runs import OLD_AGE_SCOPE
from mortorch.models.neural.wrappers.panel import wrapper_of
from mortorch.report.pages.comparison_report import comparison_report
from mortorch.report.provenance import provenance_rows
from mortorch.report.suite_summary import suite_text
from mortorch.report.tables import beside_published, to_latex, to_markdown
from mortorch.training.fit import Model
from mortorch.training.fitted import Fitted
from mortorch.training.idle_settings import tolerated, warn_of_idle
from mortorch.training.options import Intervals, Options
from mortorch.training.storage.identity import data_fingerprint

_METRIC_OF_A_RUN = "mdape"  # the default of `metric`, which gives way to that of the suite
_NOT_OF_AN_ENTRY = tuple(
    "suite model= checkpoint= output_dir overwrite report compare launcher metric baseline stored data.path imports "
    "trainer.progress trainer.resume_dir trainer.save_every".split()
)
_OPEN_TITLES = {
    OLD_AGE_BOARD: f"Leaderboard at the ages {OLD_AGE_SCOPE}",
    "protocol": "The protocol's own figures",
}


def run_suite(config: DictConfig, folder: RunFolder, overrides: Sequence[str]) -> None:
    """Runs what is not done yet. The folder may hold the results of other entries too."""
    suite = Suite.of(plain(config.suite))
    check_ranking(config.metric, config.compare_by)
    with noted_warnings() as notes:
        warn_of_idle_in_job(config)
        data = _data_of(config, suite)
        rounds = suite.rounds(data)
        folder.identity = replace(folder.identity, data={DATA: data_fingerprint(data)} | folder.identity.data)
        record: dict[str, Any] = {"simulated": data.grid.simulated, "reading": data.reading and data.reading.to_dict()}
        if config.suite.export:
            folder.write_tables(training_sets(rounds))
            fingerprints = {suite_round.origin: suite_round.fingerprint for suite_round in rounds}
            folder.finish(config, record | {"suite": suite.name, "fingerprints": fingerprints, "warnings": notes})
            print(f"Forecast the rows of cells.csv from train_ORIGIN.csv; then: suite={suite.name} compare=[FILE.csv]")
            return
        configs = entry_configs(config, overrides) if config.compare else {}
        entries = with_former_labels(suite, rounds, _entries(config, configs, suite, overrides), folder.path)
        check_suite_baseline(baseline_of(config), list(entries), suite, config.stored)
        with tolerated(shared_by_experiment(configs, rounds[0].train)):
            kept_in = folder.workspace if config.overwrite else folder.path
            done = run_all(suite_work(suite, rounds, entries, kept_in, config.overwrite), announce)
    results = list(done.results.values())
    record["results"] = [result_file(Path(), result.label, result.origin).as_posix() for result in results]
    _write(config, folder, results, notes, record, finish=not done.failures, data=data)
    folder.raise_if_any(done.failures)


def gather_suites(config: DictConfig, folder: RunFolder) -> None:
    """One leaderboard of all results below a folder. Every job of a sweep has run the baseline, which counts once."""
    with noted_warnings() as notes:
        warn_of_idle_in_job(config)
        results = gathered_results(Path(str(config.gather)))
    labels = [result.label for result in results]
    check_suite_baseline(baseline_of(config), labels, Suite.of(results[0].suite), config.stored)
    _write(config, folder, results, notes, {"simulated": any(result.simulated for result in results)}, finish=True)


def _data_of(config: DictConfig, suite: Suite) -> MortalityData:
    given = {key: plain(config.data[key]) for key in reading_keys_of_suite(config) if config.data.get(key) is not None}
    if config.data.path is not None:
        return suite.read(str(config.data.path), **given)
    if suite.published:
        raise MortorchError(f"suite={suite.name} needs data.path=... with HMD data")
    example = simulate_causes() if suite.kind == "causes" else simulate()
    if suite.kind == "nations" and suite.origins and suite.history:
        # The example is lengthened only for a suite that could not run on it.
        first, last = example.years[0], example.years[-1]
        years = min(first, min(suite.origins) - suite.history + 1), max(last, max(suite.origins) + 1)
        example = example if years == (first, last) else simulate(years=years)
    return example.select(**{key: labels for key, labels in given.items() if labels not in ("all", ["all"])})


def _entries(
    config: DictConfig, compared: Mapping[str, DictConfig], suite: Suite, overrides: Sequence[str]
) -> dict[str, Entry]:
    """A single model is labelled with the settings that take effect, so that the jobs of a sweep can be told apart."""
    idle = idle_in_job(config)
    unnamed = [*idle, *(f"data.{key}" for key in reading_keys_of_suite(config))]
    words = [
        word
        for word in overrides
        if not word.lstrip("+~").startswith(_NOT_OF_AN_ENTRY)
        and not any(f"{key_of(word)}.".startswith(f"{key}.") for key in unnamed)
    ]
    entries = {}
    if config.suite.model:
        model = _imported_model(config.suite.model)
        entries[" ".join([config.suite.model, *words])] = _entry(config, model, words, suite)
    if config.compare:
        level = Options(intervals=Intervals(config.intervals.level))
        entries |= {label: Entry(file, level, overrides=[label]) for label, file in outside_entries(config).items()}
    elif not entries:
        words = [model_label(config), *words]
        entries[" ".join(words)] = _entry(config, model_of(config), words, suite)
        with tolerated(idle):
            warn_of_idle(idle_for_model(config), words[0])
    for label, entry in compared.items():
        entries[label] = _entry(entry, model_of(entry), [*label.split(), *words], suite)
        with tolerated(idle):
            warn_of_idle(idle_for_model(entry) | idle_in_job(entry), label)
    return entries


def _entry(config: DictConfig, model: Any, words: Sequence[str], suite: Suite) -> Entry:
    options = options_of(config, Path())
    trainer = options.trainer.with_arguments(log_dir=None, resume_dir=config.trainer.resume_dir)
    task = {key: value for key in OWN_TASK_SETTINGS if (value := plain(config.data[key]))}
    task |= {"ages": OLD_AGES} if is_for_old_ages(plain(config.data.ages), suite.ages) else {}
    chosen = [word.partition("=")[0].removeprefix("model.") for word in words]
    model = suite.as_published(words[0], model, chosen) if words else model
    words = [str(config.suite.model), *words] if config.suite.model else words
    code = user_code_of(*named_code(config))
    source = (
        config.suite.model
        if words and words[0] == config.suite.model
        else as_released(plain(config.checkpoint or config.model))
    )
    given = [with_released_paths(source), config.two_window, plain(config.intervals.conformal)]
    given += [plain(config.reconcile)] if config.reconcile else []  # so that earlier results keep their recipe
    recipe = json.dumps(given, sort_keys=True) if code or config.checkpoint else ""
    return Entry(model, options.with_arguments(trainer=trainer), task, words, bool(config.fine_tune), code, recipe)


def _imported_model(path: str) -> Any:
    """What an import path names: an nn.Module class, a model, or a class or function that makes one."""
    try:
        found = resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise MortorchError(f"suite.model={path} cannot be imported: {error}") from error
    if isinstance(found, Model | Fitted):
        return found
    if isinstance(found, type) and issubclass(found, nn.Module) and not issubclass(found, Model):
        return wrapper_of(found)
    if not callable(found):
        raise MortorchError(f"suite.model={path} must be a model, an nn.Module class or a function that makes a model")
    return found()


def _write(
    config: DictConfig,
    folder: RunFolder,
    results: Sequence[SuiteResult],
    notes: list[str],
    record: dict[str, Any],
    finish: bool,
    data: MortalityData | None = None,
) -> None:
    suite = Suite.of(results[0].suite)
    parts = {f"{result.label} from {result.origin}": result.recorded_identity for result in results}
    folder.identity = resting_on(folder.identity, parts)
    on_command_line = any(word.startswith("metric=") for word in HydraConfig.get().overrides.task)
    metric = config.metric if on_command_line or config.metric != _METRIC_OF_A_RUN else None
    with noted_warnings() as found:
        board = board_of(results, metric, config.compare_by, baseline=baseline_of(config), stored=config.stored)
    tables = {"leaderboard": beside_published(board, {})} | board.tables
    wanted = [metric or suite.metric]
    if "protocol" in tables:
        tables["protocol"] = _beside_all_published(tables["protocol"], suite)
    at_old_ages = dict.fromkeys(result.label for result in results if result.ages and result.label not in board.errors)
    print(("Simulated data\n" if record["simulated"] else "") + suite_text(tables, wanted[0], bool(at_old_ages)))
    folder.write_tables(tables)
    for name in filter(tables.__contains__, ("leaderboard", OLD_AGE_BOARD, "protocol")):
        folder.write_text(f"{name}.md", to_markdown(tables[name]))
        folder.write_text(f"{name}.tex", to_latex(tables[name]))
    notes = [
        *notes,
        *found,
        *(f"{result.label} from {result.origin}: {note}" for result in results for note in result.notes),
    ]
    if config.report:
        more = {title: tables[name] for name, title in _OPEN_TITLES.items() if name in tables}
        page = comparison_report(
            tables,
            board.errors,
            notes,
            record["simulated"],
            groups=board.groups,
            more=more,
            suite=suite.name,
            data=data,
            level=config.intervals.level,
            command=repeating_command(folder.path),
            provenance=provenance_rows(
                provenance_of(config, folder.identity), [label for label, part in parts.items() if part is None]
            ),
        )
        folder.write_text("report.html", page)
    if finish:
        described = {"suite": suite.name, "fingerprints": board.fingerprints, "models": [*board.errors, *at_old_ages]}
        described["overrides"] = list(HydraConfig.get().overrides.task)
        folder.finish(config, record | described | {"warnings": notes}, replayable(config))


def _beside_all_published(ours: pd.DataFrame, suite: Suite) -> pd.DataFrame:
    """Published rows stand below ours, and at the end where we have not run the model."""
    table = beside_published(ours.set_index("model"), suite.published)
    rest = [
        {"model": name, "source": "published", **figures}
        for name, figures in suite.published.items()
        if name not in set(ours["model"])
    ]
    return pd.concat([table, pd.DataFrame(rest)], ignore_index=True) if rest else table
