"""Errors and warnings as single lines."""

import difflib
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from hydra.errors import HydraException, InstantiationException
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from mortorch.errors import MortorchError, MortorchWarning

if TYPE_CHECKING:  # a mistyped key is reported without waiting for torch
    from mortorch.data import Reading


def one_line(error: BaseException) -> str | None:
    """The message for a mistake of the user's; None for a fault, which deserves its traceback."""
    if isinstance(error, InstantiationException) and isinstance(error.__cause__, MortorchError | TypeError):
        return str(error.__cause__)
    if isinstance(error, MissingMandatoryValue):
        return f"this run needs {error.full_key}=..."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if not isinstance(error, MortorchError | HydraException | OmegaConfBaseException):
        return None
    text = str(error)
    if unknown := re.match(r"Could not override '(.+?)'", text):
        close = [key for key in difflib.get_close_matches(unknown[1], _keys(unknown[1]), 2) if key != unknown[1]]
        hint = f"did you mean {close[0]}?" if close else "add --cfg job to see all keys"
        return f"unknown key {unknown[1]!r} for this configuration; {hint}"
    return " ".join(re.split(r"Config search path|See https", text)[0].split())


def _keys(like: str) -> list[str]:
    root = files("mortorch.conf")
    group = root.joinpath(like.partition(".")[0])
    within = "." in like and group.is_dir()
    texts = [file.read_text() for file in (group if within else root).iterdir() if file.name.endswith(".yaml")]
    keys = re.findall(r"^(?:  - )?(\w+):", "\n".join(texts), re.MULTILINE)
    return sorted({f"{group.name}.{key}" if within else key for key in keys})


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
