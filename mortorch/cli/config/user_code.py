"""The user's code that a config names, and the digests by which earlier releases have recorded it."""

import hashlib
import sys
from collections.abc import Iterator, Mapping
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

_FOLDERS_OF_INSTALLED_PACKAGES = {"site-packages", "dist-packages"}


def named_code(config: DictConfig) -> list[str]:
    """The import paths of all that the run imports by name."""
    by_key = [OmegaConf.select(config, key) for key in ("suite.model", "study.function")]
    paths = [*_import_paths(OmegaConf.to_container(config, resolve=True)), *(config.get("imports") or ()), *by_key]
    return [str(path).replace(":", ".") for path in paths if path]


def user_code_digests(config: DictConfig) -> dict[str, str]:
    """A digest for each top-level module or package that the config names, but for mortorch and installed ones."""
    paths = [*_import_paths(OmegaConf.to_container(config)), *(config.get("imports") or ())]
    names = {str(path).partition(".")[0] for path in paths} - {"mortorch", *sys.stdlib_module_names}
    return {name: digest for name in sorted(names) if name.isidentifier() and (digest := digest_of(name))}


def edited_since(recorded: Mapping[str, str], config: DictConfig) -> list[str]:
    return [name for name, digest in user_code_digests(config).items() if recorded.get(name, digest) != digest]


@cache  # a process imports a module once, so an edit while it runs does not reach its results
def digest_of(name: str) -> str | None:
    try:
        spec = find_spec(name)
    except ValueError:  # a module that was made in memory
        return None
    if spec is None:
        return None
    folders = [Path(folder) for folder in spec.submodule_search_locations or ()]
    places = folders or [Path(spec.origin or "")]
    if any(_FOLDERS_OF_INSTALLED_PACKAGES & set(place.parts) for place in places):
        return None
    files = sorted(file for folder in folders for file in folder.rglob("*.py")) if folders else places
    return hashlib.sha256(b"".join(file.read_bytes() for file in files if file.is_file())).hexdigest()[:16]


def _import_paths(node: Any) -> Iterator[str]:
    """Each `_target_`, and the `path` that Hydra's own `get_class` and its kin take."""
    if isinstance(node, dict):
        target = str(node.get("_target_", ""))
        yield str(node.get("path", "")) if target.startswith("hydra.utils.") else target
        yield from _import_paths(list(node.values()))
    elif isinstance(node, list):
        for child in node:
            yield from _import_paths(child)
