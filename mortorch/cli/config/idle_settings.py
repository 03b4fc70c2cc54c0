"""The command's settings that cannot take effect, each with the reason. A model declares those of its fit."""

from collections.abc import Collection, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

from hydra import compose
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from mortorch.cli.config.data_source import READING_TYPES
from mortorch.cli.config.quoting import key_of
from mortorch.cli.config.setting_types import NO_TRANSFORM, unknown_keys
from mortorch.cli.config.settings import options_of, plain
from mortorch.cli.config.user_config import PACKAGED_CONFIG
from mortorch.cli.jobs.predictor import idle_for_checkpoint, model_of, reads_covariates, trains
from mortorch.data import MortalityData
from mortorch.evaluation.comparison import OWN_TASK_SETTINGS
from mortorch.evaluation.suites.old_ages import OLD_AGES, WHEN_OLD_AGES_APPLY, is_for_old_ages
from mortorch.evaluation.suites.results import result_files
from mortorch.evaluation.suites.suite import Suite
from mortorch.training.idle_settings import idle_settings, warn_of_idle
from mortorch.training.options import Options

NO_COVARIATES = "it takes no covariates, as model=neural does"
NOT_TRAINED = "a checkpoint is trained again only with fine_tune=true"

_FOR_ONE_MODEL = "that is for the run of one model"
_JOBS = {"gather": "gather=", "suite": "a suite", "study": "this experiment", "compare": "a comparison"}
_FREE_IN_A_SUITE = ("path", "ages", *OWN_TASK_SETTINGS)
_FIXED_BY_A_SUITE = (
    "it fixes its data and its scores; for a benchmark of your own, change the keys under suite, such as suite.origins"
)
_AGES_OF_A_SUITE = f"an entry takes all its ages, or data.ages=[{OLD_AGES[0]},{OLD_AGES[1]}] {WHEN_OLD_AGES_APPLY}"


def warn_of_idle_in_job(config: DictConfig) -> None:
    """One warning for the settings that this kind of job passes over."""
    warn_of_idle(idle_in_job(config), _JOBS.get(_job_of(config), "this run"))


def idle_in_job(config: DictConfig) -> dict[str, str]:
    """Each model of a comparison writes its tables, but adjusted forecasts cannot be compared."""
    job = _job_of(config)
    idle = dict.fromkeys(unknown_keys(config), "there is no such setting; add --cfg job to see all keys")
    if config.stored is not None and not (holds_suites(config) if config.gather else config.suite):
        idle["stored"] = "only a suite has stored results"
    transforms = [f"transform.{name}" for name, neutral in NO_TRANSFORM.items() if config.transform[name] != neutral]
    if not job:
        if config.transform.long_term_rate is None:
            of_the_rate = [key for key in transforms if key in ("transform.years", "transform.taper")]
            idle |= dict.fromkeys(of_the_rate, "it belongs to transform.long_term_rate, which is not set")
        unranked = _given(config, ["compare_by", "baseline"], "it ranks no models; see compare=")
        return idle | unranked | idle_for_model(config)
    if job == "study":
        idle |= _given(config, ["baseline"], "it makes its own tables")
    outputs = [] if job == "compare" else ["workbook", "explain", "life_expectancy.ages", "life_expectancy.paths"]
    idle |= dict.fromkeys(transforms, _FOR_ONE_MODEL) | _given(config, ["adjust", "update", *outputs], _FOR_ONE_MODEL)
    if job == "suite":
        free = (*_FREE_IN_A_SUITE, *reading_keys_of_suite(config))
        data_keys = [f"data.{name}" for name in config.data if name not in free]
        fixed = _given(config, [*data_keys, "horizon", "valuation", "grow", "study"], _FIXED_BY_A_SUITE)
        if not is_for_old_ages(plain(config.data.ages), plain(config.suite.ages)):
            fixed |= _given(config, ["data.ages"], _AGES_OF_A_SUITE)
        idle = fixed | idle
    return idle


def reading_keys_of_suite(config: DictConfig) -> list[str]:
    """The keys under `data` with which a suite reads the user's own files. One with fixed data takes none."""
    if not config.suite or not Suite.of(plain(config.suite)).follows_data:
        return []
    return ["countries", "sexes", *(READING_TYPES if config.data.path is not None else ())]


def idle_for_model(config: DictConfig) -> dict[str, str]:
    """The settings that the run's model or checkpoint passes over, apart from those of `fit`."""
    idle = {} if config.covariates is None or reads_covariates(config) else {"covariates": NO_COVARIATES}
    if config.checkpoint:
        idle |= idle_for_checkpoint(config)
        idle |= _given(config, ["two_window", "reconcile"], "a checkpoint is not fitted anew")
        idle |= _given(config, ["intervals.conformal"], "its backtests need a model that has not seen the later years")
    if not trains(config):
        idle |= _given(config, ["data.origins", "data.folds", "validation"], NOT_TRAINED)
    return idle


def _job_of(config: DictConfig) -> str:
    """Empty for the run of one model."""
    return next((key for key in _JOBS if config[key]), "")


def holds_suites(config: DictConfig) -> bool:
    """Whether the entries that `gather` names are the results of a suite, and not single runs."""
    return bool(result_files(Path(str(config.gather))))


def _given(config: DictConfig, keys: Collection[str], reason: str) -> dict[str, str]:
    return {key: reason for key in keys if OmegaConf.select(config, key)}


def not_set_by_user(config: DictConfig) -> list[str]:
    """The settings of a fit that are as the packaged configs have them, and that the command line does not name."""
    hydra = HydraConfig.get()
    experiment = hydra.runtime.choices.get("experiment")
    is_packaged = files("mortorch.conf").joinpath("experiment", f"{experiment}.yaml").is_file()
    packaged = compose(PACKAGED_CONFIG, [f"experiment={experiment}"] if is_packaged else [])
    typed = {key_of(word) for word in hydra.overrides.task}
    return [name for name in Options().by_name() if name not in typed and _at(config, name) == _at(packaged, name)]


def shared_by_experiment(entries: Mapping[str, DictConfig], data: MortalityData) -> list[str]:
    """The settings that a packaged experiment gives to all entries, and that at least one of them uses."""
    if not entries or not HydraConfig.get().runtime.choices.get("experiment"):
        return []
    shared = set.intersection(*(set(not_set_by_user(entry)) for entry in entries.values()))
    used: set[str] = set()
    for entry in filter(trains, entries.values()):
        try:
            used |= shared - set(idle_settings(model_of(entry), data, options_of(entry, Path())))
        except Exception:  # the entry's run reports it, and the others go on
            continue
    return sorted(used)


def _at(config: DictConfig, key: str) -> Any:
    return plain(OmegaConf.select(config, key))
