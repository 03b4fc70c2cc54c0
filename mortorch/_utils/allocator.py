"""Spares repeated steps on the CPU the cost of fresh memory."""

from functools import cache

import torch

_LARGEST_KEPT_BYTES = 31 * 2**20  # just under the most that glibc takes into account


@cache
def keep_freed_memory() -> None:
    """Without this, glibc returns each step's temporaries to the system, and fetching them takes half of the next.

    It keeps up to twice the largest block that it has seen freed (see M_MMAP_THRESHOLD in `man mallopt`).
    """
    torch.empty(_LARGEST_KEPT_BYTES, dtype=torch.uint8, device="cpu")
