"""Reuses the memory of large arrays that every step of training makes and drops.

The C library hands such blocks back to the system, and touching fresh pages takes as long as the arithmetic on them.
"""

import math
import weakref
from typing import Any, NamedTuple

import numpy as np

_MOST_IDLE_BYTES = 2**27
_ALIGNMENT = 64  # bytes; a vector must not straddle two cache lines


class _Block(NamedTuple):
    memory: Any  # not a NumPy array, or views of the array that is lent would refer to it and outlive that one
    start: int
    size: int


# By id, oldest first. A block is released wherever its array dies, so there is no lock: whoever pops it owns it.
_idle: dict[int, _Block] = {}


def reusable_empty(shape: tuple[int, ...], dtype: Any = np.float32) -> np.ndarray:
    """Like `np.empty`. The memory is offered again once no array or tensor refers to it."""
    block = _take(math.prod(shape) * np.dtype(dtype).itemsize)
    lent = np.ndarray(shape, dtype, block.memory, block.start)
    weakref.finalize(lent, _release, block)
    return lent


def _take(size: int) -> _Block:
    """The block released last, and so most likely in the cache, of those that are not much too large."""
    for key, block in reversed(_idle.copy().items()):
        if size <= block.size <= 2 * size and _idle.pop(key, None) is block:
            return block
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return _Block(np.ctypeslib.as_ctypes(memory), -memory.ctypes.data % _ALIGNMENT, size)


def _release(block: _Block) -> None:
    _idle[id(block)] = block
    kept = 0
    for key, idle_block in reversed(_idle.copy().items()):
        kept += idle_block.size
        if kept > _MOST_IDLE_BYTES:
            _idle.pop(key, None)
