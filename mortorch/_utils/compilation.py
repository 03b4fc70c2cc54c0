"""Numba's `njit` with a cache that any number of processes can share, and that may be missing.

Importing this module imports Numba, which is slow. So import a module that uses it only where it is needed.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

from mortorch.errors import warn


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Use it in place of `njit(cache=True, **options)`. A closure may hold numbers, which become constants."""

    def decorate(function: Callable[..., Any]) -> Any:
        if function.__closure__:
            # Machine code is linked by name, and two shapes from two processes may meet in a third.
            function.__qualname__ += "_" + _digest([cell.cell_contents for cell in function.__closure__])
        dispatcher = numba.njit(**options)(function)
        try:
            dispatcher._cache = _SharedCache(function)
        except RuntimeError:  # Numba found no folder that it can write to
            _warn_of_missing_cache()
        return dispatcher

    return decorate


@cache
def _warn_of_missing_cache() -> None:
    warn("no folder for compiled code is writable, so every run compiles it again; set NUMBA_CACHE_DIR to one that is")


def _digest(content: object) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]


class _SharedCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _FilePerKey(self.cache_path, self._impl.filename_base, self._impl.locator.get_source_stamp())


class _FilePerKey:
    """Gives each key, which is a signature on a kind of processor, an index of its own.

    Numba numbers the entries of an index without a lock, so two processes can give one number to
    different code. Here, processes that write to the same file write the same thing, and do so atomically.
    """

    def __init__(self, folder: str, name: str, source_stamp: object) -> None:
        self.folder, self.name, self.source_stamp = folder, name, source_stamp

    def load(self, key: object) -> Any:
        with suppress(OSError):  # such as another user's file
            return self._index_of(key).load(key)
        return None

    def save(self, key: object, code: object) -> None:
        try:
            self._index_of(key).save(key, code)
        except OSError:  # such as a full quota
            _warn_of_missing_cache()

    def _index_of(self, key: object) -> Any:
        name = f"{self.name}-{_digest([key, self.source_stamp, numba.__version__])}"
        return IndexDataCacheFile(self.folder, name, self.source_stamp)
