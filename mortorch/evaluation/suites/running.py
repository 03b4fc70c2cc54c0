"""Runs entries on every round of a suite, and takes up what is already done."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from mortorch._utils.catalog import named
from mortorch.dynamics import RandomWalk
from mortorch.errors import MortorchError, MortorchWarning, listing, warn
from mortorch.evaluation.comparison import folder_name
from mortorch.evaluation.outside import OutsideForecast
from mortorch.evaluation.ranking.table import cause_of
from mortorch.evaluation.scores.metrics import cell_errors
from mortorch.evaluation.scores.values import values_of
from mortorch.evaluation.splitting import Task
from mortorch.evaluation.suites.results import SuiteResult, columns_of, read_result, result_file
from mortorch.evaluation.suites.suite import Round, Suite
from mortorch.evaluation.trial import fit_on
from mortorch.forecast.checks import unchecked
from mortorch.training.fitted import Fitted
from mortorch.training.options import DefaultFolder, Options
from mortorch.training.storage import checkpoint

BASELINE = "trend"
_SHOWN_OF_A_FIT = ("members", "epochs", "converged")


@dataclass(frozen=True)
class Entry:
    """A model, a fitted model or an outside forecast. `task` may narrow its training years, as in `Task`."""

    model: Any
    options: Options = field(default_factory=Options)
    task: Mapping[str, Any] = field(default_factory=dict)
    overrides: Sequence[str] = ()
    fine_tune: bool = False

    @property
    def identity(self) -> str:
        trainer = replace(self.options.trainer.detached(), progress=True, save_every=0.0, callbacks=())
        dynamics = None if self.options.dynamics == RandomWalk() else self.options.dynamics  # the command's default
        callbacks = [type(callback).__qualname__ for callback in self.options.trainer.callbacks]
        described = [
            self.model,
            replace(self.options, trainer=trainer, dynamics=dynamics),
            dict(self.task),
            callbacks,
            self.fine_tune,
        ]
        try:
            return checkpoint.fingerprint(described)[:16]
        except MortorchError:  # such a model cannot be recognised again
            return ""


def run_entries(
    suite: Suite,
    rounds: Sequence[Round],
    entries: Mapping[str, Entry],
    folder: Path | None = None,
    overwrite: bool = False,
    announce: Callable[[str], None] = lambda step: None,
) -> tuple[list[SuiteResult], dict[str, str]]:
    """The results of the entries and of the baseline, and why an entry failed at an origin.

    With a `folder`, results and training states are kept there.
    """
    results, failures = [], {}
    baseline = {} if BASELINE in entries else {BASELINE: Entry(named("model", BASELINE), overrides=[BASELINE])}
    for label, entry in {**entries, **baseline}.items():
        outside = isinstance(entry.model, OutsideForecast)
        identity = "" if outside else entry.identity
        for suite_round in rounds:
            file = folder and result_file(folder, label, suite_round.origin)
            if file and file.exists() and identity and not overwrite:
                results.append(_reused(file, identity, suite_round))
                continue
            announce(f"{label} from {suite_round.origin}")
            try:
                result = _result(suite, suite_round, label, entry, identity, folder)
            except Exception as error:  # one failure must not cost the other results
                failures[f"{label} from {suite_round.origin}"] = cause_of(error)
                warn(f"{label} from {suite_round.origin} failed: {cause_of(error)}")
                continue
            if file:
                checkpoint.write(file, result)
            results.append(result)
    if not results:
        raise MortorchError(f"{listing(failures)} failed: {next(iter(failures.values()))}")
    return results, failures


def _reused(file: Path, identity: str, suite_round: Round) -> SuiteResult:
    result = read_result(file)
    if (result.identity, result.data) != (identity, suite_round.fingerprint):
        what = "other data" if result.identity == identity else "other settings"
        raise MortorchError(f"{file} holds a result for {what}; choose another output_dir or add overwrite=true")
    return result


def _result(
    suite: Suite, suite_round: Round, label: str, entry: Entry, identity: str, folder: Path | None
) -> SuiteResult:
    with warnings.catch_warnings(record=True, action="always", category=MortorchWarning) as caught, unchecked():
        summary: dict[str, Any] = {}
        if isinstance(entry.model, OutsideForecast):
            if len(suite.origins) > 1 and not entry.model.origins:
                raise MortorchError(f"{entry.model.name} needs a column origin, with {listing(suite.origins)}")
            cells = entry.model.errors(suite_round.test, suite_round.origin, entry.options.intervals.level)
        else:
            cells, summary = _fitted_and_scored(
                suite_round, entry, _options_for(entry, label, suite_round.origin, folder)
            )
        values = values_of(cells, suite_round.test.grid)
    notes = list(dict.fromkeys(str(note.message) for note in caught if issubclass(note.category, MortorchWarning)))
    described = (
        label,
        asdict(suite),
        suite_round.origin,
        suite_round.fingerprint,
        identity,
        list(entry.overrides),
        summary,
        notes,
    )
    return SuiteResult(
        *described,
        int(suite_round.test.mask.sum()),
        columns_of(cells),
        columns_of(values),
        suite_round.train.grid.simulated,
    )


def _options_for(entry: Entry, label: str, origin: int, folder: Path | None) -> Options:
    """States are named by their content, so all entries and origins can share a folder for them."""
    trainer = entry.options.trainer
    if folder is not None:
        logs = DefaultFolder(folder / folder_name(label) / "tensorboard" / str(origin))
        trainer = replace(trainer, log_dir=logs, resume_dir=trainer.resume_dir or DefaultFolder(folder / "resume"))
    return replace(entry.options, trainer=trainer)


def _fitted_and_scored(suite_round: Round, entry: Entry, options: Options) -> tuple[pd.DataFrame, dict[str, Any]]:
    started, fitted = time.perf_counter(), entry.model
    summary: dict[str, Any] = {}
    split = Task(**entry.task, keep_ages=True).split(suite_round.train)
    if entry.fine_tune or not isinstance(fitted, Fitted):
        if not isinstance(options.validation, int | None):
            raise MortorchError("a suite has several training sets; give validation as a number of years")
        fitted = fit_on(split, entry.model, options)
        summary = {"seconds": fitted.summary.get("seconds", time.perf_counter() - started)}
    summary |= {name: fitted.summary[name] for name in _SHOWN_OF_A_FIT if name in fitted.summary}
    summary["saw_test_years"] = fitted.last_training_year > suite_round.origin
    steps = suite_round.origin + suite_round.horizon - split.origin.years[-1]
    forecast = fitted.forecast(steps, split.origin, options.intervals, options.seed)
    return cell_errors(forecast, suite_round.test), summary
