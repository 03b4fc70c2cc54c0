"""A Hydra sweeper that asks Optuna which settings to try. Hydra's own plugin works with Optuna 2 only."""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Annotated, Any, Literal

from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep, Override, RangeSweep, Transformer
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn
from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, TaskFunction
from hydra.utils import get_method, instantiate
from omegaconf import DictConfig, OmegaConf

from mortorch._utils.arguments import AtLeast, AtMost, Count, Natural, check_argument, checked
from mortorch.errors import MortorchError, warn

if TYPE_CHECKING:
    import optuna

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
        n_trials: The number of trials.
        n_jobs: The trials that go to the launcher at once.
        max_failure_rate: The share of those that may fail.
        storage: A database for the study, such as sqlite:///search.db.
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
        self.sweep_config = config
        self.job_launcher = Plugins.instance().instantiate_launcher(hydra_context, task_function, config)

    def sweep(self, arguments: list[str]) -> None:
        study = self._study()
        given = [*(f"{key!s}={value}" for key, value in (self.params or {}).items()), *arguments]
        # For each key the last override counts, so the command line can fix a setting of the search space.
        overrides = {
            override.get_key_element(): override for override in OverridesParser.create().parse_overrides(given)
        }
        space = {key: _distribution(override) for key, override in overrides.items() if override.is_sweep_override()}
        fixed = [str(override.input_line) for key, override in overrides.items() if key not in space]
        for first in range(0, self.n_trials, self.n_jobs):
            trials = [self._ask(study, space) for _ in range(min(self.n_jobs, self.n_trials - first))]
            jobs = [[*(f"{key}={_word(value)}" for key, value in trial.params.items()), *fixed] for trial in trials]
            self._tell(study, trials, self.job_launcher.launch(jobs, initial_job_idx=first))
        if not any(trial.value is not None for trial in study.trials):
            raise MortorchError("every trial of the search has failed")
        best = {"name": "optuna", "best_params": study.best_params, "best_value": study.best_value}
        OmegaConf.save(best, Path(self.sweep_config.hydra.sweep.dir) / "optimization_results.yaml")
        settings = " ".join(f"{key}={_word(value)}" for key, value in study.best_params.items())
        print(f"best score {study.best_value:.6g} with {settings}")

    def _study(self) -> "optuna.Study":
        try:
            import optuna
            from optuna.distributions import FloatDistribution  # noqa: F401
        except ImportError as error:
            raise MortorchError('a search needs a current Optuna: pip install -U "mortorch[optuna]"') from error
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        return optuna.create_study(
            storage=self.storage,
            sampler=instantiate({key: value for key, value in self.sampler.items() if value is not None}),
            study_name=None if self.study_name is None else str(self.study_name),
            direction=self.direction,
            load_if_exists=True,
        )

    def _ask(self, study: "optuna.Study", space: dict[str, Any]) -> "optuna.Trial":
        trial = study.ask(space)
        if self.custom_search_space:
            get_method(self.custom_search_space)(self.sweep_config, trial)
        return trial

    def _tell(self, study: "optuna.Study", trials: Sequence["optuna.Trial"], jobs: Sequence[JobReturn]) -> None:
        from optuna.trial import TrialState

        failures: list[tuple[int, Exception]] = []
        for trial, job in zip(trials, jobs, strict=True):
            try:
                score = _score_of(job)
            except Exception as error:
                failures.append((trial.number, error))
                study.tell(trial, state=TrialState.FAIL)
            else:
                study.tell(trial, score)
        if len(failures) > self.max_failure_rate * len(trials):
            raise failures[0][1]
        for number, failure in failures:
            warn(f"trial {number} failed: {failure}")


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


def _word(value: object) -> str:
    return "null" if value is None else str(value)
