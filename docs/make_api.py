"""Writes api.md from the docstrings: python docs/make_api.py"""

import inspect
import re
from importlib import import_module
from pathlib import Path

import pandas as pd

import mortorch

PACKAGES = ("data", "models", "dynamics", "selection", "evaluation", "actuarial", "suites", "report")
ALSO = {
    "training.options": ["Options"],
    "training.fitted": ["Fitted"],
    "auto": ["FittedAuto"],
    "training.plain": ["TrainableModule"],
    "training.factor.fitted": ["FittedFactorModel"],
    "training.losses": ["Poisson", "NegativeBinomial", "Binomial", "RobustPoisson", "AbsoluteError", "SquaredError"],
}
# Their methods are what users call; those of models and dynamics are called by the framework.
WITH_METHODS = {
    *("MortalityData", "WeeklyDeaths", "Covariates", "Task", "Split", "Forecast", "Sensitivity"),
    *(
        "Fitted",
        "FittedFactorModel",
        "FittedAuto",
        "Layout",
        "Neural",
        "TrainableModule",
        "WindowDataset",
        "WindowDataModule",
    ),
}


def call(name: str, function: object) -> str:
    """The signature without annotations."""
    parameters = [own for own in inspect.signature(function).parameters.values() if own.name not in ("self", "tags")]
    text = ", ".join(str(own.replace(annotation=own.empty)) for own in parameters)
    return f"{name}({re.sub('=<.*?>', '=...', text)})"


def entry(name: str, item: object) -> list[str]:
    if inspect.isclass(item) and issubclass(item, Exception | pd.DataFrame):
        return [f"### {name}", inspect.cleandoc(item.__doc__)]
    # A named tuple takes its fields in __new__.
    built_by_init = inspect.isclass(item) and not issubclass(item, tuple)
    lines = [f"### {name}", f"`{call(name, item.__init__ if built_by_init else item)}`"]
    if item.__doc__ and not item.__doc__.startswith(f"{name}("):
        lines.append(inspect.cleandoc(item.__doc__))
    if name in WITH_METHODS:
        methods = []
        for key, own in vars(item).items():
            function = getattr(own, "fget", None) or getattr(own, "func", None) or getattr(item, key)
            if not key.startswith("_") and callable(function) and function.__doc__:
                shown = (
                    call(key, function) if inspect.isroutine(getattr(item, key)) and not hasattr(own, "func") else key
                )
                methods.append(f"- `{shown}`: {' '.join(function.__doc__.split())}")
        lines.append("\n".join(methods))
    return lines


def reference() -> str:
    blocks, seen = ["# API reference", "Made from the docstrings by `python docs/make_api.py`."], set()
    modules = {"mortorch": mortorch.__all__} | {
        f"mortorch.{name}": import_module(f"mortorch.{name}").__all__ for name in PACKAGES
    }
    for module, names in (modules | {f"mortorch.{name}": own for name, own in ALSO.items()}).items():
        blocks.append(f"## {module}")
        for name in names:
            item = getattr(import_module(module), name)
            if not inspect.ismodule(item) and item not in seen:
                seen.add(item)
                blocks += entry(name, item)
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), encoding="utf-8")
