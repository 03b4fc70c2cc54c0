"""A model by the name that the command knows, with the settings that the name brings along."""

from importlib.resources import files
from pkgutil import resolve_name
from typing import Any

from omegaconf import OmegaConf

from mortorch.catalog import named, names_in
from mortorch.errors import check_choice

_OVERRIDE = "override /"


def model_named(name: str) -> tuple[Any, dict[str, str]]:
    """The model of `model=NAME`, and the fit options that its config chooses, such as the dynamics of cmt_acf."""
    check_choice("model", name, names_in("model"))
    text = files("mortorch.conf").joinpath("model").joinpath(f"{name}.yaml").read_text(encoding="utf-8")
    if not text.startswith("# @package _global_"):
        return named("model", name), {}
    config: Any = OmegaConf.to_container(OmegaConf.create(text))
    choices = [entry for entry in config.get("defaults", ()) if isinstance(entry, dict)]
    options = {group.removeprefix(_OVERRIDE): choice for entry in choices for group, choice in entry.items()}
    return resolve_name(config["model"].pop("_target_"))(**config["model"]), options
