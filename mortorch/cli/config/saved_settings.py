"""A checkpoint's run keeps the settings that it was saved with, unless the user gives others.

A setting counts as given if it differs from the default. One that is given at its default value is listed under the
key `explicit`, so that the config alone decides the run, and its config.yaml replays it.
"""

import warnings
from collections.abc import Iterable
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

from mortorch._utils.catalog import settings_of
from mortorch.api import CHECKPOINT, load
from mortorch.cli.config.data_source import once_per_job
from mortorch.cli.config.settings import plain
from mortorch.cli.config.user_config import keys_of_user_config
from mortorch.errors import MortorchError, MortorchWarning
from mortorch.training.fitted import Fitted
from mortorch.training.neural.merging import merge
from mortorch.training.options import Options
from mortorch.training.storage.shipped_weights import SHIPPED_NAMES

_EXPLICIT = "explicit"


def import_modules(config: DictConfig) -> None:
    for module in plain(config.imports):
        try:
            import_module(module)
        except ImportError as error:
            raise MortorchError(f"imports: {error}") from error


def checkpoint_of(config: DictConfig) -> Fitted:
    """As it was saved."""
    import_modules(config)
    paths = plain(config.checkpoint)
    places = [Path(str(path)) for path in (paths if isinstance(paths, list) else [paths])]
    files = [file.stat() for place in places for file in (place, place / CHECKPOINT) if file.is_file()]
    return _loaded(paths, [(file.st_ino, file.st_size, file.st_mtime_ns) for file in files])


@once_per_job
def _loaded(paths: Any, file_stamps: list[tuple[int, int, int]]) -> Fitted:
    """The stamps make a job load a file again that was replaced while earlier entries ran."""
    return merge([load(str(path)) for path in paths]) if isinstance(paths, list) else load(str(paths))


def keep_saved_settings(config: DictConfig, named: Iterable[str]) -> None:
    """Writes the checkpoint's intervals and seed into the config. `named` are the keys that the user has typed."""
    groups = [key.rpartition("@")[2] for key in (*named, *keys_of_user_config(), *(config.get(_EXPLICIT) or ()))]
    if _EXPLICIT in config:
        _set_explicit(config, [])
    has_entries = any(word in str(config.compare) for word in ("checkpoint", *SHIPPED_NAMES))
    if not (config.checkpoint or has_entries):
        return
    explicit = [name for name in _defaults() if _is_default(config, name) and _is_among(name, groups)]
    if not config.compare:
        try:
            with warnings.catch_warnings(action="ignore", category=MortorchWarning):
                saved = checkpoint_of(config).options.by_name()
        except MortorchError:  # the run reports it, like the warnings, and the other entries of a comparison go on
            return
        for name in saved:
            if (name == "seed" or name.startswith("intervals.")) and name not in explicit and _is_default(config, name):
                OmegaConf.update(config, name, saved[name])
        explicit = [name for name in explicit if name not in saved or saved[name] != _defaults()[name]]
    _set_explicit(config, explicit)


def given_settings(config: DictConfig) -> list[str]:
    """The names, as in `Options.by_name`, of the settings that replace those of a checkpoint; and "model"."""
    return [name for name in _defaults() if name in (config.get(_EXPLICIT) or ()) or not _is_default(config, name)]


def _set_explicit(config: DictConfig, names: list[str]) -> None:
    with open_dict(config):
        config.pop(_EXPLICIT, None)
        if names:
            config[_EXPLICIT] = names


@cache
def _defaults() -> dict[str, Any]:
    """As the packaged config has them."""
    return Options().by_name() | {"dynamics": settings_of("dynamics", "rwd"), "model": settings_of("model", "lc")}


def _is_default(config: DictConfig, name: str) -> bool:
    value, default = plain(OmegaConf.select(config, name)), _defaults()[name]
    return bool(value == default or (not default and value in (None, {}, [])))


def _is_among(name: str, keys: Iterable[str]) -> bool:
    """The choice of a group gives all of its settings, and dynamics.drift gives the dynamics."""
    return any(f"{name}.".startswith(f"{key}.") or key.startswith(f"{name}.") for key in keys)
