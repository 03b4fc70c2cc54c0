"""Errors and warnings as single lines."""

import difflib
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import TYPE_CHECKING, Any

from hydra.errors import HydraException, InstantiationException
from omegaconf import OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from mortorch._utils.atomic import is_full_disk
from mortorch.errors import MortorchError, MortorchWarning

if TYPE_CHECKING:  # a mistyped key is reported without waiting for torch
    from mortorch.data import Reading

_LEAST_LIKENESS = 0.7


def one_line(error: BaseException) -> str | None:
    """The message for a mistake of the user's; None for a fault, which deserves its traceback."""
    if isinstance(error, InstantiationException) and isinstance(error.__cause__, MortorchError | TypeError):
        return str(error.__cause__)
    if isinstance(error, MissingMandatoryValue):
        return f"this run needs {error.full_key}=..."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if is_full_disk(error):
        return f"cannot write a file: {error.strerror}"
    if not isinstance(error, MortorchError | HydraException | OmegaConfBaseException):
        return None
    text = str(error)
    if unknown := re.match(r"Could not override '(.+?)'", text):
        return f"unknown key {unknown[1]!r} for this configuration; {_hint_for(unknown[1])}"
    return " ".join(re.split(r"Config search path|See https", text)[0].split())


def _hint_for(key: str) -> str:
    """Only the last part is matched, since the start that all keys of a group share would make any two look alike."""
    parent, dot, name = key.rpartition(".")
    names = _names_under(parent)
    if name not in names and (close := difflib.get_close_matches(name, names, 1, _LEAST_LIKENESS)):
        return f"did you mean {parent}{dot}{close[0]}?"
    group, _, rest = key.partition(".")
    groups = [] if names else _names_under("")
    if group not in groups and (close := difflib.get_close_matches(group, groups, 1, _LEAST_LIKENESS)):
        return f"did you mean {close[0]}.{rest}?"
    for_user_module = f", or write +{key}=... for an argument of your own module" * (parent == "model")
    return f"add --cfg job to see all keys{for_user_module}"


def _names_under(parent: str) -> list[str]:
    """The keys that any of the packaged configs has there."""
    root, (group, *within) = files("mortorch.conf"), parent.split(".")
    nodes = _configs_in(root.joinpath(group)) if root.joinpath(group).is_dir() else []
    if group:
        nodes += [config.get(group) for config in _configs_in(root)]
    for name in within:
        nodes = [node.get(name) for node in nodes if isinstance(node, dict)]
    groups = [] if parent else [entry.name for entry in root.iterdir() if entry.is_dir()]
    return sorted({*groups, *(str(name) for node in nodes if isinstance(node, dict) for name in node)} - {"defaults"})


def _configs_in(folder: Traversable) -> list[Any]:
    texts = [file.read_text(encoding="utf-8") for file in folder.iterdir() if file.name.endswith(".yaml")]
    return [OmegaConf.to_container(OmegaConf.create(text)) for text in texts]


def announce(step: str) -> None:
    print(f"{step} ...", file=sys.stderr)


def announced(reading: "Reading | None", warned: Sequence[str]) -> dict[str, Any] | None:
    """Prints the notes of a reading that were not warnings, and returns its entry for metrics.json."""
    if reading is None:
        return None
    for note in reading.notes:
        if note not in warned:
            print(f"note: {note}", file=sys.stderr)
    return reading.to_dict()


@contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """Prints each of mortorch's warnings once, and collects them for the run's record."""
    notes: list[str] = []
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if not issubclass(category, MortorchWarning):
            usual(message, category, *args, **kwargs)
        elif str(message) not in notes:
            notes.append(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", MortorchWarning)
        warnings.showwarning = show
        yield notes
