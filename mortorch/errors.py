"""The error and the warning through which mortorch speaks to its user."""

import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from numbers import Number
from typing import Any


class MortorchError(ValueError):
    """Input, settings or a result that cannot be used. The message names the cause."""


class MortorchWarning(UserWarning):
    """A result stands, but the user should know something about it."""


def warn(message: str) -> None:
    warnings.warn(message, MortorchWarning, stacklevel=3)


@contextmanager
def during(step: str) -> Iterator[None]:
    """Names the step in errors about a part of the data, which would be false of the whole."""
    try:
        yield
    except MortorchError as error:
        raise MortorchError(f"in {step}: {error}") from error


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in choices:
        raise MortorchError(f"{name} must be one of {listing(choices, 60)}, not {value!r}")


def check_type(name: str, value: object, kind: Any, wanted: str) -> None:
    if not isinstance(value, kind):
        raise MortorchError(f"{name} must be {wanted}, not {described(value)}")


def described(value: object) -> str:
    """A wrong value, in few enough words for a message."""
    if isinstance(value, type):
        return f"the class {value.__name__}"
    package = type(value).__module__.partition(".")[0]
    if package in ("builtins", "omegaconf") or isinstance(value, Number):
        return f"{value!r:.60}"
    return f"a {package} {type(value).__name__}"


def is_count(value: object, minimum: int) -> bool:
    return not isinstance(value, bool) and hasattr(value, "__index__") and value.__index__() >= minimum


def check_count(name: str, value: object, minimum: int = 1) -> None:
    if not is_count(value, minimum):
        raise MortorchError(f"{name} must be a whole number of at least {minimum}, not {value!r}")


def check_between(name: str, value: object, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not low < value < high:
        raise MortorchError(f"{name} must be above {low} and below {high}, not {value!r}")


def listing(items: Iterable[object], most: int = 6) -> str:
    """Items joined for a message, cut off after `most`."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def by_number(count: int, one: str, several: str) -> str:
    """The words that agree with a count."""
    return one if count == 1 else several


def counted(count: int, noun: str, several: str = "") -> str:
    """Such as "1 cell" or "2,000 cells". `several` is for words that take more than an s, such as "cells have"."""
    return f"{count:,} {by_number(count, noun, several or noun + 's')}"


def listed(items: Collection[object], one: str, several: str) -> str:
    """The items as the subject of a sentence, such as "SWE has" or "SWE, NOR have"."""
    return f"{listing(items)} {by_number(len(items), one, several)}"


def as_list(name: str, values: object) -> list[object]:
    if not isinstance(values, list | tuple) or not values:
        raise MortorchError(f"{name} must be a list with at least one entry, not {values!r}")
    return list(values)
