"""Random numbers for all members at once, computed on their device from one key per member."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_CALLS_PER_BLOCK = 256  # hashing takes a dozen operations, so it serves many calls at once
_GOLDEN_RATIO = 0x9E3779B97F4A7C15
_SPLITMIX = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
_MURMUR = ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1))


class MemberDraws:
    """Entry i of a member's call c is the 32-bit word `a * hash(i) + b`, of which only the high bits are used.

    The odd factor a and the offset b are hashes of the member's key and of c. So a draw takes two passes over
    its entries, and depends on no other member. Every method returns [member, *shape].
    """

    def __init__(self, keys: Sequence[int], device: torch.device) -> None:
        self.keys = torch.tensor(keys, dtype=torch.int64, device="cpu").to(device)
        self.calls = 0
        self.positions: Tensor | None = None

    def uniform(self, shape: Sequence[int]) -> Tensor:
        """Strictly between 0 and 1, in single precision."""
        return self._centred(shape).add_(1).mul_(0.5)

    def normal(self, shape: Sequence[int]) -> Tensor:
        return self._centred(shape).erfinv_().mul_(math.sqrt(2))

    def integers(self, shape: Sequence[int], count: int) -> Tensor:
        """From 0 to `count` - 1, for a count below 2**31."""
        return (self._words(shape).long() + 2**31) * count >> 32

    def mask(self, shape: Sequence[int], dropped_share: float, dtype: torch.dtype) -> Tensor:
        """Zero with the given probability, and otherwise one."""
        threshold = min(round(dropped_share * 2**32) - 2**31, 2**31 - 1)
        return self._words(shape).ge_(threshold).to(dtype)

    def _centred(self, shape: Sequence[int]) -> Tensor:
        """Uniform, and strictly between -1 and 1."""
        return (self._words(shape) >> 9).float().add_(0.5).mul_(2.0**-22)

    def _words(self, shape: Sequence[int]) -> Tensor:
        size, place = math.prod(shape), self.calls % _CALLS_PER_BLOCK
        if self.positions is None or len(self.positions) < size:
            self.positions = _hashed(torch.arange(size, dtype=torch.int32, device=self.keys.device), _MURMUR)
        if place == 0:
            calls = torch.arange(self.calls, self.calls + _CALLS_PER_BLOCK, device=self.keys.device)
            hashes = _hashed(calls[:, None, None] * _signed(_GOLDEN_RATIO, 64) + self.keys[:, None], _SPLITMIX)
            self.factors, self.offsets = (hashes >> 32).int() | 1, (hashes << 32 >> 32).int()
        self.calls += 1
        return (self.positions[:size] * self.factors[place]).add_(self.offsets[place]).view(len(self.keys), *shape)


def _hashed(words: Tensor, rounds: Sequence[tuple[int, int]]) -> Tensor:
    """The finaliser of SplitMix64 or of MurmurHash3. Torch's integers have a sign, which a shift must not spread."""
    bits = torch.iinfo(words.dtype).bits
    for shift, factor in rounds:
        words = (words ^ ((words >> shift) & (2 ** (bits - shift) - 1))) * _signed(factor, bits)
    return words


def _signed(word: int, bits: int) -> int:
    return word - (word >> (bits - 1) << bits)
