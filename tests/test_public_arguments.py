"""Every public name documents its arguments, and every configurable one checks them."""

import inspect
import math
import re
from collections import abc
from importlib import import_module
from pkgutil import resolve_name
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

import griffe
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mortorch
from mortorch import MortorchError
from mortorch._utils.arguments import AtLeast, AtMost, Between, Count, Key, annotations_of, checked
from mortorch.training.options import Options
from tests.helpers import ROOT

# The classes whose methods users call; those of models and dynamics are called by the framework.
WITH_METHODS = set(
    "MortalityData WeeklyDeaths Covariates Task Split Suite OutsideForecast Forecast Sensitivity Fitted "
    "FittedFactorModel FittedPanelFilter FittedAuto AutoPredictor Layout Neural TrainableModule WindowDataset "
    "WindowDataModule".split()
)


def parameters_of(item):
    """What a caller passes to a function, a method or a class. A constructor from another library has none."""
    if inspect.isclass(item) and not issubclass(item, tuple):  # a named tuple takes its fields in __new__
        owner = next(base for base in item.__mro__ if "__init__" in vars(base))
        if not owner.__module__.startswith("mortorch"):
            return []
        item = item.__init__
    return [parameter for parameter in inspect.signature(item).parameters.values() if parameter.name != "self"]


def methods_of(item):
    """The documented methods that users call."""
    if item.__name__ not in WITH_METHODS:
        return {}
    classes = [cls for cls in (item, *item.__bases__) if cls.__name__ in WITH_METHODS]
    members = {name: getattr(item, name) for cls in classes for name in vars(cls) if not name.startswith("_")}
    return {name: member for name, member in members.items() if callable(member) and member.__doc__}


def entries(pattern):
    """What the pages of the reference show, by the path under which they do."""
    text = "\n".join(page.read_text("utf-8") for page in sorted(ROOT.glob(f"docs/reference/{pattern}")))
    paths = [path.rpartition(".") for path in re.findall(r"^::: (\S+)", text, re.M)]
    return {f"{module}.{name}": getattr(resolve_name(module), name) for module, _, name in paths}


def exported():
    """The functions and classes of every `__all__` list and of the reference, and the methods that users call."""
    files = [file for file in ROOT.glob("mortorch/**/*.py") if re.search("^__all__", file.read_text("utf-8"), re.M)]
    modules = [".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__") for file in files]
    items = [getattr(module, name) for module in map(import_module, sorted(modules)) for name in module.__all__]
    items += entries("api/*.md").values()
    found = {
        f"{item.__module__}.{item.__name__}": item for item in items if inspect.isclass(item) or inspect.isroutine(item)
    }
    return found | {f"{path}.{name}": each for path, item in found.items() for name, each in methods_of(item).items()}


def configured():
    """What the configs build, and the settings of a fit and of a task."""
    texts = "\n".join(file.read_text("utf-8") for file in ROOT.glob("conf/**/*.yaml"))
    targets = {path: resolve_name(path) for path in sorted(re.findall(r"_target_: (mortorch[\w.]+)", texts))}
    of_a_fit = [mortorch.Trainer, mortorch.Ensemble, mortorch.Intervals, mortorch.models.Constraints, Options]
    others = [mortorch.models.Calibrated, mortorch.evaluation.Task, mortorch.suites.Suite]
    return targets | {kind.__name__: kind for kind in (*of_a_fit, *others)}


PUBLIC, CONFIGURED = exported(), configured()


def documented_in(item):
    sections = griffe.Docstring(inspect.getdoc(item) or "").parse("google", warnings=False)
    listed = [entry for section in sections if section.kind.value == "parameters" for entry in section.value]
    return [entry.name.lstrip("*") for entry in listed if entry.description.strip()]


def misdocumented(item):
    """The parameters that its docstring lacks, and those that it invents."""
    return sorted({parameter.name for parameter in parameters_of(item)} ^ set(documented_in(item)))


def unchecked(item):
    named = [each.name for each in parameters_of(item) if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    return [name for name in named if name not in annotations_of(item)]


def test_every_public_name_documents_its_parameters_and_no_others():
    assert {mortorch.fit, mortorch.models.LSTM, mortorch.Forecast.sample} <= set(PUBLIC.values())
    assert not {path: names for path, item in PUBLIC.items() if (names := misdocumented(item))}
    assert not [path for path, item in PUBLIC.items() if not inspect.getdoc(item)]


def test_the_reference_has_every_public_name():
    shown = [*entries("api/*.md").values(), *entries("api.md").values()]
    methods = {f"{path}.{name}" for path, item in PUBLIC.items() for name in methods_of(item)}
    assert not [path for path, item in PUBLIC.items() if item not in shown and path not in methods]


def test_the_reference_names_every_method_that_an_extension_must_write():
    # `restore` is needed only with `learned`, and the other two only by a network that gives its own variance.
    conditional = {"restore", "with_variance", "project_variance"}
    sections = (ROOT / "docs/reference/api.md").read_text("utf-8").split("\n### ")[1:]
    assert len(sections) > 10
    for section, kind in zip(sections, entries("api.md").values(), strict=True):
        required, optional, shown = (
            set(re.findall(r"\w+", "".join(re.findall(rf"\b{label}:(.*)", section))))
            for label in ("You write", "You may override", "members")
        )
        methods = dict(inspect.getmembers(kind, inspect.isfunction))
        unwritten = {name for name, method in methods.items() if "NotImplementedError" in method.__code__.co_names}
        assert unwritten - conditional <= required, kind
        assert required | optional == shown <= set(methods), kind


def test_everything_configurable_checks_all_its_arguments():
    assert {mortorch.models.LSTM, mortorch.dynamics.ARIMA, mortorch.losses.AbsoluteError} <= set(CONFIGURED.values())
    assert not {path: names for path, item in CONFIGURED.items() if (names := unchecked(item))}


def test_a_careless_function_would_be_found():
    def careless(years: Count, share=0.5):
        """Smooths.

        Args:
            years: The window.
            span: Gone.
        """

    assert misdocumented(careless) == ["share", "span"]
    assert unchecked(careless) == ["years", "share"]
    assert unchecked(checked()(careless)) == ["share"]


# One value of each kind, and the kinds that a type admits. This is written apart from `accepts`, as its oracle.
KINDS = {
    "flag": st.booleans(),
    "whole": st.integers(1000, 10**6),
    "fraction": st.floats(-1000, 1000).filter(lambda number: not number.is_integer()),
    "not finite": st.sampled_from([math.nan, math.inf, -math.inf]),
    "text": st.text("abc 1.", max_size=5).map("?{}".format),
    "list": st.lists(st.integers(2, 9), min_size=1, max_size=3),
    "mapping": st.dictionaries(st.just("key"), st.integers(), min_size=1),
    "none": st.none(),
    "object": st.builds(object),
}
LISTS = (list, tuple, set, frozenset, abc.Sequence, abc.Collection, abc.Iterable)
ADMITTED = {bool: ["flag"], int: ["whole"], float: ["whole", "fraction"]} | dict.fromkeys(LISTS, ("list",))


def alternatives(annotation, markers=()):
    """The members of a union, each with the markers that bound it."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return alternatives(parts[0], (*markers, *parts[1:]))
    if origin in (Union, UnionType):
        return [found for part in parts for found in alternatives(part, markers)]
    return [(annotation, markers)]


def admitted_by(kind, samples):
    origin = get_origin(kind) or kind or NoneType
    if origin is Any or isinstance(origin, TypeVar):
        return list(samples)
    if origin is Literal:
        return [name for name, value in samples.items() if value in get_args(kind)]
    return ADMITTED.get(origin) or [name for name, value in samples.items() if isinstance(value, origin)]


def beyond(marker, distance):
    match marker:
        case AtLeast(low):
            return [low - 1 - distance]
        case AtMost(high):
            return [high + 1 + distance]
        case Between(low, high):
            return [bound for bound in (low, low - distance, high, high + distance) if math.isfinite(bound)]
    return []


def wrong_values(annotation, samples, distance):
    """Values of another kind, numbers out of range, and lists that are too short or have a wrong entry."""
    members = alternatives(annotation)
    admitted = [admitted_by(kind, samples) for kind, _ in members]
    wrong = [value for name, value in samples.items() if not any(name in names for names in admitted)]
    numbers = [markers for (_, markers), names in zip(members, admitted, strict=True) if {"whole", "flag"} & {*names}]
    lists = [member for member, names in zip(members, admitted, strict=True) if "list" in names]
    choices = [choice for kind, _ in members if get_origin(kind) is Literal for choice in get_args(kind)]
    if len(numbers) == 1:
        wrong += [value for marker in numbers[0] for value in beyond(marker, distance) if value not in choices]
    if len(lists) == 1 and get_origin(lists[0][0]) in LISTS:
        kind, markers = lists[0]
        wrong += [[entry] * len(get_args(kind)) for entry in wrong_values(get_args(kind)[0], samples, distance)]
        wrong += [[] for marker in markers if isinstance(marker, AtLeast) and marker.low > 0]
    return wrong


def test_the_wrong_values_cover_kind_range_and_entries():
    samples = {"flag": True, "whole": 1000, "fraction": 0.5, "text": "?", "list": [2], "none": None}
    assert wrong_values(Count | None, samples, 3) == [True, 0.5, "?", [2], -3]
    assert wrong_values(bool, samples, 3) == [1000, 0.5, "?", [2], None]
    assert wrong_values(Annotated[list[Count], AtLeast(1)], samples, 0)[-3:] == [[None], [0], []]


ARGUMENTS = [
    (path, item, name, annotation)
    for item, path in {item: path for path, item in (PUBLIC | CONFIGURED).items()}.items()
    for name, annotation in annotations_of(item).items()
]


@settings(max_examples=3)  # each example tries every argument with every kind of value
@given(samples=st.fixed_dictionaries(KINDS), distance=st.integers(0, 1000))
def test_a_value_of_wrong_type_or_range_gets_an_error_that_names_the_argument(samples, distance):
    assert len(ARGUMENTS) > 300
    for path, item, name, annotation in ARGUMENTS:
        keys = [marker.name for _, markers in alternatives(annotation) for marker in markers if isinstance(marker, Key)]
        named = "|".join(map(re.escape, [name, *keys]))
        default = next(each.default for each in parameters_of(item) if each.name == name)
        for value in wrong_values(annotation, samples, distance):
            if value is not default:
                # The check comes before the call, so the other arguments can be left out.
                with pytest.raises(MortorchError) as caught:
                    item(**{name: value})
                assert re.search(rf"({named}) must be .+, not ", str(caught.value)), (path, name, value)
