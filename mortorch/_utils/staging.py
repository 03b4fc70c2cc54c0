"""Replaces many files of a folder at once, and leaves its other files alone.

The new files wait in the folder's stage. While they move into place, a stand-in takes the folder's name: a tree of
hard links that already looks like the result. So the name always leads to all old files or all new ones, and the
folder itself, in which a shell may stand, comes back. Where no stand-in is possible, a journal lists the moves,
and whoever comes next completes them.
"""

import ctypes
import errno
import json
import os
import shutil
import sys
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from mortorch._utils.atomic import is_full_disk, write_atomically, writing
from mortorch._utils.folder_lock import FolderInUse, is_held_by_another, locked
from mortorch.errors import MortorchError

STAGE = ".unfinished"
_JOURNAL, _SWAP_ENDING = ".mortorch.journal", ".mortorch-swap"
_MOST_LINKS = 20_000
_TRIES_OF_A_READER, _SECONDS_BETWEEN_TRIES = 20, 0.1
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def files_below(folder: Path) -> Iterator[str]:
    """Relative names. A symbolic link counts as a file."""
    for parent, folders, files in os.walk(folder):
        links = [name for name in folders if os.path.islink(os.path.join(parent, name))]
        yield from (Path(parent, name).relative_to(folder).as_posix() for name in [*files, *links])


def remove(folder: Path, names: Iterable[str]) -> None:
    """Removes files, and the subfolders that this empties."""
    for name in names:
        (folder / name).unlink(missing_ok=True)
        with suppress(OSError):
            for parent in Path(name).parents[:-1]:
                (folder / parent).rmdir()


def committed_files(root: Path, pattern: str) -> list[Path]:
    """The files below `root` that match, without those that are staged or left from a swap."""

    def found(wanted: str) -> list[Path]:
        return [
            file
            for file in sorted(root.rglob(wanted))
            if not any(part == STAGE or part.endswith(_SWAP_ENDING) for part in file.relative_to(root).parts)
        ]

    for journal in found(_JOURNAL):
        complete_for_reading(journal.parent)
    return found(pattern)


def is_half_committed(folder: Path) -> bool:
    return (folder / _JOURNAL).is_file()


def complete_for_reading(folder: Path) -> None:
    """Waits a moment for a writer that is still at it."""
    for tries_left in reversed(range(_TRIES_OF_A_READER)):
        try:
            if is_half_committed(folder):
                with locked(folder):
                    recover(folder)
            return
        except FolderInUse:
            if not tries_left:
                raise
            time.sleep(_SECONDS_BETWEEN_TRIES)


def recover(folder: Path) -> None:
    """Completes a commit that was cut short. The caller holds the folder's lock."""
    with writing(folder):
        if is_half_committed(folder):
            _move_in(folder, **json.loads((folder / _JOURNAL).read_bytes()))
            (folder / _JOURNAL).unlink()
        _dissolve_swap(folder.resolve())


def commit(folder: Path, new: Collection[str], obsolete: Collection[str], marker: str) -> None:
    """Moves the `new` files out of the stage and removes the `obsolete` ones. The caller holds the folder's lock.

    Files named `marker` say that their folder is whole, so they go first and come last.
    """
    new = sorted(new, key=lambda name: (Path(name).name == marker, -name.count("/"), name))
    obsolete = sorted(set(obsolete) - set(new))
    for name in new:
        if (folder / name).is_dir() or any((folder / parent).is_file() for parent in Path(name).parents):
            raise MortorchError(f"cannot write {folder / name}: a file or folder of the same name is in the way")
    replaces = obsolete or any((folder / name).exists() for name in new)
    with writing(folder):
        if replaces and _commit_behind_stand_in(folder.resolve(), new, obsolete, marker):
            return
    write_atomically(folder / _JOURNAL, json.dumps({"new": new, "obsolete": obsolete, "marker": marker}).encode())
    recover(folder)


def _move_in(folder: Path, new: list[str], obsolete: list[str], marker: str) -> None:
    """It may be repeated from any point."""
    waiting = [name for name in new if (folder / STAGE / name).exists()]
    for name in reversed([*obsolete, *waiting]):
        if Path(name).name == marker:
            (folder / name).unlink(missing_ok=True)
    remove(folder, obsolete)
    for name in waiting:
        _move(folder / STAGE / name, folder / name)


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        source.replace(target)
    except OSError as error:
        if error.errno != errno.EXDEV:  # a subfolder may lead to another disk
            raise
        write_atomically(target, source.read_bytes())
        source.unlink()


def _swap_of(folder: Path) -> tuple[Path, Path]:
    """The place of whichever of the folder and its stand-in is out of sight, and the list of their files."""
    swap = folder.parent / f".{folder.name}{_SWAP_ENDING}"
    return swap / "folder", swap / "files.json"


def _commit_behind_stand_in(folder: Path, new: list[str], obsolete: list[str], marker: str) -> bool:
    """False if nothing has changed, because this folder can have no stand-in."""
    hidden, _ = _swap_of(folder)
    try:
        try:
            if not _build_stand_in(folder, new, obsolete):
                return False
            _exchange(folder, hidden)
        except OSError as error:
            if is_full_disk(error):
                raise
            return False
        with suppress(OSError):  # the stand-in is whole, and then simply stays
            _move_in(hidden, new, obsolete, marker)
            _exchange(folder, hidden)
        return True
    finally:
        with suppress(OSError):  # the next writer tries again
            _dissolve_swap(folder)


def _build_stand_in(folder: Path, new: list[str], obsolete: list[str]) -> bool:
    # After a kill, a shell that stands in the folder would be left in the hidden one.
    if sys.platform != "linux" or os.path.ismount(folder) or Path.cwd().is_relative_to(folder):
        return False
    present = list(islice(files_below(folder), _MOST_LINKS))
    leads_elsewhere = any((folder / name).parent.resolve() != (folder / name).parent for name in [*new, *obsolete])
    if len(present) == _MOST_LINKS or leads_elsewhere or any(is_held_by_another(folder / name) for name in present):
        return False
    stand_in, listing = _swap_of(folder)
    stand_in.parent.mkdir()
    for parent, folders, _ in os.walk(folder):
        folders[:] = [name for name in folders if Path(parent, name) != folder / STAGE]
        (stand_in / Path(parent).relative_to(folder)).mkdir(mode=os.stat(parent).st_mode)
    kept = {name for name in present if not name.startswith(f"{STAGE}/")} - {*new, *obsolete}
    for source, names in ((folder, sorted(kept)), (folder / STAGE, new)):
        for name in names:
            (stand_in / name).parent.mkdir(parents=True, exist_ok=True)
            os.link(source / name, stand_in / name, follow_symlinks=False)
    remove(stand_in, obsolete)
    write_atomically(listing, json.dumps([*present, *new]).encode())
    return True


def _dissolve_swap(folder: Path) -> None:
    """A file that another program has made during the swap is brought back."""
    hidden, listing = _swap_of(folder)
    if listing.exists():
        for name in set(files_below(hidden)) - set(json.loads(listing.read_bytes())):
            if not os.path.lexists(folder / name):
                _move(hidden / name, folder / name)
    if hidden.parent.exists():
        shutil.rmtree(hidden.parent)


def _exchange(first: Path, second: Path) -> None:
    """Swaps two names in one step. Python has no call for it."""
    rename = getattr(ctypes.CDLL(None, use_errno=True), "renameat2", None)
    if rename is None or rename(_AT_FDCWD, bytes(first), _AT_FDCWD, bytes(second), _RENAME_EXCHANGE):
        number = ctypes.get_errno() if rename else errno.ENOSYS
        raise OSError(number, os.strerror(number), str(first))
