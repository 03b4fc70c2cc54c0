"""A Hydra sweeper that asks Optuna which settings to try. Hydra's own plugin works with Optuna 2 only."""

import json
import math
import sys
from collections.abc import Collection, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Annotated, Any, Literal

from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep, Override, RangeSweep, Transformer
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, TaskFunction
from hydra.utils import get_method, instantiate
from omegaconf import DictConfig, OmegaConf, open_dict

from mortorch._utils.arguments import AtLeast, AtMost, Count, Natural, check_argument, checked
from mortorch._utils.atomic import write_atomically
from mortorch._utils.catalog import names_in
from mortorch.cli.config.quoting import PATH_KEYS, key_of
from mortorch.cli.config.user_config import keys_of_user_config
from mortorch.cli.messages import noted_warnings
from mortorch.errors import MortorchError, counted, listing, warn

if TYPE_CHECKING:
    import optuna

    from mortorch.cli.jobs.search_study import SearchStudy
    from mortorch.training.storage.identity import Identity

_BEST, _METRICS = "optimization_results.yaml", "metrics.json"
_SCORES_OF_INTERVALS = ("crps", "log_score", "interval_score")
_SIZES_OF_INTERVALS = ("picp", "mpiw", "coverage")
_PLUGINS = "hydra_plugins"
# The arguments that the packaged config names. Optuna would stumble over a wrong one only after some trials.
_SAMPLER_TYPES: dict[str, Any] = {
    "seed": Natural,
    "n_startup_trials": Natural,
    "n_ei_candidates": Count,
    "multivariate": bool,
}


def register_search() -> None:
    """Hydra takes plugins from one package only, so this module gets a second name there.

    A file in that package would be imported by every other Hydra program that the user runs.
    """
    # A config of the user's may name the sweeper as the plugin does. If that is installed, it takes the name back.
    ConfigStore.instance().store("optuna", {"defaults": ["optuna_search"]}, group="hydra/sweeper")
    plugins = Plugins.instance()
    if _PLUGINS not in sys.modules:  # Hydra has just imported it, if any plugin is installed
        sys.modules[_PLUGINS] = ModuleType(_PLUGINS)
        sys.modules[_PLUGINS].__path__ = []
    OptunaSearch.__module__ = f"{_PLUGINS}.mortorch"
    sys.modules[OptunaSearch.__module__] = sys.modules[__name__]
    plugins.register(OptunaSearch)


@checked("hydra.sweeper")
@dataclass
class OptunaSearch(Sweeper):
    """Runs the trials that Optuna asks for, and tells it their validation scores.

    Args:
        sampler: The `_target_` of a sampler of Optuna, with its arguments.
        direction: Whether a lower or a higher score is better.
        n_trials: The number of trials, with those that an earlier start has finished.
        n_jobs: The trials that go to the launcher at once.
        max_failure_rate: The share of those that may fail.
        storage: A database for the study, such as sqlite:///search.db. Without it, the search's folder has it.
        study_name: The study's name in that database.
        params: The search space, in the notation of Hydra's sweeps.
        custom_search_space: The path of a function of the config and a trial, which suggests further settings.
    """

    sampler: Mapping[Any, Any]
    direction: Literal["minimize", "maximize"]
    n_trials: Count
    n_jobs: Count
    max_failure_rate: Annotated[float, AtLeast(0), AtMost(1)]
    storage: str | None
    study_name: str | int | None
    params: Mapping[Any, Any] | None
    custom_search_space: str | None

    def __post_init__(self) -> None:
        for name, annotation in _SAMPLER_TYPES.items():
            check_argument(f"hydra.sweeper.sampler.{name}", self.sampler.get(name), annotation | None)

    def setup(self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig) -> None:
        self.sweep_config, self.config_loader = config, hydra_context.config_loader
        self.job_launcher = Plugins.instance().instantiate_launcher(hydra_context, task_function, config)

    def sweep(self, arguments: list[str]) -> None:
        _import_optuna()
        given = [*(f"{key!s}={value}" for key, value in (self.params or {}).items()), *arguments]
        # For each key the last override counts, so the command line can fix a setting of the search space.
        overrides = {
            override.get_key_element(): override for override in OverridesParser.create().parse_overrides(given)
        }
        space = {key: _distribution(override) for key, override in overrides.items() if override.is_sweep_override()}
        fixed = [str(override.input_line) for key, override in overrides.items() if key not in space]
        folder = Path(self.sweep_config.hydra.sweep.dir).absolute()
        examples = [self._config_of([*_words(point), *fixed]) for point in _examples_of(space)]
        with noted_warnings() as notes:
            _warn_of_intervals(examples[0], [*map(key_of, given), *keys_of_user_config()])
        identity = self._identity(examples, space)
        study = self._study(folder, identity, overwrite=examples[0].overwrite)
        for first in range(0, self.n_trials, self.n_jobs):
            numbers = range(first, min(first + self.n_jobs, self.n_trials))
            trials = [study.start(self._ask(study, space)) for _ in numbers]
            if unfinished := [trial for trial in trials if not trial.state.is_finished()]:
                _remove_result(folder)
                jobs = self._launch(unfinished, fixed)
                self._refuse_edits(jobs, identity)
                self._tell(study, jobs, len(trials))
            for number in numbers:
                study.learn(number)
        _write_result(folder, study.stored, examples[0], identity, notes)

    def _config_of(self, overrides: list[str]) -> DictConfig:
        """The config that a job with these overrides gets."""
        config = self.config_loader.load_sweep_config(self.sweep_config, overrides)
        HydraConfig.instance().set_config(config)
        with open_dict(config):
            del config["hydra"]
        return config

    def _identity(self, examples: Sequence[DictConfig], space: Mapping[str, Any]) -> "Identity":
        """The fixed settings and the search space, with the data and code of all examples. The sampler may change."""
        from mortorch.training.storage.identity import Identity, user_code_of

        first, *others = _identities_of(examples)
        searched = {key_of(key): distribution for key, distribution in space.items()}
        settings = {key: value for key, value in first.settings.items() if key not in searched}
        settings |= {key: _described(distribution) for key, distribution in searched.items()}
        settings |= {f"hydra.sweeper.{key}": str(getattr(self, key)) for key in ("direction", "custom_search_space")}
        data, code = dict(first.data), dict(first.code)
        for number, other in enumerate(others, 2):
            data |= {
                f"{name} of choice {number}": digest
                for name, digest in other.data.items()
                if digest not in data.values()
            }
            code |= other.code
        if self.custom_search_space:
            code |= user_code_of(get_method(self.custom_search_space))
        return Identity(settings, data, code)

    def _study(self, folder: Path, identity: "Identity", overwrite: bool) -> "SearchStudy":
        from mortorch.cli.jobs.search_study import study_in_database, study_in_folder
        from mortorch.evaluation.gathering import StoredRun

        if "search" not in (StoredRun(folder).metrics() or {"search": None}):
            raise MortorchError(f"{folder} holds a finished run that is no search; choose another output_dir")
        sampler = instantiate({key: value for key, value in self.sampler.items() if value is not None})
        name = None if self.study_name is None else str(self.study_name)
        with noted_warnings():
            if self.storage:
                study = study_in_database(self.storage, folder, name, identity, self.direction, sampler, overwrite)
            else:
                study = study_in_folder(folder, name, identity, self.direction, sampler, overwrite)
        if done := sum(trial.state.is_finished() for trial in study.stored.trials):
            print(f"{counted(done, 'trial')} of {self.n_trials} already finished")
        return study

    def _ask(self, study: "SearchStudy", space: dict[str, Any]) -> "optuna.Trial":
        trial = study.ask(space)
        if self.custom_search_space:
            get_method(self.custom_search_space)(self.sweep_config, trial)
        return trial

    def _launch(self, trials: Sequence["optuna.trial.FrozenTrial"], fixed: Sequence[str]) -> dict[int, JobReturn]:
        """By the trial's number, which is that of its folder too. A launcher can only count its jobs without gaps."""
        jobs: dict[int, JobReturn] = {}
        for _, pairs in groupby(enumerate(trials), lambda pair: pair[1].number - pair[0]):
            overrides = {trial.number: [*_words(trial.params), *fixed] for _, trial in pairs}
            returned = self.job_launcher.launch(list(overrides.values()), initial_job_idx=min(overrides))
            jobs |= dict(zip(overrides, returned, strict=True))
        return jobs

    def _refuse_edits(self, jobs: Mapping[int, JobReturn], identity: "Identity") -> None:
        """Each trial reads the data anew, and under a launcher the code, so an edit during the search reaches it."""
        from mortorch.evaluation.gathering import StoredRun, recorded_identity

        for number, job in jobs.items():
            if job.status != JobStatus.COMPLETED or job.hydra_cfg is None:
                continue
            used = recorded_identity(StoredRun(Path(job.hydra_cfg.hydra.runtime.output_dir)).metrics() or {})
            if used is None:
                continue
            edited = [name for name, digest in used.code.items() if identity.code.get(name, digest) != digest]
            if not self.custom_search_space:  # which may choose any data
                known = identity.data.values()
                edited += [
                    f"the {name}" for name in used.data if name in identity.data and used.data[name] not in known
                ]
            if edited:
                raise MortorchError(
                    f"{listing(edited)} changed during the search, so trial {number} does not count; "
                    "undo the change to go on, or choose another output_dir"
                )

    def _tell(self, study: "SearchStudy", jobs: Mapping[int, JobReturn], group_size: int) -> None:
        """Failures that end the search stay unfinished, so they run again once their cause is mended."""
        failures: dict[int, Exception] = {}
        for number, job in jobs.items():
            try:
                score = _score_of(job)
            except Exception as error:
                failures[number] = error
            else:
                study.finish(number, score)
        if len(failures) > self.max_failure_rate * group_size:
            raise failures[min(failures)]
        for number, failure in failures.items():
            study.finish(number, None)
            warn(f"trial {number} failed: {failure}")


def _import_optuna() -> None:
    try:
        import optuna
        from optuna.storages.journal import BaseJournalBackend  # noqa: F401
    except ImportError as error:
        raise MortorchError('a search needs a current Optuna: pip install -U "mortorch[optuna]"') from error
    optuna.logging.set_verbosity(optuna.logging.WARNING)


def _examples_of(space: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A point of the space, and one more for each choice that may bring other data or other code."""
    choices = {key: getattr(values, "choices", None) or [values.low] for key, values in space.items()}
    first = {key: values[0] for key, values in choices.items()}
    inputs = [
        key
        for key in space
        if key_of(key) in (*PATH_KEYS, "model")
        or key_of(key).startswith("data.")
        or key.endswith((".path", "_target_"))
    ]
    return [first, *(first | {key: choice} for key in inputs for choice in choices[key][1:])]


def _identities_of(examples: Sequence[DictConfig]) -> list["Identity"]:
    """An example that cannot run is left out, as its trials may be allowed to fail."""
    from mortorch.cli.config.identity import run_identity, settings_identity
    from mortorch.cli.config.setting_types import check_settings
    from mortorch.cli.config.settings import hide_test_years

    identities, errors = [], []
    for config in examples:
        try:
            check_settings(config)
            trial = deepcopy(config)
            hide_test_years(trial)  # a trial then reads fewer years
            identities.append(replace(run_identity(trial), settings=settings_identity(config).settings))
        except MortorchError as error:
            errors.append(error)
    if not identities:
        raise errors[0]
    return identities


def _described(distribution: Any) -> str:
    """In words that do not depend on Optuna's version."""
    if hasattr(distribution, "choices"):
        return f"choice({','.join(map(_word, distribution.choices))})"
    spacing = " in logs" if distribution.log else f" by {distribution.step}" if distribution.step else ""
    return f"{distribution.low} to {distribution.high}{spacing}"


def _warn_of_intervals(config: DictConfig, chosen: Collection[str]) -> None:
    """`chosen` are the keys that the user has set or that are searched."""
    metric = str(config.metric)
    if metric.startswith(_SIZES_OF_INTERVALS):
        warn(f"metric={metric} is best for the narrowest or the widest intervals, not the right ones; take metric=crps")
    if not metric.startswith((*_SCORES_OF_INTERVALS, *_SIZES_OF_INTERVALS)):
        return
    shortcuts = {"intervals.noise": config.intervals.noise is False, "ensemble.size": config.ensemble.size == 2}
    taken = [key for key, is_taken in shortcuts.items() if is_taken and key not in chosen]
    if taken and HydraConfig.get().runtime.choices.get("search") in names_in("search"):
        settings = listing(f"{key}={str(OmegaConf.select(config, key)).lower()}" for key in taken)
        warn(
            f"metric={metric} scores intervals, and this search saves time with {settings}, which gives other "
            f"intervals than a final run has; set {' and '.join(taken)} as in that run"
        )


def _remove_result(folder: Path) -> None:
    """It no longer describes the study."""
    for name in (_METRICS, _BEST):
        (folder / name).unlink(missing_ok=True)


def _write_result(
    folder: Path, study: "optuna.Study", config: DictConfig, identity: "Identity", notes: Sequence[str]
) -> None:
    from mortorch.cli.outputs.folder import provenance_of
    from mortorch.evaluation.gathering import FORMAT_VERSION

    if not any(trial.value is not None for trial in study.trials):
        raise MortorchError("every trial of the search has failed")
    best = {"best_params": study.best_params, "best_value": study.best_value}
    record = {
        "search": {"metric": config.metric, "trials": len(study.trials), "best_trial": study.best_trial.number, **best},
        "warnings": list(notes),
        "format_version": FORMAT_VERSION,
        "provenance": provenance_of(config, identity),
        "files": [_BEST],
    }
    write_atomically(folder / _BEST, OmegaConf.to_yaml({"name": "optuna", **best}).encode())
    write_atomically(folder / _METRICS, f"{json.dumps(record, indent=2)}\n".encode())
    settings = " ".join(_words(study.best_params))
    print(f"best score {study.best_value:.6g} with {settings} (trial {study.best_trial.number})")


def _score_of(job: JobReturn) -> float:
    """Raises the error of a job that has failed."""
    score = job.return_value
    if not isinstance(score, int | float) or not math.isfinite(score):
        raise MortorchError("a trial gave no validation score; a search takes one model, and a metric that it has")
    return score


def _distribution(sweep: Override) -> "optuna.distributions.BaseDistribution":
    """As in Hydra's plugin, a range includes its end, and an interval between whole numbers holds whole numbers."""
    from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

    value = sweep.value()
    bounds: Any
    spacing: dict[str, Any]
    if isinstance(value, IntervalSweep):
        bounds, spacing = (value.start, value.end), {"log": "log" in value.tags}
    elif isinstance(value, RangeSweep) and not value.shuffle:
        bounds, spacing = (value.start, value.stop), {"step": value.step}
    else:
        choices: list[Any] = list(sweep.sweep_iterator(Transformer.encode))
        return CategoricalDistribution(choices)
    is_whole = all(isinstance(number, int) for number in (*bounds, *spacing.values()))
    return (IntDistribution if is_whole else FloatDistribution)(*bounds, **spacing)


def _words(params: Mapping[str, Any]) -> list[str]:
    return [f"{key}={_word(value)}" for key, value in params.items()]


def _word(value: object) -> str:
    return "null" if value is None else str(value)
