"""Checks arguments against their annotations, for calls from Python and from Hydra alike.

Declare the type and the range once, in the signature, and decorate the function or class:

    @checked("model")
    class Smoother:
        def __init__(self, years: Count = 15, share: Annotated[float, Between(0, 1)] = 0.5,
                     link: Literal["log", "logit"] = "log") -> None: ...

`Smoother(years=0)` then raises "model.years must be a whole number of at least 1, not 0". On a dataclass,
`@checked` stands above `@dataclass`. A rule that ties two arguments together stays in the function's body.

A float may be any finite real number, a bool may be 0 or 1, and a sequence may be any collection but a
string or a mapping. Values are never converted.
"""

import inspect
import math
import os
import sys
from collections import abc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, wraps
from numbers import Real
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from mortorch.errors import MortorchError, described, listing

Checkable = TypeVar("Checkable", bound=Callable[..., Any])

_MOST_CHOICES_SHOWN = 60
_COLLECTIONS = (list, tuple, set, frozenset, abc.Sequence, abc.Collection, abc.Iterable)
_enforced = ContextVar("arguments_are_checked", default=True)


@dataclass(frozen=True)
class AtLeast:
    """The lowest value of a number, or the least length of a list."""

    low: float


@dataclass(frozen=True)
class AtMost:
    """The highest value of a number."""

    high: float


@dataclass(frozen=True)
class Between:
    """Bounds that a number must not reach."""

    low: float
    high: float = math.inf


@dataclass(frozen=True)
class Wanted:
    """What an error says is wanted, in place of the words that are made from the type."""

    words: str


@dataclass(frozen=True)
class Key:
    """The config key of an argument, where that is not GROUP.ARGUMENT."""

    name: str


Count = Annotated[int, AtLeast(1)]
Natural = Annotated[int, AtLeast(0)]
Positive = Annotated[float, Between(0)]
NonNegative = Annotated[float, AtLeast(0)]
Share = Annotated[float, Between(0, 1)]


def checked(group: str = "") -> Callable[[Checkable], Checkable]:
    """Makes a function, or the constructor of a class, check its arguments.

    Args:
        group: The config group that errors name before the argument, such as "model".
    """

    def decorate(target: Any) -> Any:
        if isinstance(target, type):
            target.__init__ = _checking(target.__init__, group)  # type: ignore[misc]
            return target
        return _checking(target, group)

    return decorate


def check_argument(name: str, value: object, annotation: Any) -> None:
    """Checks one value that is no argument of a decorated function.

    Args:
        name: What the error calls it.
        value: The value.
        annotation: Its type, with the markers of this module.
    """
    if not accepts(annotation, value):
        raise MortorchError(f"{name} must be {wanted(annotation)}, not {described(value)}")


@contextmanager
def as_stored() -> Iterator[None]:
    """Suspends the checks. An earlier release may have stored a value that is refused today."""
    token = _enforced.set(False)
    try:
        yield
    finally:
        _enforced.reset(token)


def annotations_of(target: Callable[..., Any]) -> dict[str, Any]:
    """The annotations that `checked` enforces on a function or class, by argument; empty if it is not decorated."""
    function = target.__init__ if isinstance(target, type) else target  # type: ignore[misc]
    return _annotations(inspect.unwrap(function)) if hasattr(function, "checked_group") else {}


def _checking(function: Callable[..., Any], group: str) -> Callable[..., Any]:
    parameters = inspect.signature(function).parameters.values()
    positional = [each.name for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]
    defaults = {each.name: each.default for each in parameters}

    @wraps(function)
    def checking(*args: Any, **kwargs: Any) -> Any:
        if _enforced.get():
            annotations = _annotations(function)
            for name, value in (*zip(positional, args, strict=False), *kwargs.items()):
                if name in annotations and value is not defaults[name] and not accepts(annotations[name], value):
                    check_argument(_key_of(name, annotations[name], group), value, annotations[name])
        return function(*args, **kwargs)

    checking.checked_group = group  # type: ignore[attr-defined]
    return checking


@cache
def _annotations(function: Callable[..., Any]) -> dict[str, Any]:
    """Resolved at the first call, when the names that they refer to exist."""
    hints = get_type_hints(function, include_extras=True)
    parameters = inspect.signature(function).parameters.values()
    named = [each.name for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    return {name: hints[name] for name in named if name in hints}


def _key_of(name: str, annotation: Any, group: str) -> str:
    key = _marker(annotation, Key)
    return key.name if key else f"{group}.{name}".removeprefix(".")


def _marker(annotation: Any, kind: type) -> Any:
    markers = get_args(annotation)[1:] if get_origin(annotation) is Annotated else ()
    return next((marker for marker in reversed(markers) if isinstance(marker, kind)), None)


def accepts(annotation: Any, value: Any) -> bool:
    """Whether the value has this type and lies in its range."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return accepts(parts[0], value) and (value is None or all(_within(marker, value) for marker in parts[1:]))
    if origin in (Union, UnionType):
        return any(accepts(part, value) for part in parts)
    if origin is Literal:
        return any(
            (value is None if choice is None else accepts(type(choice), value)) and value == choice for choice in parts
        )
    if origin is type:
        return isinstance(value, type) and (parts[0] is Any or issubclass(value, parts[0]))
    if origin in (dict, abc.Mapping):
        return isinstance(value, abc.Mapping) and all(
            accepts(parts[0], key) and accepts(parts[1], entry) for key, entry in value.items()
        )
    if origin in _COLLECTIONS:
        return _accepts_collection(origin, parts, value)
    return _accepts_class(origin or annotation, value)


def _accepts_collection(origin: type, parts: tuple[Any, ...], value: Any) -> bool:
    if isinstance(value, str | bytes | abc.Mapping) or _is_scalar_array(value):
        return False
    if not isinstance(value, abc.Collection):
        return origin is abc.Iterable and isinstance(value, abc.Iterable)  # a look would use up an iterator
    if origin is tuple and parts[-1] is not Ellipsis:
        return len(value) == len(parts) and all(map(accepts, parts, value))
    return all(accepts(parts[0], entry) for entry in value)


def _accepts_class(kind: Any, value: Any) -> bool:
    if kind in (bool, int, float):
        if _is_scalar_array(value):
            value = value.item()
        if kind is bool:
            return isinstance(value, int) and value in (0, 1)
        is_number = isinstance(value, int if kind is int else Real) and not isinstance(value, bool)
        return is_number and abs(value) <= sys.float_info.max
    if kind is Real:  # unlike a float, it may be infinite
        return isinstance(value, Real) and not isinstance(value, bool)
    if kind is Path:
        return isinstance(value, os.PathLike)
    return kind is Any or isinstance(kind, TypeVar) or isinstance(value, NoneType if kind is None else kind)


def _is_scalar_array(value: Any) -> bool:
    """A number of NumPy or torch, neither of which this module waits for."""
    return getattr(value, "ndim", None) == 0 and not isinstance(value, type)


def _within(marker: object, value: Any) -> bool:
    is_list = isinstance(value, abc.Sized) and not _is_scalar_array(value)
    match marker:
        case AtLeast(low):
            return bool((len(value) if is_list else value) >= low)
        case AtMost(high):
            return bool(value <= high)
        case Between(low, high):
            return bool(low < value < high)
    return True


def wanted(annotation: Any) -> str:
    """The type and the range in words, such as "a whole number of at least 1"."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        given = _marker(annotation, Wanted)
        return given.words if given else _with_range(annotation)
    if origin in (Union, UnionType):
        return ", or ".join(dict.fromkeys(wanted(part) for part in parts if part is not NoneType))
    if origin is Literal:
        return f"one of {listing(parts, _MOST_CHOICES_SHOWN)}"
    if origin is type:
        return "a class" if parts[0] is Any else f"a subclass of {parts[0].__name__}"
    if origin is tuple and parts[-1] is not Ellipsis:
        return f"a list of {len(parts)} entries ({'; '.join(dict.fromkeys(map(wanted, parts)))})"
    if origin in _COLLECTIONS:
        return "a list" if parts[0] is Any else f"a list in which each entry is {wanted(parts[0])}"
    kind = origin or annotation
    return _PLAIN_WORDS.get(kind) or f"{'an' if kind.__name__[0] in 'AEIO' else 'a'} {kind.__name__}"


def _with_range(annotation: Any) -> str:
    kind = get_args(annotation)[0]
    least, most, between = (_marker(annotation, marker) for marker in (AtLeast, AtMost, Between))
    if least and get_origin(kind) in _COLLECTIONS:
        return wanted(kind).replace("a list", f"a list of {least.low} or more entries", 1)
    bounds = [f"of at least {least.low}"] if least else []
    if between:
        bounds += [f"above {between.low}"] * math.isfinite(between.low)
        bounds += [f"below {between.high}"] * math.isfinite(between.high)
    if most:
        bounds.append(f"{'' if bounds else 'of '}at most {most.high:,}")
    return f"{wanted(kind)} {' and '.join(bounds)}".strip()


_PLAIN_WORDS: dict[Any, str] = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "a string",
    Path: "a path",
    dict: "a mapping",
    abc.Mapping: "a mapping",
    abc.Callable: "a function",
    NoneType: "null",
    Any: "anything",
}
