"""Lets Hydra keep its work from one composition to the next. Without this, composing takes a third of the tests' time.

Hydra still picks the files, applies the overrides and raises its errors. Only steps whose result is fixed by their
input are cached, and a user's config counts by its content. Commands in a process of their own get Hydra as it is.
"""

import pickle
from contextlib import contextmanager
from functools import cache

import omegaconf._utils
import omegaconf.base
import pytest
from hydra._internal import defaults_list
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository
from hydra.core.config_store import ConfigStore

_FIXED_PACKAGES = ("pkg://mortorch.conf", "pkg://hydra.conf")

_load = ConfigRepository.load_config
_merge = ConfigLoaderImpl._compose_config_from_defaults_list
_interpolation_map = defaults_list._create_interpolation_map
_parsed_once = cache(omegaconf.base.parse)
_pickles = {}


def _copy_of(key, compute):
    """Unpickling is the quickest way to copy a config."""
    if key not in _pickles:
        _pickles[key] = pickle.dumps(compute())
    return pickle.loads(_pickles[key])


def _load_once(repo, config_path):
    source = next((source for source in repo.get_sources() if source.is_config(config_path)), None)
    if source is None or source.full_path() not in _FIXED_PACKAGES:
        return _load(repo, config_path)
    return _copy_of((source.provider, source.path, config_path), lambda: _load(repo, config_path))


def _merge_once(loader, defaults, repo):
    def identity(default):
        found = repo.load_config(config_path=default.config_path)
        content = None if found.path in _FIXED_PACKAGES else repr((found.header, found.config))
        return default.config_path, default.package, default.primary, found.path, content

    return _copy_of(tuple(map(identity, defaults)), lambda: _merge(loader, defaults, repo))


def _interpolation_map_if_needed(overrides, defaults, self_added):
    is_needed = any(default.is_interpolation() for default in defaults)
    return _interpolation_map(overrides, defaults, self_added) if is_needed else None


@contextmanager
def cached_hydra():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ConfigRepository, "load_config", _load_once)
        patch.setattr(ConfigLoaderImpl, "_compose_config_from_defaults_list", _merge_once)
        patch.setattr(defaults_list, "_create_interpolation_map", _interpolation_map_if_needed)
        # Each composition would copy the whole store, which copies what it hands out anyway.
        patch.setattr(ConfigStore, "__deepcopy__", lambda store, _: store, raising=False)
        for module in (omegaconf.base, omegaconf._utils):
            patch.setattr(module, "parse", _parsed_once)
        yield
