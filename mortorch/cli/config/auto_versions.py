"""Which version of `auto` a config means.

Earlier releases knew only version 1, and so name none. A node without a version therefore means version 1, and so
does the word `auto` in the config.yaml of a run. Typed now, the word means the newest version, and is stored with it.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

from omegaconf import DictConfig, OmegaConf

from mortorch._utils.catalog import ARGUMENTS_FOR_MODELS, settings_of
from mortorch.cli.config.quoting import key_of, labelled_entries, split_overrides

_NAME, _TARGET = "auto", "mortorch.models.Auto"
_NAME_AS_VALUE = re.compile(r"(?<=[=\[,])\s*auto(?=\s*([\],]|$))")


def pin_versions(config: DictConfig) -> None:
    """Writes the version into each `auto` of the config's model."""
    model = OmegaConf.to_container(config.model) if config.model else None
    if (pinned := with_versions(model, newest_version())) != model:
        OmegaConf.update(config, "model", pinned, merge=False, force_add=True)


def newest_version() -> int:
    return int(settings_of("model", _NAME)["version"])


def with_versions(settings: Any, of_name: int | None = None) -> Any:
    """With a version in each node of `auto`. With `of_name`, the word becomes a node of that version."""

    def pinned(part: Any) -> Any:
        if part == _NAME:
            return part if of_name is None else {"_target_": _TARGET, "version": of_name}
        return part | {"version": part.get("version", 1)}

    return _with_each_auto(settings, pinned)


def as_released(model: Any, by_name: bool = False) -> Any:
    """A model's settings for an identity: version 1 as earlier releases wrote it, and any other with its number.

    They wrote version 1 with its default settings as a node, or else `by_name`.
    """

    def released(node: dict[str, Any]) -> Any:
        if node["version"] != 1:
            return node
        rest = {key: value for key, value in node.items() if key != "version"}
        return _NAME if by_name and len(rest) == 1 else rest

    return _with_each_auto(with_versions(model, newest_version()), released)


def _with_each_auto(settings: Any, change: Callable[[Any], Any], is_model: bool = False) -> Any:
    """`change` gets the nodes of `auto`, and its name where that stands for a model."""
    if isinstance(settings, list):
        return [_with_each_auto(part, change, is_model) for part in settings]
    if not isinstance(settings, dict):
        return change(settings) if is_model and settings == _NAME else settings
    if re.fullmatch(r"mortorch\.[\w.]+\.Auto", str(settings.get("_target_"))):
        return change(settings)
    # A class of the user's may mean something else by the word.
    takes_names = str(settings.get("_target_", "mortorch.")).startswith("mortorch.")
    return {
        key: _with_each_auto(value, change, takes_names and _takes_model(str(key))) for key, value in settings.items()
    }


def _takes_model(key: str) -> bool:
    return key.rpartition(".")[2] in ARGUMENTS_FOR_MODELS


def record_with_versions(record: Mapping[str, Any]) -> dict[str, Any]:
    """The config.yaml of a run, with version 1 for each word `auto` that has none."""
    pinned = {**record, "model": with_versions(record["model"], of_name=1)}
    if record.get("compare") and not record.get("gather"):
        entries = labelled_entries(record["compare"])
        if (versioned := entries_with_versions(entries, of_name=1)) != entries:
            pinned["compare"] = versioned
    return pinned


def entries_with_versions(entries: Mapping[str, Any], of_name: int, of_choice: int | None = None) -> dict[str, Any]:
    """Those of `compare`, by label. `of_choice` is for entries that choose `auto` itself; by default `of_name`."""
    return {label: _entry(entry, of_name, of_choice or of_name) for label, entry in entries.items()}


def _entry(entry: Any, of_name: int, of_choice: int) -> Any:
    if isinstance(entry, dict):
        if entry.get("model") != _NAME:
            return with_versions(entry, of_name)
        return entry | {"model.version": entry.get("model.version", of_choice)}
    given = split_overrides(str(entry))
    node = f"{{_target_:{_TARGET},version:{of_name}}}"
    words = [
        _NAME_AS_VALUE.sub(node, word) if key_of(word).startswith("model.") and _takes_model(key_of(word)) else word
        for word in given
    ]
    if {_NAME, f"model={_NAME}"} & set(words) and "model.version" not in map(key_of, words):
        words.append(f"model.version={of_choice}")
    return entry if words == given else " ".join(words)
