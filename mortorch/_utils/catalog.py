"""The names that the command knows, such as loss=mse, for use in Python and without Hydra."""

from copy import deepcopy
from functools import cache
from importlib import import_module
from importlib.resources import files
from typing import Any

from omegaconf import OmegaConf

from mortorch.errors import check_choice

ARGUMENTS_FOR_MODELS = ("model", "models", "whole")
"""Those in which our procedures take other models, or their names."""


def names_in(group: str) -> list[str]:
    """The choices of a config group."""
    entries = files("mortorch.conf").joinpath(group).iterdir()
    return sorted(entry.name.removesuffix(".yaml") for entry in entries if entry.name.endswith(".yaml"))


def settings_of(group: str, name: str) -> dict[str, Any]:
    """The content of conf/GROUP/NAME.yaml, on top of the files that it extends.

    Values that point to another part of a run's config are left out, so that their defaults apply.
    """
    content, settings = _content(group, name), dict[str, Any]()
    for parent in content.pop("defaults", ()):
        if isinstance(parent, str) and parent != "_self_":
            settings |= settings_of(group, parent)
    content = content.get(group, content)  # a file that sets other groups too holds its content under the group's name
    return settings | {key: value for key, value in content.items() if not str(value).startswith("${")}


def choices_implied_by(model: str) -> dict[str, str]:
    """The choices in other groups that come with a model's name, such as its dynamics."""
    entries = [entry for entry in _content("model", model).get("defaults", ()) if isinstance(entry, dict)]
    return {key.removeprefix("override /"): choice for entry in entries for key, choice in entry.items()}


def _content(group: str, name: str) -> Any:
    check_choice(group, name, names_in(group))
    text = files("mortorch.conf").joinpath(group).joinpath(f"{name}.yaml").read_text(encoding="utf-8")
    return deepcopy(_parsed(text))


@cache
def _parsed(text: str) -> Any:
    return OmegaConf.to_container(OmegaConf.create(text))


def named(group: str, name: str) -> Any:
    """The model, loss or dynamics of this name. None stands for the model's own default."""
    return _built(settings_of(group, name)) or None


def import_choices(group: str) -> None:
    """Imports the code behind every choice of a config group."""
    for name in names_in(group):
        _located(settings_of(group, name)["_target_"])


def _built(node: Any) -> Any:
    if isinstance(node, list):
        return [_built(item) for item in node]
    if not isinstance(node, dict):
        return node
    arguments = {key: _built(value) for key, value in node.items() if key != "_target_"}
    if "_target_" not in node:
        return arguments
    if node["_target_"] == "hydra.utils.get_class":
        return _located(arguments["path"])
    return _located(node["_target_"])(**arguments)


def _located(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)
