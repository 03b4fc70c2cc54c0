"""One writer for a folder, by a lock that the operating system drops when its process ends.

The `filelock` package cannot keep a note in the locked file, and on a file system without locks it leaves a
marker that outlives a killed process.
"""

import json
import os
import platform
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

from mortorch._utils.atomic import writing
from mortorch.errors import MortorchError, warn

RUN_LOCK, SWEEP_LOCK = ".mortorch.lock", ".mortorch.sweep.lock"
_TRIES_FOR_THE_NOTE, _SECONDS_BETWEEN_TRIES = 20, 0.02
_held: set[int] = set()


class FolderInUse(MortorchError):
    """`writer` is the note of the process that holds the lock."""

    writer: Mapping[str, Any] = {}


@contextmanager
def locked(folder: Path, note: Mapping[str, Any] | None = None, name: str = RUN_LOCK) -> Iterator[None]:
    """Makes the folder and holds it, or raises `FolderInUse`. A folder that it made is removed if it stays empty."""
    file = folder / name
    made = list(takewhile(lambda path: not path.exists(), [folder, *folder.parents]))
    descriptor = None
    try:
        with writing(file):
            descriptor = _acquire(file)
            _held.add(descriptor)
            os.ftruncate(descriptor, 0)
            os.write(descriptor, json.dumps({"process": os.getpid(), "host": platform.node(), **(note or {})}).encode())
        yield
    finally:
        if descriptor in _held:
            with suppress(OSError):
                file.unlink()  # while it is held, so that nobody locks a file that is about to go
            _held.remove(descriptor)
            os.close(descriptor)
        with suppress(OSError):
            for path in made:
                path.rmdir()


def is_held_by_another(file: Path) -> bool:
    """Whether the file is a lock that another process holds."""
    if file.name not in (RUN_LOCK, SWEEP_LOCK) or any(_is_open_as(file, descriptor) for descriptor in _held):
        return False
    with file.open("r+b") as opened:
        return not _try_to_lock(opened.fileno(), file)


def _acquire(file: Path) -> int:
    while True:
        file.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
        if not _try_to_lock(descriptor, file):
            os.close(descriptor)
            raise _in_use(file)
        if _is_open_as(file, descriptor):  # or else its last holder has just removed it
            return descriptor
        os.close(descriptor)


def _try_to_lock(descriptor: int, file: Path) -> bool:
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):
        warn(f"{file.parent} cannot be locked on this file system; see to it that no other run writes there")
    return True


def _is_open_as(file: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(file.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False


def _in_use(file: Path) -> FolderInUse:
    writer = {}
    for _ in range(_TRIES_FOR_THE_NOTE):  # the holder writes it just after locking
        with suppress(OSError, ValueError):
            writer = json.loads(file.read_bytes())
            break
        time.sleep(_SECONDS_BETWEEN_TRIES)
    who = f" (process {writer['process']} on {writer['host']})" if writer else ""
    error = FolderInUse(f"another run is writing to {file.parent}{who}; wait for it, or choose another output_dir")
    error.writer = writer
    return error


def _leave_to_parent() -> None:
    """A forked worker shares its parent's locks, and would keep them after the parent is killed."""
    while _held:
        os.close(_held.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_to_parent)
