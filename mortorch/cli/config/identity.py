"""The identity of the run that a config describes."""

import json
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from mortorch._moved import with_released_paths
from mortorch._utils.description import digest_of
from mortorch._utils.user_code import user_code_of
from mortorch.api import CHECKPOINT
from mortorch.cli.config.auto_versions import as_released
from mortorch.cli.config.quoting import PATH_KEYS
from mortorch.cli.config.setting_types import NO_TRANSFORM
from mortorch.cli.config.settings import data_of, plain
from mortorch.cli.config.user_code import named_code
from mortorch.errors import MortorchWarning
from mortorch.evaluation.gathering import DATA
from mortorch.training.storage.checkpoint import fingerprint
from mortorch.training.storage.identity import Identity, data_fingerprint
from mortorch.training.storage.shipped_weights import is_shipped

TRAINING_DATA = "training_data.safetensors"
_WRITING = ("trainer.logger", "trainer.callbacks")  # these may point into the run's folder
_READ_OTHERWISE = ("data.path", "compare", "gather")
_NAMES_OF_INPUTS = {
    "update": "run to update",
    "covariates": "covariates",
    "checkpoint": "checkpoint",
    "adjust.path": "table to adjust to",
}
_WITHOUT_EFFECT_ON_RESULTS = ("output_dir", "overwrite", "trainer.progress", "trainer.save_every", "trainer.resume_dir")

# The keys that release 0.1.0 lacks, each with the value at which a run does what it did without the key.
# At that value a key does not count, so older folders stay finished. A new key of any group belongs here.
# `model.version` is left to `as_released`, since it may be nested, and a user's model may have a key of that name.
ADDED_KEYS: dict[str, Any] = {
    "reconcile": False,
    "validation": None,
    "covariates": None,
    "data.unit": None,
    "data.sex_codes": None,
    "data.sex": None,
    "data.open_age": None,
    "intervals.conformal.last_years": None,
    "valuation.quantity.lives": None,
    "trainer.schedule_interval": None,
    "trainer.weight_decay": None,
    "trainer.gradient_clip_val": None,
    "trainer.gradient_clip_algorithm": "norm",
    "trainer.logger": None,
    "trainer.validation_share": None,
    "suite": None,
    "suite.last_year": None,
    "suite.lead_bands": [1, 6, 11, 16, 26, 36],
    "suite.kind": "nations",
    "trainer.log_every_n_steps": 50,
    "trainer.callbacks": None,
    "trainer.deterministic": False,
    "model.kernel": "auto",
    "valuation.close_if_needed": True,
    "valuation.one_year": False,
    "valuation.one_year_paths": 1000,
    "valuation.quantity.due": False,
    "valuation.quantity.deferral": 0,
    "valuation.quantity.frequency": 1,
    "valuation.quantity.indexation": 0.0,
    "update": None,
    "adjust": None,
    "adjust.quantity": None,
    "adjust.open_age": None,
    "adjust.measure_from": None,
    "baseline": None,
    "stored": None,
    "workbook": False,
    "explain": False,
    "life_expectancy": {"ages": None, "paths": None},
    "transform": NO_TRANSFORM,
}
# Likewise under adjust=base_table. With adjust=experience, which always had these keys, they count even if null.
_ADDED_FOR_BASE_TABLES = {"adjust.decimal": None, "adjust.encoding": None, "adjust.unit": None}


def run_identity(config: DictConfig) -> Identity:
    """Its settings, all that it reads, and the user's code. A job adds what its entries rest on."""
    data = {}
    for key, value in _leaves(_counted_settings(config)):
        if not key.startswith((*_WRITING, *_READ_OTHERWISE)) and (files := list(_files_named(key, value))):
            name = _NAMES_OF_INPUTS.get(key, f"file of {key}")
            data[name] = digest_of(repr([digest_of(file.read_bytes()) for file in files]))
    if config.covariates is not None and "covariates" in data:  # a model that points to them does not count twice
        data = {name: mark for name, mark in data.items() if name == "covariates" or mark != data["covariates"]}
    holds_its_data = config.checkpoint and config.data.path is None
    if not (config.gather or config.suite or holds_its_data):
        with warnings.catch_warnings(action="ignore", category=MortorchWarning):  # the run gives them
            data[DATA] = data_fingerprint(data_of(config))
    return Identity(settings_identity(config).settings, data, user_code_of(*named_code(config)))


def settings_identity(config: DictConfig) -> Identity:
    """The part of `run_identity` for which no file is read."""
    settings = {}
    for key, value in _leaves(_counted_settings(config)):
        text = json.dumps(value, sort_keys=True, default=str, ensure_ascii=False)
        if key.startswith(_WRITING):
            text = text.replace(f'"{config.output_dir}/', '"./').replace(f'"{config.output_dir}"', '"."')
        settings[key] = text
    return Identity(settings)


def _leaves(settings: dict[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in settings.items():
        if isinstance(value, dict) and value:
            yield from _leaves(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _files_named(key: str, value: Any) -> Iterator[Path]:
    """Any setting may name a file, since the user's own classes may read some too."""
    if isinstance(value, list | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _files_named(key, part)
    elif key == "checkpoint" and value is not None and not is_shipped(value):
        path = Path(str(value))
        yield from filter(os.path.isfile, [path, path / CHECKPOINT, path / "forecast.csv"])
    elif key == "update" and value is not None:
        names = ("config.yaml", CHECKPOINT, TRAINING_DATA, "valuation.csv")
        yield from filter(os.path.isfile, [Path(str(value), name) for name in names])
    elif key in PATH_KEYS and value is not None:
        path = Path(os.path.expanduser(str(value)))
        yield from filter(os.path.isfile, [path, *sorted(path.rglob("*") if os.path.isdir(path) else ())])
    elif isinstance(value, str) and set(value) & set("./") and os.path.isfile(os.path.expanduser(value)):
        yield Path(os.path.expanduser(value))


def identity_of(config: DictConfig, auto_by_name: bool = False) -> str:
    """The hash of the settings, by which a run is recognised that was stored without an identity."""
    return fingerprint(_counted_settings(config, auto_by_name))[:16]


def _counted_settings(config: DictConfig, auto_by_name: bool = False) -> dict[Any, Any]:
    settings = {key: plain(config[key]) for key in config if key not in _WITHOUT_EFFECT_ON_RESULTS}
    settings["model"] = as_released(settings["model"], auto_by_name)
    is_base_table = (settings.get("adjust") or {}).get("to") == "base_table"
    return _counted(with_released_paths(settings), ADDED_KEYS | (_ADDED_FOR_BASE_TABLES if is_base_table else {}))


def _counted(settings: dict[Any, Any], added: dict[str, Any], prefix: str = "") -> dict[Any, Any]:
    counted = {}
    for name, value in settings.items():
        key = f"{prefix}{name}"
        if key not in _WITHOUT_EFFECT_ON_RESULTS and not (key in added and value == added[key]):
            counted[name] = _counted(value, added, f"{key}.") if isinstance(value, dict) else value
    return counted
