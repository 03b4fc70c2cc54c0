"""Writes api.md from the docstrings: python docs/make_api.py"""

import inspect
import re
import textwrap
from dataclasses import is_dataclass
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import griffe
import pandas as pd

import mortorch

PARAGRAPH = "\n\n"
PACKAGES = ("data", "models", "dynamics", "procedures", "evaluation", "actuarial", "evaluation.suites", "report")
ALSO = {
    "training.options": ["Options"],
    "training.fitted": ["Fitted"],
    "procedures.auto": ["FittedPanelFilter", "FittedAuto"],
    "training.lightning.trainable_module": ["TrainableModule"],
    "training.factor.fitted": ["FittedFactorModel"],
    "training.losses": ["Poisson", "NegativeBinomial", "Binomial", "RobustPoisson", "AbsoluteError", "SquaredError"],
}
# Their methods are what users call; those of models and dynamics are called by the framework.
WITH_METHODS = set(
    "MortalityData WeeklyDeaths Covariates Task Split Suite OutsideForecast Forecast Sensitivity Fitted "
    "FittedFactorModel FittedPanelFilter FittedAuto Layout Neural TrainableModule WindowDataset "
    "WindowDataModule".split()
)
# These have no entry, so their methods are listed with their subclasses.
UNLISTED_BASES = {"AutoPredictor"}


class ExtensionPoint(NamedTuple):
    """A class to subclass or to return. `required` and `optional` name the methods to write, separated by spaces."""

    path: str
    use: str
    required: str
    optional: str = ""


EXTENSION_POINTS = (
    ExtensionPoint(
        "models.FactorModel",
        "Subclass it for a classical model, and pass a list of terms to its constructor, as `APCI` does.",
        "",
        "declaration default_dynamics constrain",
    ),
    ExtensionPoint(
        "models.factor.terms.Term",
        "Subclass it, as a frozen dataclass, for a new summand of a classical model. `Level` is the shortest example.",
        "effects products",
        "start normalise",
    ),
    ExtensionPoint(
        "models.neural.network.Network",
        "Subclass it for a network that [`Neural`](modules.md) cannot express, and whose layers hold all members at "
        "once. The class attribute `recipe` gives its default training.",
        "study build examples forward project",
        "declaration cell_losses with_variance project_variance",
    ),
    ExtensionPoint(
        "models.neural.recursive.RecursiveNetwork",
        "Subclass it for a `Network` that predicts one year from a window. It cuts the windows and runs the recursion.",
        "build forward",
        "encode",
    ),
    ExtensionPoint(
        "training.neural.hardware.kernel_choice.HasKernels",
        "A `Network` with the attribute `kernel` and these methods gets the [trial of kernels](kernels.md#the-trial). "
        "It is a protocol, so you need not inherit from it.",
        "kernels_for with_kernel",
    ),
    ExtensionPoint(
        "training.fitted.Procedure",
        "Subclass it for a model that does its own fitting. Return the fit of another model, or your own `Fitted`.",
        "fit",
        "declaration",
    ),
    ExtensionPoint(
        "procedures.search.Search",
        "Subclass it for a `Procedure` that chooses among classical models.",
        "candidates",
    ),
    ExtensionPoint(
        "training.fitted.Fitted",
        "Subclass it, as a frozen dataclass, for the result of a `Procedure` that forecasts in a way of its own.",
        "_forecast",
        "declaration holdings tables",
    ),
    ExtensionPoint(
        "models.declaration.Declaration",
        "Return it from the method `declaration` of your model or predictor. Warnings of idle settings follow from it.",
        "",
    ),
    ExtensionPoint(
        "training.fitted.Holdings",
        "Return it from the method `holdings` of your predictor, if its fields do not tell what it holds.",
        "",
    ),
    ExtensionPoint(
        "training.losses.Loss",
        "Subclass it, as a frozen dataclass, for a loss that serves classical models and networks alike.",
        "__call__",
        "derivatives log_likelihood",
    ),
    ExtensionPoint(
        "dynamics.Dynamics",
        "Subclass it, as a frozen dataclass, for a new way to project the indices of a classical model.",
        "fit",
    ),
    ExtensionPoint(
        "dynamics.Process",
        "Subclass it for what your `Dynamics.fit` returns, and keep the `Series` as the attribute `series`.",
        "central sample",
        "covariance estimates",
    ),
    ExtensionPoint(
        "dynamics.shocks.base.ShockDynamics",
        "Subclass it, as a frozen dataclass, for `Dynamics` with shocks. Set the class attribute `n_parameters`.",
        "estimate simulate",
    ),
    ExtensionPoint(
        "actuarial.Quantity",
        "Subclass it, as a frozen dataclass, for anything that you compute from death rates. `value`, `value_table` "
        "and `sensitivity` then give its values, intervals and gradients.",
        "cells evaluate",
        "labels",
    ),
    ExtensionPoint(
        "actuarial.contracts.Contract",
        "Subclass it, as a frozen dataclass, for a `Quantity` that insures one life. It finds the cells for you.",
        "evaluate",
    ),
)
EXTENDING = (
    "These are the classes that you need to add something of your own. A plain `nn.Module` needs none of them; "
    "see [Your own module](modules.md). A checkpoint stores the name of your class and the arguments of its "
    "constructor, so import the class before you load one."
)


def sections() -> dict[str, list[str]]:
    """The public names, by the module under which the reference lists them."""
    exported = {f"mortorch.{name}": import_module(f"mortorch.{name}").__all__ for name in PACKAGES}
    return {"mortorch": mortorch.__all__} | exported | {f"mortorch.{name}": names for name, names in ALSO.items()}


def parameters_of(item: object) -> list[inspect.Parameter]:
    """What a caller passes to a function, a method or a class. A constructor from another library has none."""
    if inspect.isclass(item) and not issubclass(item, tuple):  # a named tuple takes its fields in __new__
        owner = next(base for base in item.__mro__ if "__init__" in vars(base))
        if not owner.__module__.startswith("mortorch"):
            return []
        item = item.__init__
    return [parameter for parameter in inspect.signature(item).parameters.values() if parameter.name != "self"]


def methods_of(item: object) -> dict[str, object]:
    """The documented methods and properties that users call."""
    if item.__name__ not in WITH_METHODS:
        return {}
    classes = [item, *(base for base in item.__bases__ if base.__name__ in UNLISTED_BASES)]
    members = {name: getattr(item, name) for cls in classes for name in vars(cls) if not name.startswith("_")}
    return {
        name: member
        for name, member in members.items()
        if (inspect.isroutine(member) or isinstance(member, property)) and member.__doc__
    }


def call(name: str, item: object) -> str:
    """The signature without annotations, or the bare name of a property."""
    if not callable(item):
        return name
    plain = inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters_of(item)])
    text = str(plain)
    for default in (parameter.default for parameter in plain.parameters.values()):
        if is_dataclass(default) and default == type(default)():
            text = text.replace(repr(default), f"{type(default).__name__}()")
    return name + re.sub("=<.*?>", "=...", text)


def one_line(text: str) -> str:
    return " ".join(text.split())


def paragraphs_of(item: object) -> list[str]:
    """A Google docstring as Markdown, with a list of the parameters."""
    docstring = inspect.getdoc(item) or ""
    paragraphs = []
    for section in griffe.Docstring(docstring).parse("google", warnings=False):
        match section.kind.value:
            case "text":
                paragraphs.append(section.value)
            case "parameters" | "attributes" as kind:
                paragraphs += ["Attributes:"] * (kind == "attributes")
                paragraphs.append("\n".join(f"- `{each.name}`: {one_line(each.description)}" for each in section.value))
            case "returns" | "yields":
                # Griffe would take the words before a colon for a type.
                heading = f"{section.kind.value.capitalize()}:"
                paragraphs.append(f"{heading} {one_line(docstring.partition(heading)[2].split(PARAGRAPH)[0])}")
            case other:
                raise ValueError(f"the docstring of {item} has a section of {other}, which this script cannot show")
    return paragraphs


def list_item(heading: str, item: object) -> str:
    """A method, with its parameters and further paragraphs indented below it."""
    first, *rest = paragraphs_of(item) or [""]
    text = PARAGRAPH.join([f"`{heading}`: {first}".removesuffix(": "), *rest])
    return "- " + textwrap.indent(text, "  ").lstrip()


def entry(name: str, item: object) -> list[str]:
    is_built_by_us = inspect.isclass(item) and issubclass(item, Exception | pd.DataFrame)
    lines = [f"### {name}"] if is_built_by_us else [f"### {name}", f"`{call(name, item)}`"]
    if item.__doc__ and not item.__doc__.startswith(f"{name}("):
        lines += paragraphs_of(item)
    if methods := methods_of(item):
        lines += ["Methods and properties:", *(list_item(call(key, method), method) for key, method in methods.items())]
    return lines


def method_to_write(kind: type, name: str) -> str:
    """The signature with its types, and the docstring, which may be that of a base class."""
    function = getattr(kind, name)
    # torch's placeholder for `forward` says nothing about our networks; the docstrings of their classes do.
    if not function.__module__.startswith("mortorch"):
        return f"- `{name}`, as described above"
    signature = re.sub(r"\b(\w+\.)+|(?<=\()self(, )?|'", "", str(inspect.signature(function)))
    return list_item(name + signature, function)


def extension_entry(point: ExtensionPoint) -> list[str]:
    module, _, name = f"mortorch.{point.path}".rpartition(".")
    kind = getattr(import_module(module), name)
    # .ci/check_api.py reads "### Name" as a member of the section's module, and passes over a heading in backticks.
    lines = [f"### `{module}.{name}`", point.use, *paragraphs_of(kind)]
    for title, methods in (("You write:", point.required), ("You may also override:", point.optional)):
        if methods:
            lines += [title, *(method_to_write(kind, method) for method in methods.split())]
    return lines


def reference() -> str:
    opening = (
        "This page lists what you can call, package by package, and then the [classes that you can extend]"
        "(#extension-points). It is made from the docstrings by `python docs/make_api.py`."
    )
    blocks, seen = ["# API reference", opening], set()
    for module, names in sections().items():
        blocks.append(f"## {module}")
        for name in names:
            item = getattr(import_module(module), name)
            if not inspect.ismodule(item) and item not in seen:
                seen.add(item)
                blocks += entry(name, item)
    blocks += ["## Extension points", EXTENDING]
    blocks += [line for point in EXTENSION_POINTS for line in extension_entry(point)]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), encoding="utf-8")
