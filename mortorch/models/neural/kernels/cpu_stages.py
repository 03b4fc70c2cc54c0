"""The stages of the fused CPU operator, on NumPy arrays, whose handling costs far less time than that of tensors."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mortorch.models.neural.kernels.block import Block
from mortorch.models.neural.kernels.buffers import reusable_empty
from mortorch.models.neural.kernels.cpu_convolution import backward_kernel, forward_kernel
from mortorch.models.neural.kernels.lanes import LANES
from mortorch.models.neural.kernels.tiling import interleave

_BIT_PER_LANE = np.uint16 if LANES == 16 else np.uint8


def tiles_for(examples: int) -> int:
    return math.ceil(examples / LANES)


class Tiling(NamedTuple):
    """Between images and tiles. Strips of the last tile have so many `rows`, and begin `stride` rows apart.

    Each direction gives the gradient of the other.
    """

    examples: int
    stride: int
    rows: int

    def to_tiles(self, images: np.ndarray) -> np.ndarray:
        tiles = reusable_empty((len(images), tiles_for(self.examples), *images.shape[2:], LANES))
        self._move(images, tiles, backwards=False)
        return tiles

    def to_images(self, tiles: np.ndarray) -> np.ndarray:
        images = np.empty((len(tiles), self.examples, *tiles.shape[2:-1]), np.float32)
        self._move(images, tiles, backwards=True)
        return images

    def _move(self, images: np.ndarray, tiles: np.ndarray, backwards: bool) -> None:
        channels, _, width = images.shape[2:]
        interleave(*_flat(images, tiles), self.examples, channels, self.stride * width, self.rows * width, backwards)


class Convolution(NamedTuple):
    """A block on tiles. The last tile of its result has values in the first `last_rows` rows only."""

    block: Block
    last_rows: int

    def forward(
        self, tiles: np.ndarray, weight: np.ndarray, bias: np.ndarray, learns: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The pooled values and, if it `learns`, the flows. All members may share the tiles of one."""
        block, members = self.block, len(weight)
        shape = members, tiles.shape[1], block.filters, block.rows, block.columns
        pooled = reusable_empty((*shape, LANES))
        flows = reusable_empty((*shape, 4), _BIT_PER_LANE) if learns else np.empty((members, 1), _BIT_PER_LANE)
        forward_kernel(*block)(*_flat(tiles, weight, bias, pooled, flows), self.last_rows, learns)
        return pooled, flows

    def backward(
        self, tiles: np.ndarray, weight: np.ndarray, flows: np.ndarray, upstream: np.ndarray, to_tiles: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gradients of the tiles, if wanted, of the weight and of the bias."""
        d_tiles = reusable_empty(tiles.shape) if to_tiles else np.empty((len(tiles), 1), np.float32)
        gradients = d_tiles, np.empty_like(weight), np.empty(weight.shape[:2], np.float32)
        backward_kernel(*self.block, to_tiles)(*_flat(tiles, weight, flows, upstream, *gradients), self.last_rows)
        return gradients


class Stages(NamedTuple):
    """Without a tiling at one end, there are tiles at that end."""

    entry: Tiling | None = None
    convolutions: Sequence[Convolution] = ()
    exit: Tiling | None = None


@lru_cache
def stages_for(examples: int, blocks: tuple[Block, ...]) -> Stages:
    """From images to images, with the strips that use as many lanes of the last tile as they can."""
    strips = LANES // (examples % LANES) if examples % LANES else 1
    stride = rows = math.ceil(blocks[-1].rows / strips)
    last, convolutions = Tiling(examples, stride, rows), list[Convolution]()
    for block in reversed(blocks):
        convolutions.insert(0, Convolution(block, rows))
        stride, rows = 2 * stride, 2 * rows + block.size - 1
    return Stages(Tiling(examples, stride, rows), convolutions, last)


def _flat(*arrays: np.ndarray) -> list[np.ndarray]:
    """[member, everything else], as the kernels take them."""
    return [array.reshape(len(array), -1) for array in arrays]
