"""Tries every setting on a model: either the result changes, or one warning names the setting, and never both."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.modules.module import register_module_forward_pre_hook

from mortorch.data import MortalityData
from mortorch.errors import MortorchWarning, listing
from mortorch.evaluation.conformance.subject import (
    TEST_PERIODS,
    Outcome,
    Subject,
    differences,
    outcome_of,
    require,
)
from mortorch.training.idle_settings import declares_all_settings, idle_settings
from mortorch.training.options import Options

_ROUNDING = 1e-10  # the same fit under other constraints differs by less, which is no effect

Values = Mapping[str, Any]
"""Values by the name of their setting. "data" stands for other training data."""


@dataclass(frozen=True)
class _PerFit:
    """A value that is made for each fit, from the subject and an empty folder."""

    make: Callable[[Subject, Path], Any]


@dataclass(frozen=True)
class Trial:
    """One way to try a setting.

    Args:
        values: Values other than the default. One of them may be a model's own, so one that has an effect is enough.
        beside: Other settings, without which no effect could be seen.
        enabled_by: Other settings that a model may need for this one. If it does, it is tried without and with them.
        unseen: Why a model that uses the value shows no effect here. Then only the other models are tried.
    """

    values: Sequence[Any]
    beside: Values = field(default_factory=dict)
    enabled_by: Values = field(default_factory=dict)
    unseen: str = ""


def _uneven_weights(subject: Subject, _: Path) -> Tensor:
    deaths = subject.data.deaths
    return 1 + torch.arange(deaths.numel(), device=deaths.device).view(deaths.shape).to(deaths) % 11


def _test_years(subject: Subject, _: Path) -> MortalityData:
    return subject.whole.select(years=(subject.whole.years[-TEST_PERIODS], subject.whole.years[-1]))


def _with_few_deaths(subject: Subject, _: Path) -> MortalityData:
    data = subject.data
    if not data.has_exposure:
        return data
    share = 3 / data.deaths[0][data.deaths[0] > 0].min()
    return replace(data, deaths=data.deaths * share, exposure=data.exposure * share)


def _with_a_gap(subject: Subject, _: Path) -> MortalityData:
    hidden = torch.zeros_like(subject.data.mask)
    hidden[:, 1::3, 1:-1:3] = True
    return subject.data.masked(hidden)


def _logger(_: Subject, folder: Path) -> Any:
    from lightning.pytorch.loggers import CSVLogger  # Lightning is slow to import

    return CSVLogger(folder / "logger")


def _witness(_: Subject, folder: Path) -> Any:
    """A callback that writes a line for each epoch, and one for each file to resume from that it finds then."""
    from lightning.pytorch.callbacks import LambdaCallback  # Lightning is slow to import

    def note(*_: object) -> None:
        with (folder / "epochs.csv").open("a") as file:
            file.write("\n" * (1 + len(_files_in(folder / "resume"))))

    return [LambdaCallback(on_train_epoch_start=note)]


def _step_log(*_: object) -> Any:
    from lightning.pytorch.callbacks import LambdaCallback  # Lightning is slow to import

    return [LambdaCallback(on_train_batch_end=lambda _, module, *__: module.log("probe", 0.0, batch_size=1))]


_LOGGER, _WITNESS, _STEP_LOG = _PerFit(_logger), _PerFit(_witness), _PerFit(_step_log)
_RESUME_DIR = _PerFit(lambda _, folder: str(folder / "resume"))
_ADAM = {"trainer.optimizer": "adam"}
_BOOTSTRAP = {"intervals.bootstrap": "semiparametric", "intervals.replicates": 3}
_WITHOUT_DRIFT = {"dynamics": "rw", "deviation_dynamics": "rw", "cohort_dynamics": "rw"}
_ONE_EPOCH, _TWO_EPOCHS = {"trainer.max_epochs": 1}, {"trainer.max_epochs": 2}
_QUICKEST = _ONE_EPOCH | {"intervals.noise": False}  # the noise network would take most of the time
_GAP = {"data": _PerFit(_with_a_gap)}
_RISING_LOSS = {
    "trainer.optimizer": partial(torch.optim.Adam, maximize=True),
    "trainer.learning_rate": 0.003,
    "trainer.schedule": "constant",
    "trainer.max_epochs": 3,
    "trainer.callbacks": _WITNESS,
}
_OWN_CHOICE, _HARDWARE = "it may be the model's own choice", "it needs other hardware or processes"

TRIALS: dict[str, list[Trial]] = {
    "loss": [Trial(["wmse", "mse"]), Trial(["mae"], unseen=_OWN_CHOICE)],
    "dynamics": [Trial(["rw"])],
    "deviation_dynamics": [Trial(["rw"])],
    "cohort_dynamics": [Trial(["rw"])],
    "jump_off": [Trial(["observed"])],
    "weights": [Trial([_PerFit(_uneven_weights)])],
    "shrink": [Trial([_PerFit(lambda subject, _: subject.data.populations[:1])], {"data": _PerFit(_with_few_deaths)})],
    "seed": [Trial([1, 2])],
    "validation": [Trial([TEST_PERIODS], enabled_by=_ADAM), Trial([_PerFit(_test_years)])],
    "constraints.period": [Trial(["first"])],
    "constraints.age": [Trial(["norm"])],
    "intervals.level": [Trial([0.8, 0.9])],
    "intervals.process": [Trial([False])],
    "intervals.drift": [Trial([False]), Trial([False], _WITHOUT_DRIFT)],
    "intervals.poisson": [Trial([True], enabled_by={"intervals.noise": False})],
    "intervals.bootstrap": [Trial(["semiparametric"], {"intervals.replicates": 3})],
    "intervals.parameters": [Trial([False], enabled_by=_BOOTSTRAP)],
    "intervals.replicates": [Trial([4], enabled_by=_BOOTSTRAP)],
    "intervals.paths": [Trial([30, 50])],
    "intervals.noise": [Trial([False])],
    "intervals.out_of_bag": [Trial([True], enabled_by={"ensemble.bootstrap": True})],
    "ensemble.size": [Trial([3, 4])],
    "ensemble.bootstrap": [Trial([False, True])],
    "ensemble.chunk": [Trial([1], unseen="it changes speed and memory only")],
    "ensemble.first_member": [Trial([5])],
    "trainer.optimizer": [Trial(["rmsprop"]), Trial(["newton"], unseen=_OWN_CHOICE)],
    # A fit may be at its optimum after one epoch, so the epochs are counted too.
    "trainer.max_epochs": [Trial([2], {"trainer.callbacks": _WITNESS}, _ADAM)],
    "trainer.max_iterations": [Trial([1], enabled_by=_GAP)],
    "trainer.batch_size": [Trial([48, 24, 4])],
    "trainer.learning_rate": [Trial([0.0007], enabled_by=_ADAM)],
    "trainer.schedule": [Trial(["one_cycle", "constant"], enabled_by=_ADAM)],
    "trainer.schedule_interval": [
        Trial(["epoch", "step"], {"trainer.batch_size": 16}, _ADAM | {"trainer.schedule": "cosine"})
    ],
    "trainer.early_stopping": [Trial([1], _RISING_LOSS)],
    "trainer.tolerance": [Trial([1e6], enabled_by=_GAP)],
    "trainer.weight_decay": [Trial([0.5], enabled_by=_ADAM), Trial([0.5], _ADAM | {"trainer.optimizer": "rprop"})],
    "trainer.gradient_clip_val": [Trial([1e-7], enabled_by=_ADAM)],
    "trainer.gradient_clip_algorithm": [Trial(["value"], enabled_by=_ADAM | {"trainer.gradient_clip_val": 1e-7})],
    "trainer.validation_share": [Trial([0.3])],
    "trainer.precision": [Trial(["bf16-mixed"])],
    "trainer.accelerator": [Trial(["meta"], unseen=_HARDWARE)],
    "trainer.devices": [Trial([2], unseen=_HARDWARE)],
    "trainer.num_nodes": [Trial([2], unseen=_HARDWARE)],
    "trainer.deterministic": [Trial([True], unseen=_HARDWARE)],
    "trainer.progress": [Trial([False], unseen="only a long fit shows a bar")],
    "trainer.log_dir": [Trial([_PerFit(lambda _, folder: str(folder / "logs"))])],
    "trainer.logger": [Trial([_LOGGER])],
    "trainer.log_every_n_steps": [Trial([1], enabled_by={"trainer.logger": _LOGGER, "trainer.callbacks": _STEP_LOG})],
    "trainer.callbacks": [Trial([_WITNESS])],
    "trainer.resume_dir": [
        Trial([_RESUME_DIR], _TWO_EPOCHS | {"trainer.callbacks": _WITNESS, "trainer.save_every": 0})
    ],
    "trainer.save_every": [Trial([0], _TWO_EPOCHS, {"trainer.callbacks": _WITNESS, "trainer.resume_dir": _RESUME_DIR})],
}


class Finding(NamedTuple):
    """What one trial of a setting showed. `fault` is empty if all is well."""

    setting: str
    kind: str  # "effect", "warning" or "unseen"
    fault: str = ""


class _Run(NamedTuple):
    outcome: Outcome
    warnings: list[str]

    def warnings_of(self, setting: str) -> int:
        among_the_idle = rf"(?<![\w.]){re.escape(setting)}( above 0)?(, [\w. ]+?)* ha(s|ve) no effect"
        return sum(bool(re.search(among_the_idle, message)) for message in self.warnings)


def check_settings(subject: Subject) -> str:
    if not declares_all_settings(subject.model):
        return "does not apply: it declares no settings, or one of its parts does not"
    findings = try_settings(subject)
    faults = [f"{finding.setting} {finding.fault}" for finding in findings if finding.fault]
    require(not faults, "; ".join(dict.fromkeys(faults)))
    used = {finding.setting for finding in findings if finding.kind == "effect"}
    warned = {finding.setting for finding in findings if finding.kind == "warning"} - used
    untried = [name for name in TRIALS if name not in used | warned]
    return (
        f"{len(used)} take effect, and {len(warned)} give a warning and change nothing; not tried: {listing(untried)}"
    )


def try_settings(subject: Subject, names: Sequence[str] = tuple(TRIALS)) -> list[Finding]:
    """The findings of all trials of these settings."""
    bench, findings = _Bench(subject), []
    idle_by_context: dict[str, tuple[Values, dict[str, Any]]] = {}
    for name in names:
        for number, trial in enumerate(TRIALS[name]):
            for context, is_idle in bench.contexts(name, trial):
                if is_idle:
                    idle_by_context.setdefault(f"{number} {context}", (context, {}))[1][name] = trial.values[0]
                elif trial.unseen:
                    findings.append(Finding(name, "unseen"))
                else:
                    findings.append(Finding(name, "effect", bench.fault_of_used(name, trial.values, context)))
    for context, values in idle_by_context.values():
        findings += bench.findings_of_idle(values, context)
    return findings


class _Bench:
    """Runs fits, each set of values once."""

    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        self.runs: dict[str, _Run] = {}

    def contexts(self, name: str, trial: Trial) -> Iterator[tuple[Values, bool]]:
        """The other settings to try it with, and whether the declaration calls it idle among them."""
        value = {name: trial.values[0]}
        plain = {**(_ONE_EPOCH if name.startswith("intervals.") else _QUICKEST), **trial.beside}
        is_idle = name in self._declared_idle({**plain, **value})
        yield plain, is_idle
        enabled = {**plain, **trial.enabled_by}
        if is_idle and trial.enabled_by and name not in self._declared_idle(enabled | value):
            yield enabled, False

    def fault_of_used(self, name: str, values: Sequence[Any], context: Values) -> str:
        try:
            for value in values:
                run = self._run({**context, name: value})
                if run.warnings_of(name):
                    return "is declared, but a warning says that it has no effect"
                if differences(self._run(self._without(name, context)).outcome, run.outcome, _ROUNDING):
                    return ""
        except Exception as error:
            return f"raises {type(error).__name__}: {error}"
        return f"is declared, but changes nothing{_among(context)}"

    def findings_of_idle(self, values: Values, context: Values) -> list[Finding]:
        """One fit tries all idle settings at once. Only if it goes wrong are they halved, to find the culprits."""
        fault = self._fault_of_idle(values, context)
        if not fault or len(values) == 1:
            return [Finding(name, "warning", fault) for name in values]
        pairs = list(values.items())
        return [finding for half in (pairs[::2], pairs[1::2]) for finding in self.findings_of_idle(dict(half), context)]

    def _fault_of_idle(self, values: Values, context: Values) -> str:
        try:
            run = self._run({**context, **values})
            changed = differences(self._run(context).outcome, run.outcome, _ROUNDING)
        except Exception as error:
            return f"raises {type(error).__name__}: {error}"
        if changed:
            return f"is said to have no effect, but changes {listing(changed, 3)}{_among(context)}"
        counts = {run.warnings_of(name) for name in values} - {1}
        return f"has no effect, and {counts.pop()} warnings name it" if counts else ""

    def _without(self, name: str, context: Values) -> Values:
        """The context, with the default in place of a value that the user gave and that the trial repeats."""
        given = self.subject.options.by_name()[name]
        is_repeated = isinstance(given, bool | str) and given in TRIALS[name][0].values
        return {**context, name: Options().by_name()[name]} if is_repeated else context

    def _made(self, values: Values, folder: Path) -> tuple[MortalityData, dict[str, Any]]:
        made = {
            name: value.make(self.subject, folder) if isinstance(value, _PerFit) else value
            for name, value in values.items()
        }
        return made.pop("data", self.subject.data), made

    def _declared_idle(self, values: Values) -> dict[str, str]:
        data, settings = self._made(values, Path("never written"))
        return idle_settings(self.subject.model, data, self.subject.options.with_settings(settings))

    def _run(self, values: Values) -> _Run:
        if (key := repr(sorted(values.items()))) not in self.runs:
            self.runs[key] = self._fit(values)
        return self.runs[key]

    def _fit(self, values: Values) -> _Run:
        """Besides the results it notes the files that are written, and whether a module computes in mixed precision."""
        is_mixed = {False}

        def note_precision(*_: object) -> None:
            is_mixed.add(any(map(torch.is_autocast_enabled, ("cpu", "cuda"))))

        with (
            TemporaryDirectory() as folder,
            warnings.catch_warnings(record=True) as caught,
            register_module_forward_pre_hook(note_precision),
        ):
            warnings.simplefilter("always", MortorchWarning)
            outcome = outcome_of(self.subject.fit(*self._made(values, Path(folder))))
            lines = [file.suffix == ".csv" and file.read_text().count("\n") for file in _files_in(Path(folder))]
        side_effects = {"the files": sorted(lines), "the precision": is_mixed}
        return _Run(outcome | side_effects, [str(warning.message) for warning in caught])


def _files_in(folder: Path) -> list[Path]:
    return [path for path in folder.rglob("*") if path.is_file()]


def _among(context: Values) -> str:
    others = [name for name in context if name not in _QUICKEST]
    return f" when it is tried with {listing(others)}" if others else ""
