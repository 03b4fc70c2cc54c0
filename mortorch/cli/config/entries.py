"""The config of each entry of `compare`.

An entry starts from the run's own config, which may be the user's. Its settings go on top of that,
and those of the command line come last.
"""

import copy
import re
from collections.abc import Iterator, Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

from hydra import compose
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from mortorch.cli.config.auto_versions import entries_with_versions, newest_version, pin_versions
from mortorch.cli.config.idle_settings import NO_COVARIATES, NOT_TRAINED
from mortorch.cli.config.quoting import key_of, labelled_entries, quoted_override, split_overrides
from mortorch.cli.config.saved_settings import keep_saved_settings
from mortorch.cli.config.setting_types import NO_TRANSFORM, check_settings
from mortorch.cli.config.user_config import PACKAGED_CONFIG, dotted_keys
from mortorch.cli.jobs.launches import refuse_shared_launch
from mortorch.cli.jobs.predictor import reads_covariates
from mortorch.errors import MortorchError, during
from mortorch.evaluation.outside import OutsideForecast, is_outside
from mortorch.evaluation.ready_made import outside_entry
from mortorch.training.idle_settings import warn_of_idle
from mortorch.training.storage.shipped_weights import is_shipped

_ABSENT = object()
_OF_THE_TABLE = ("compare", "published", "baseline", "stored")


def entry_configs(config: DictConfig, overrides: Sequence[str]) -> dict[str, DictConfig]:
    """By label. An entry is a model's name, overrides such as "cnn ensemble.size=5", or a mapping of settings.

    Outside forecasts have no config; `outside_entries` gives them.
    """
    hydra = HydraConfig.get()
    run_model = hydra.runtime.choices.get("model")
    model_settings = [word for word in overrides if key_of(word).startswith("model.")]
    configs, models = {}, set()
    for label, entry in labelled_entries(config.compare).items():
        if _outside_source(entry):
            continue
        words, settings = _parsed(label, entry)
        chosen = dict(word.split("=", 1) for word in words if "=" in word and _is_group(key_of(word)))
        model = chosen.get("model", run_model)
        models.add(model)
        named = [*map(key_of, [*words, *_final_say(overrides, has_run_model=False)]), *dotted_keys(settings)]
        if "model" not in chosen and run_model:
            words = [f"model={run_model}", *words]
        last = _final_say(overrides, model == run_model)
        composed = compose(hydra.job.config_name, [*words, *last, *(f"{key}=null" for key in _OF_THE_TABLE)])
        if hydra.job.config_name != PACKAGED_CONFIG:
            replaced = [group for group in chosen if group != "model" or model != run_model]
            _take_from_groups(composed, replaced, [*words, *last])
        for key, value in _leaves(label, composed, settings):
            if not _is_overruled(key, last):
                OmegaConf.update(composed, key, value, merge=False, force_add=True)
        _drop_idle_settings(config, label, composed)
        with during(f"compare: {label}"):
            check_settings(composed)
        pin_versions(composed)
        keep_saved_settings(composed, named)
        refuse_shared_launch(composed)
        configs[label] = composed
    if run_model not in models:
        reason = f"model={run_model} is not compared; write it into an entry, as in compare=[lc,'cnn model.filters=5']"
        warn_of_idle({key_of(word): reason for word in model_settings}, "this comparison")
    return configs


def replayable(config: DictConfig) -> DictConfig:
    """With entries that give the same runs without the command line, and in any later release.

    They lose the settings that the command line has overruled, and `auto` gets its version.
    """
    if not config.compare or config.gather:
        return config
    hydra = HydraConfig.get()
    run_model, entries = hydra.runtime.choices.get("model"), labelled_entries(config.compare)
    remaining = dict(entries)
    for label, entry in entries.items():
        if _outside_source(entry):
            continue
        words, _ = _parsed(label, entry)
        model = next((word.partition("=")[2] for word in words if key_of(word) == "model"), run_model)
        last = _final_say(hydra.overrides.task, model == run_model)
        if isinstance(entry, dict):
            remaining[label] = _without_overruled(entry, last)
        elif (kept := [word for word in words if not _is_overruled(key_of(word), last, groups=True)]) != words:
            remaining[label] = " ".join(kept) or {}
    of_run = config.model.get("version") if run_model == "auto" and config.model else None
    remaining = entries_with_versions(remaining, newest_version(), of_run)
    if remaining == entries:
        return config
    config = copy.deepcopy(config)
    OmegaConf.update(config, "compare", remaining, merge=False)
    return config


def _without_overruled(settings: dict[str, Any], overrides: Sequence[str], prefix: str = "") -> dict[str, Any]:
    return {
        name: _without_overruled(value, overrides, f"{prefix}{name}.") if isinstance(value, dict) else value
        for name, value in settings.items()
        if not _is_overruled(f"{prefix}{name}", overrides, groups=isinstance(value, str))
    }


def _final_say(overrides: Sequence[str], has_run_model: bool) -> list[str]:
    """The words of the command line that reach an entry. Settings such as model.k=3 concern the run's model only."""
    shared = [word for word in overrides if key_of(word).split(".")[0] not in ("compare", "model", "output_dir")]
    return shared + [word for word in overrides if has_run_model and key_of(word).startswith("model.")]


def _is_overruled(key: str, overrides: Sequence[str], groups: bool = False) -> bool:
    """With `groups`, the choice of a group overrules another choice of it. It never overrules a single setting."""
    return any(
        groups and key == given if _is_group(given) else f"{key}.".startswith(f"{given}.")
        for given in map(key_of, overrides)
    )


def outside_entries(config: DictConfig) -> dict[str, OutsideForecast]:
    """By label, the entries that are files of forecasts, such as "r.csv" or "r.csv level=0.8 underlying=true"."""
    sources = {label: _outside_source(entry) for label, entry in labelled_entries(config.compare).items()}
    return {label: outside_entry(*source, config.intervals.level) for label, source in sources.items() if source}


def _outside_source(entry: Any) -> tuple[str, Any] | None:
    """The path and the options. A path may hold blanks, but "neural covariates=gdp.csv" is none."""
    found = re.fullmatch(r"(.+?)((?:\s+[\w.]+=\S+)*)", entry.strip()) if isinstance(entry, str) else None
    if not found or not is_outside(found[1]) or ("=" in found[1] and not Path(found[1]).is_file()):
        return None
    return found[1], OmegaConf.to_container(OmegaConf.from_dotlist(found[2].split()))


def _is_group(key: str) -> bool:
    return files("mortorch.conf").joinpath(key).is_dir()


def _parsed(label: str, entry: Any) -> tuple[list[str], dict[str, Any]]:
    """An entry's overrides, and its nested settings."""
    if isinstance(entry, dict):
        chosen = {
            key: choice for key, choice in entry.items() if isinstance(choice, str) and _is_group(key_of(str(key)))
        }
        nested = {key: value for key, value in entry.items() if key not in chosen}
        return [f"{key}={choice}" for key, choice in chosen.items()], nested
    if not isinstance(entry, str) or not entry.strip():
        raise MortorchError(f"compare: {label!r} must be a model's name, overrides or a mapping, not {entry!r}")
    first, *rest = split_overrides(entry)
    if is_shipped(first):
        first = f"checkpoint={first}"
    return [quoted_override(word) for word in (first if "=" in first else f"model={first}", *rest)], {}


def _take_from_groups(config: DictConfig, groups: Sequence[str], overrides: Sequence[str]) -> None:
    """Takes these groups from their files alone. Hydra would put the user's block for one model on any other."""
    if groups := [group for group in groups if group in config]:
        alone = compose(PACKAGED_CONFIG, [word for word in overrides if key_of(word).split(".")[0] in groups])
        unresolved: Any = OmegaConf.to_container(alone)
        for group in groups:
            config[group] = unresolved[group]


def _leaves(label: str, config: DictConfig, settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Dotted keys and their values. A node with a `_target_` is one value, and replaces what was there."""
    for name, value in settings.items():
        key = f"{prefix}{name}"
        present = OmegaConf.select(config, key, default=_ABSENT, throw_on_resolution_failure=False)
        # Elsewhere, the class that is built from a node refuses what it does not know.
        if present is _ABSENT and key.rpartition(".")[0] in ("", "data"):
            raise MortorchError(f"compare: {label} has the unknown key {key!r}; add --cfg job to see all keys")
        if isinstance(value, dict) and "_target_" not in value and isinstance(present, DictConfig):
            yield from _leaves(label, config, value, f"{key}.")
        else:
            yield key, value


def _drop_idle_settings(config: DictConfig, label: str, entry: DictConfig) -> None:
    """Takes from an entry those of the run's settings that are for others, so that they stay out of its identity."""
    idle = {}
    if config.adjust:  # the job has warned of it
        entry.adjust = None
    if entry.transform == config.transform:  # as it has of these
        entry.transform = NO_TRANSFORM
    if config.covariates is not None and entry.covariates == config.covariates and not reads_covariates(entry):
        idle["covariates"], entry.covariates = NO_COVARIATES, None
    if is_shipped(entry.checkpoint) and not entry.fine_tune and entry.validation is not None:
        idle["validation"], entry.validation = NOT_TRAINED, None
    for key, neutral in (("fine_tune", False), ("grow", None)):
        if config[key] and entry[key] and not entry.checkpoint:
            idle[key], entry[key] = "it has no checkpoint", neutral
    warn_of_idle(idle, label)
