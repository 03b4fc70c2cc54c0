"""From a Hydra config to the library's objects."""

from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from mortorch.cli.config.data_source import configured_data
from mortorch.data import MortalityData
from mortorch.errors import MortorchError
from mortorch.evaluation.splitting import DEFAULT_BACKTEST_HORIZON as DEFAULT_BACKTEST_HORIZON
from mortorch.evaluation.splitting import DEFAULT_HORIZON as DEFAULT_HORIZON
from mortorch.evaluation.splitting import TASK_SETTINGS, Split, Task
from mortorch.models import Constraints
from mortorch.training.options import DefaultFolder, Ensemble, Intervals, Options, Trainer

_NEEDS_PARTIAL = "add _partial_: true, since the fit supplies its first arguments"


def plain(node: Any) -> Any:
    return OmegaConf.to_container(node, resolve=True, throw_on_missing=True) if OmegaConf.is_config(node) else node


def build(node: DictConfig | None) -> Any:
    """The object that a node's `_target_` names; None for an empty node."""
    return instantiate(node, _convert_="all") if node else None


def _object_at(key: str, node: Any) -> Any:
    """What a setting holds: a plain value such as a name, or the object of a `_target_`."""
    if not isinstance(node, dict):
        return node
    if not node:
        return None
    if "_target_" not in node:
        raise MortorchError(f"{key} needs a _target_ with the path of its class or function, but holds only {node}")
    try:
        return build(OmegaConf.create(node))
    except InstantiationException as error:
        cause = str(error.__cause__ or error).splitlines()[0]
        is_factory = key in ("loss", "trainer.optimizer", "trainer.schedule") and "required positional" in cause
        raise MortorchError(f"{key}: {cause}" + f"; {_NEEDS_PARTIAL}" * is_factory) from error


def _objects_at(key: str, node: Any) -> list[Any]:
    """The objects of one `_target_` node, or of a list or mapping of them. An entry that is null is left out."""
    if not node:
        return []
    if isinstance(node, list):
        entries = {f"{key}[{position}]": entry for position, entry in enumerate(node)}
    elif isinstance(node, dict) and "_target_" not in node:
        entries = {f"{key}.{name}": entry for name, entry in node.items()}
    else:
        entries = {key: node}
    for place, entry in entries.items():
        if entry is not None and not isinstance(entry, dict):
            raise MortorchError(f"{place} must be a node with a _target_, such as {{_target_:CLASS}}, not {entry!r}")
    return [_object_at(place, entry) for place, entry in entries.items() if entry]


def _settings(kind: Any, config: DictConfig, group: str, **more: Any) -> Any:
    try:
        return kind(**{key: value for key, value in plain(config[group]).items() if key != "conformal"} | more)
    except TypeError as error:
        raise MortorchError(f"{group}: {error}") from error


def _trainer_of(config: DictConfig, folder: Path) -> Trainer:
    given = plain(config.trainer)
    return _settings(
        Trainer,
        config,
        "trainer",
        optimizer=_object_at("trainer.optimizer", given.get("optimizer")),
        schedule=_object_at("trainer.schedule", given.get("schedule")),
        logger=_objects_at("trainer.logger", given.get("logger")) or None,
        callbacks=tuple(_objects_at("trainer.callbacks", given.get("callbacks"))),
        log_dir=DefaultFolder(folder / "tensorboard"),
        resume_dir=str(config.trainer.resume_dir or "") or DefaultFolder(folder / "resume"),
    )


def options_of(config: DictConfig, folder: Path) -> Options:
    return Options(
        loss=_object_at("loss", plain(config.loss)),
        dynamics=build(config.dynamics),
        deviation_dynamics=build(config.deviation_dynamics),
        cohort_dynamics=build(config.cohort_dynamics),
        constraints=_settings(Constraints, config, "constraints"),
        jump_off=config.jump_off,
        intervals=_settings(Intervals, config, "intervals"),
        ensemble=_settings(Ensemble, config, "ensemble"),
        trainer=_trainer_of(config, folder),
        seed=config.seed,
        validation=config.get("validation"),
    )


def data_of(config: DictConfig) -> MortalityData:
    """The configured populations and ages. A run on validation years does not even read the later ones."""
    given = plain(config.data)
    if config.get("study") or config.get("describe"):  # these may look at any year
        return configured_data(given, needs_all_years=True)
    ends = [given.get("read_until"), given.get("validation_years") and given["validation_years"][1]]
    return configured_data(given, until=min(filter(None, ends), default=None))


def hide_test_years(config: DictConfig) -> None:
    """For a search that scores inside the training years: its trials end with those, also when they are replayed."""
    data = config.data
    if not data.validation_years and (data.train_years or data.test_years):
        ends = [data.train_years and data.train_years[1], data.test_years and data.test_years[0] - 1]
        OmegaConf.update(config, "data.read_until", min(filter(None, ends)), force_add=True)
        data.test_years = None


def split_of(config: DictConfig, data: MortalityData, keep_ages: bool = False) -> Split:
    given = plain(config.data)
    task = Task(
        **{name: given[name] for name in TASK_SETTINGS if given.get(name) not in (None, [])},
        horizon=config.horizon,
        # What the user has named is not changed.
        keep_populations=given["countries"] not in (None, "all", ["all"]),
        keep_ages=keep_ages or given["ages"] is not None,
    )
    return task.split(data)


def model_label(config: DictConfig) -> str:
    """The checkpoint, the choice of `model`, or else the name of the model's class."""
    chosen = config.checkpoint or HydraConfig.get().runtime.choices.get("model")
    return str(chosen or _last_name(OmegaConf.select(config, "model._target_")))


def study_label(config: DictConfig) -> str:
    """The choice of `experiment`, or else the name of the study's function."""
    return str(HydraConfig.get().runtime.choices["experiment"] or _last_name(config.study.function))


def _last_name(import_path: object) -> str:
    return str(import_path).rpartition(".")[2]


def baseline_of(config: DictConfig) -> str | None:
    """YAML reads the label of a sweep's job as a number."""
    return None if config.baseline is None else str(config.baseline)
