"""The work of a suite: each entry on each round."""

import json
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from mortorch._utils.catalog import named
from mortorch._utils.description import digest_of
from mortorch.dynamics import RandomWalk
from mortorch.errors import MortorchError, MortorchWarning, listing
from mortorch.evaluation.comparison import folder_name
from mortorch.evaluation.outside import OutsideForecast
from mortorch.evaluation.ready_made import outside_fingerprint
from mortorch.evaluation.runner import DamagedResult, Kept, Work
from mortorch.evaluation.scores.metrics import cell_errors
from mortorch.evaluation.scores.outcomes import outcomes_of
from mortorch.evaluation.scores.values import values_of
from mortorch.evaluation.splitting import Task
from mortorch.evaluation.suites.results import SuiteResult, columns_of, read_result, result_file
from mortorch.evaluation.suites.suite import Round, Suite
from mortorch.evaluation.trial import fit_on
from mortorch.forecast import Forecast
from mortorch.forecast.checks import unchecked
from mortorch.training.fitted import Fitted
from mortorch.training.options import DefaultFolder, Options
from mortorch.training.storage import checkpoint
from mortorch.training.storage.identity import Identity, data_fingerprint, identity_of_fit

BASELINE = "trend"
ROUND_DATA = ("training data", "test data")  # the inputs of an identity that differ by origin
_SETTINGS_OF_A_ROUND = ("ages", "first_year", "horizon", "history", "countries", "open_age", "zeros", "most")
_SHOWN_OF_A_FIT = ("members", "epochs", "converged")


@dataclass(frozen=True)
class Entry:
    """A model, a fitted model or an outside forecast. `task` may narrow its training years, as in `Task`.

    With "ages" in `task`, the entry is trained and scored on those ages alone.
    `code` is the user's code that has made the model, and that the model itself may not show. A `recipe`
    says how that code or a checkpoint gives the model. It is then the setting, and the model counts as an input.
    """

    model: Any
    options: Options = field(default_factory=Options)
    task: Mapping[str, Any] = field(default_factory=dict)
    overrides: Sequence[str] = ()
    fine_tune: bool = False
    code: Mapping[str, str] = field(default_factory=dict)
    recipe: str = ""

    def identity_in(self, suite: Suite) -> Identity:
        """Without the data of a round."""
        settings = {f"suite.{name}": json.dumps(getattr(suite, name)) for name in _SETTINGS_OF_A_ROUND}
        if isinstance(self.model, OutsideForecast):
            described = {"model": self.model.name, "intervals.level": str(self.options.intervals.level)}
            return Identity(settings | described, outside_fingerprint(self.model))
        fit = identity_of_fit(self.model, None, self.options)
        settings |= {name: text for name, text in fit.settings.items() if name != "mortorch"}  # an upgrade keeps them
        settings |= {f"data.{name}": json.dumps(value, default=list) for name, value in self.task.items()}
        settings |= {"fine_tune": "true"} if self.fine_tune else {}
        data = dict(fit.data)
        if self.recipe:
            settings["model"], data["model"] = self.recipe, digest_of(fit.settings["model"])
        return Identity(settings, data, {**self.code, **fit.code})

    def released_hash(self) -> str:
        """By which the results of earlier releases are recognised, since they have no identity."""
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


@dataclass(frozen=True)
class _ResultFile:
    folder: Path
    suite: Suite
    suite_round: Round
    label: str
    entry: Entry

    @property
    def path(self) -> Path:
        return result_file(self.folder, self.label, self.suite_round.origin)

    def read(self) -> Kept[SuiteResult] | None:
        """The result takes today's names, and those settings of the suite that do not concern its round."""
        if not self.path.exists():
            return None
        stored = read_result(self.path)
        result = replace(stored, label=self.label, suite=asdict(self.suite), overrides=list(self.entry.overrides))
        if stored.recorded_identity:
            return Kept(result, stored.recorded_identity)
        if not stored.identity:
            return None
        before = Suite.of(stored.suite)
        has_other_settings = stored.identity != self.entry.released_hash() or any(
            json.dumps(getattr(before, name)) != json.dumps(getattr(self.suite, name)) for name in _SETTINGS_OF_A_ROUND
        )
        return Kept(result, None, has_other_settings, self.suite_round.changes_from(stored.data))

    def write(self, result: SuiteResult, identity: Identity) -> None:
        checkpoint.write(self.path, result)


def with_former_labels(
    suite: Suite, rounds: Sequence[Round], entries: Mapping[str, Entry], folder: Path
) -> dict[str, Entry]:
    """An entry for version 1 of `auto` takes the label without the version, if the folder has its results there."""

    def holds(label: str, entry: Entry) -> bool:
        with suppress(DamagedResult):
            files = (_ResultFile(folder, suite, suite_round, label, entry) for suite_round in rounds)
            if kept := next(filter(None, map(_ResultFile.read, files)), None):
                return not kept.is_of_other_settings(entry.identity_in(suite))
        return False

    relabelled = {}
    for label, entry in entries.items():
        former = " ".join(word for word in label.split(" ") if word != "model.version=1")
        is_former = former and former not in entries and not holds(label, entry) and holds(former, entry)
        relabelled[former if is_former else label] = entry
    return relabelled


def suite_work(
    suite: Suite,
    rounds: Sequence[Round],
    entries: Mapping[str, Entry],
    folder: Path | None = None,
    overwrite: bool = False,
) -> list[Work[SuiteResult]]:
    """For the entries and the baseline. With a `folder`, results and training states are kept there."""
    suite = replace(suite, origins=[part.origin for part in rounds])  # the data may have decided them
    baseline = {} if BASELINE in entries else {BASELINE: Entry(named("model", BASELINE), overrides=[BASELINE])}
    inputs = [dict(zip(ROUND_DATA, map(data_fingerprint, (part.train, part.test)), strict=True)) for part in rounds]
    everyone = {**entries, **baseline}
    # Each is identified once, before a fit can change the state of its callbacks.
    identifiers = {label: cache(partial(entry.identity_in, suite)) for label, entry in everyone.items()}
    return [
        Work(
            f"{label} from {suite_round.origin}",
            partial(_identity, identifiers[label], data),
            partial(_result, suite, suite_round, label, entry, folder),
            _ResultFile(folder, suite, suite_round, label, entry) if folder else None,
            overwrite or isinstance(entry.model, OutsideForecast),  # which is scored as quickly as it is recognised
        )
        for label, entry in everyone.items()
        for suite_round, data in zip(rounds, inputs, strict=True)
    ]


def _identity(of_entry: Callable[[], Identity], round_data: dict[str, str]) -> Identity:
    identity = of_entry()
    return replace(identity, data=identity.data | round_data)


def _result(
    suite: Suite, suite_round: Round, label: str, entry: Entry, folder: Path | None, identity: Identity
) -> SuiteResult:
    fingerprint, ages = suite_round.fingerprint, entry.task.get("ages")
    if ages:
        train, test = (part.select(ages=ages) for part in (suite_round.train, suite_round.test))
        suite_round = suite_round._replace(train=train, test=test)
    with warnings.catch_warnings(record=True, action="always", category=MortorchWarning) as caught, unchecked():
        summary: dict[str, Any] = {}
        forecast = None
        if isinstance(entry.model, OutsideForecast):
            if suite.origins and len(suite.origins) > 1 and not entry.model.origins:
                raise MortorchError(f"{entry.model.name} needs a column origin, with {listing(suite.origins)}")
            cells = entry.model.errors(suite_round.test, suite_round.origin, entry.options.intervals.level)
        else:
            forecast, summary = _forecast(suite_round, entry, _options_for(entry, label, suite_round.origin, folder))
            cells = cell_errors(forecast, suite_round.test)
        values = values_of(cells, suite_round.test.grid)
        outcomes = outcomes_of(cells, suite_round.test, suite_round.train, forecast)
    notes = list(dict.fromkeys(str(note.message) for note in caught if issubclass(note.category, MortorchWarning)))
    described = (
        label,
        asdict(suite),
        suite_round.origin,
        fingerprint,
        identity.digest,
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
        identity.to_dict(),
        ages=ages and list(ages),
        outcome_columns={name: columns_of(table) for name, table in outcomes.items()},
    )


def _options_for(entry: Entry, label: str, origin: int, folder: Path | None) -> Options:
    """States are named by their content, so all entries and origins can share a folder for them."""
    trainer = entry.options.trainer
    if folder is not None:
        logs = DefaultFolder(folder / folder_name(label) / "tensorboard" / str(origin))
        trainer = replace(trainer, log_dir=logs, resume_dir=trainer.resume_dir or DefaultFolder(folder / "resume"))
    return replace(entry.options, trainer=trainer)


def _forecast(suite_round: Round, entry: Entry, options: Options) -> tuple[Forecast, dict[str, Any]]:
    started, fitted = time.perf_counter(), entry.model
    summary: dict[str, Any] = {}
    years = {name: value for name, value in entry.task.items() if name != "ages"}
    split = Task(**years, keep_ages=True).split(suite_round.train)
    if entry.fine_tune or not isinstance(fitted, Fitted):
        if not isinstance(options.validation, int | None):
            raise MortorchError("a suite has several training sets; give validation as a number of years")
        fitted = fit_on(split, entry.model, options)
        summary = {"seconds": fitted.summary.get("seconds", time.perf_counter() - started)}
    summary |= {name: fitted.summary[name] for name in _SHOWN_OF_A_FIT if name in fitted.summary}
    summary["saw_test_years"] = fitted.last_training_year > suite_round.origin
    summary["pretrained"] = isinstance(entry.model, Fitted) or fitted.is_pretrained
    steps = suite_round.origin + suite_round.horizon - split.origin.years[-1]
    return fitted.forecast(steps, split.origin, options.intervals, options.seed), summary
