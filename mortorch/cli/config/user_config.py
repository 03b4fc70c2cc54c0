"""A config file of the user's, which may be the config.yaml that a run has written."""

import argparse
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from mortorch._moved import with_released_paths
from mortorch._utils.catalog import names_in, settings_of
from mortorch.cli.config.auto_versions import record_with_versions, with_versions
from mortorch.errors import MortorchError

PACKAGED_CONFIG = "config"

_STORED_CONFIG = "_user_config"
_STORED_BLANKS = "_user_blanks"
# The groups in which one choice has other keys than the next, so that two must never be merged.
_EXCLUSIVE_GROUPS = ("model", "loss", "dynamics", "deviation_dynamics", "cohort_dynamics", "valuation", "adjust")
# A file with all of these was written by a run, in any release.
_KEYS_OF_A_RECORD = {"data", "model", "trainer", "ensemble", "intervals", "constraints", "output_dir", "fine_tune"}


def with_user_config(words: list[str]) -> list[str]:
    """The command line with which Hydra puts the named config file on top of the packaged config.

    Left alone, Hydra would take the packaged config for any file called config.yaml, and would
    use a file without a defaults list as if it were complete. An update without a file takes that of its last run.
    """
    parser = argparse.ArgumentParser("mortorch", add_help=False, allow_abbrev=False)
    for option in ("name", "dir", "path"):
        parser.add_argument(f"--config-{option}", f"-c{option[0]}", dest=option)
    # Hydra's -c must not pass for a short form of these.
    parser.add_argument("--cfg", "-c")
    given, rest = parser.parse_known_args(words)
    if not (given.name or given.path) and (last := _config_to_update(rest)):
        given.name = str(last)
    if not (given.name or given.dir or given.path):
        return words
    rest += ["--cfg", given.cfg] if given.cfg else []
    folder = Path(given.path or given.dir or ".").expanduser()
    file = folder / Path(given.name or PACKAGED_CONFIG).expanduser()
    file = file if file.suffix in (".yaml", ".yml") else file.with_name(f"{file.name}.yaml")
    if not file.is_file():
        return words
    settings: dict[str, Any] = with_versions(read_config(file))  # before the defaults could add a version
    is_record = "defaults" not in settings and set(settings) >= _KEYS_OF_A_RECORD
    is_whole_tree = given.path and "defaults" in settings and PACKAGED_CONFIG not in settings["defaults"]
    if is_whole_tree or not (given.name or given.path or is_record):
        return words
    if given.dir or given.path or "defaults" in settings:  # the folder may add choices to the groups
        rest = ["--config-dir", str(Path(given.dir or file.parent).expanduser()), *rest]
    if is_record:
        settings = _replayed(settings, file, {word.partition("=")[0].rpartition("@")[2] for word in rest})
    settings.setdefault("defaults", [PACKAGED_CONFIG, "_self_"])
    ConfigStore.instance().store(_STORED_CONFIG, settings)
    return ["--config-name", _STORED_CONFIG, *rest]


def _config_to_update(words: list[str]) -> Path | None:
    folders = [word.removeprefix("update=").strip("'\"") for word in words if word.startswith("update=")]
    file = Path(folders[-1], "config.yaml").expanduser().absolute() if folders and folders[-1] else None
    return file if file and file.is_file() else None


def recorded_config(file: Path) -> DictConfig:
    """Within a job: the config of a finished run, with the keys that later releases have added."""
    record = record_with_versions(with_versions(read_config(file)))
    config = OmegaConf.create(OmegaConf.to_container(compose(PACKAGED_CONFIG)))
    assert isinstance(config, DictConfig)
    config.merge_with(dict.fromkeys(_EXCLUSIVE_GROUPS), record)
    return config


def keys_of_user_config() -> list[str]:
    """The dotted keys that the user's config file sets, and the groups that it chooses, apart from the model."""
    if not HydraConfig.initialized() or HydraConfig.get().job.config_name != _STORED_CONFIG:
        return []
    settings: Any = OmegaConf.to_container(ConfigStore.instance().load(f"{_STORED_CONFIG}.yaml").node)
    choices = [key for entry in settings.pop("defaults", ()) if isinstance(entry, dict) for key in entry]
    groups = [choice.removeprefix("override ").lstrip("/") for choice in choices]
    return [*dotted_keys(settings), *(group for group in groups if group != "model")]


def dotted_keys(settings: Mapping[Any, Any]) -> list[str]:
    """The keys of all values in nested settings."""
    return [
        key
        for name, value in settings.items()
        for key in ([f"{name}.{inner}" for inner in dotted_keys(value)] if isinstance(value, dict) else [str(name)])
    ]


def read_config(file: Path) -> dict[str, Any]:
    try:
        settings = OmegaConf.to_container(OmegaConf.load(file))
    except (yaml.YAMLError, UnicodeDecodeError) as error:
        raise MortorchError(f"{file} is not valid YAML: {error}") from error
    if not isinstance(settings, dict):
        raise MortorchError(f"{file} must hold a mapping of settings, not a list")
    return {str(key): value for key, value in settings.items()}


def _replayed(record: dict[str, Any], file: Path, chosen_anew: Collection[str]) -> dict[str, Any]:
    """A config that gives the recorded run. It holds only what differs from the defaults, as a user's would."""
    record = _relinked(record_with_versions(record))
    if file.with_name("metrics.json").exists():  # a replay never replaces the run that it is compared with
        record = {key: setting for key, setting in record.items() if key not in ("output_dir", "overwrite")}
    model = _name_of(record["model"])
    with initialize_config_module("mortorch.conf", version_base="1.3"):
        defaults: Any = OmegaConf.to_container(compose(PACKAGED_CONFIG, [f"model={model}"] if model else []))
    changes = _differences({key: setting for key, setting in record.items() if key not in _EXCLUSIVE_GROUPS}, defaults)
    replaced = [key for key in _EXCLUSIVE_GROUPS if key not in chosen_anew and record.get(key) != defaults[key]]
    changes |= {key: record.get(key) for key in replaced}
    if "model" in replaced and model:
        changes["model"] = defaults["model"] | changes["model"]  # with the keys that later releases have added
    ConfigStore.instance().store(_STORED_BLANKS, dict.fromkeys(replaced))
    return changes | {"defaults": [PACKAGED_CONFIG, _STORED_BLANKS, {"override model": model}, "_self_"]}


def _relinked(record: dict[str, Any]) -> dict[str, Any]:
    """With the references to `output_dir` and `covariates` that were resolved when the file was written."""
    folder = str(record["output_dir"])

    def relink(key: object, value: Any) -> Any:
        if isinstance(value, dict):
            return {inner: relink(inner, setting) for inner, setting in value.items()}
        if isinstance(value, list):
            return [relink(key, entry) for entry in value]
        is_inside = isinstance(value, str) and f"{value}/".startswith(f"{folder}/")
        return "${output_dir}" + value.removeprefix(folder) if is_inside and "dir" in str(key) else value

    record = record | {key: relink(key, record[key]) for key in ("trainer", "compare") if key in record}
    if record["model"] and record["model"].get("covariates", ...) == record.get("covariates"):
        record["model"] = record["model"] | {"covariates": "${covariates}"}
    return record


def _name_of(model: dict[str, Any] | None) -> str | None:
    """The choice of `model` with this class and the most settings in common; None for a class of the user's."""
    if not model:
        return None
    model = dict(with_released_paths(model))
    agreement = {
        name: sum(setting == model.get(key) for key, setting in settings.items())
        for name in names_in("model")
        if (settings := with_released_paths(settings_of("model", name))).get("_target_") == model.get("_target_")
    }
    return max(agreement, key=lambda name: agreement[name], default=None)


def _differences(settings: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _differences(setting, defaults[key])
        if isinstance(setting, dict) and isinstance(defaults.get(key), dict)
        else setting
        for key, setting in settings.items()
        if key not in defaults or setting != defaults[key]
    }
