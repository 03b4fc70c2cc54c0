"""The shape of a block of convolution + relu + 2x2 pooling, for which a kernel is compiled."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

FILTER_SIZES = (2, 3)

Layers = Sequence[tuple[Tensor, Tensor]]
"""For each block, the weight [member, filter, channel, size, size] and the bias [member, filter]."""


class Block(NamedTuple):
    """`height` and `width` are the input's, and `rows` and `columns` the output's."""

    channels: int
    height: int
    width: int
    filters: int
    size: int
    by_maximum: bool

    @property
    def rows(self) -> int:
        return (self.height - self.size + 1) // 2

    @property
    def columns(self) -> int:
        return (self.width - self.size + 1) // 2


def blocks_of(images: Tensor, layers: Layers, by_maximum: bool) -> tuple[Block, ...]:
    """For images [member, any, channel, row, column, ...]. Kernels check no bounds, so this does."""
    members, _, channels, height, width = images.shape[:5]
    blocks = []
    for weight, bias in layers:
        filters, size = weight.shape[1], weight.shape[-1]
        expected = (members, filters, channels, size, size), (members, filters)
        if (weight.shape, bias.shape) != expected or size not in FILTER_SIZES or min(height, width) <= size:
            raise ValueError(f"shapes {images.shape}, {weight.shape} and {bias.shape} do not match")
        if {(tensor.dtype, tensor.device) for tensor in (images, weight, bias)} != {(torch.float32, images.device)}:
            raise ValueError("the fused operator takes float32 on one device")
        blocks.append(block := Block(channels, height, width, filters, size, by_maximum))
        channels, height, width = filters, block.rows, block.columns
    return tuple(blocks)
