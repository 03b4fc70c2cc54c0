"""Convolution + relu + pooling as one differentiable GPU operator."""

from typing import Any

import torch
import triton
from torch import Tensor

from mortorch.models.neural.kernels import triton_convolution
from mortorch.models.neural.kernels.block import Block, Layers, blocks_of
from mortorch.models.neural.kernels.fallback import needs_plain_gradients, plain_gradients

COMPILER_OPTIONS = {"enable_fp_fusion": True}  # a multiplication and an addition as one instruction
_POSITIONS = 128  # quads or pixels of a program, one for each of its threads
_WIDEST = 16  # filters or channels of a program; more would not fit a thread's registers
_DOT_SIDE = 16  # the least that a matrix product takes
_BLOCKS_PER_PART = 32
_DOT_QUADS = 32
_MOST_POSITIONS = 2**31 - _BLOCKS_PER_PART * _POSITIONS  # of one member, whose running index has 32 bits


def convolve_blocks(images: Tensor, layers: Layers, by_maximum: bool) -> Tensor:
    """[member, example, channel, row, column] through one block for each weight and bias."""
    for block, (weight, bias) in zip(blocks_of(images, layers, by_maximum), layers, strict=True):
        images = _ConvReluPool.apply(images, weight, bias, block, torch.is_grad_enabled())
    return images


def launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, **constants: int) -> None:
    with torch.cuda.device_of(arguments[0]):  # Triton launches on the current device, not on that of the tensors
        kernel[grid](*arguments, **constants, **COMPILER_OPTIONS)


class _ConvReluPool(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, images: Tensor, weight: Tensor, bias: Tensor, block: Block, learns: bool) -> Tensor:
        ctx.block, (members, examples) = block, images.shape[:2]
        if examples * block.height * block.width > _MOST_POSITIONS:
            raise ValueError(f"a batch of {examples} examples is too large for the Triton kernel")
        learns = learns and any(ctx.needs_input_grad)
        pooled = images.new_empty(members, examples, block.filters, block.rows, block.columns)
        flows = images.new_empty(pooled.shape if learns else 1, dtype=torch.uint8)
        parts, filters = triton.cdiv(examples * block.rows * block.columns, _POSITIONS), _block_of(block.filters)
        launch(
            triton_convolution.forward,
            (members * parts, triton.cdiv(block.filters, filters)),
            *(images, weight.contiguous(), bias.contiguous(), pooled, flows),
            *(*images.stride()[:2], examples, parts),
            **_strides(images) | _sizes(block),
            KEEPS_FLOWS=learns,
            FILTER_BLOCK=filters,
            QUAD_BLOCK=_POSITIONS,
        )
        ctx.save_for_backward(images, weight, bias, flows)
        return pooled

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        images, weight, bias, flows = ctx.saved_tensors
        if needs_plain_gradients(upstream):
            return *plain_gradients((images, weight, bias), ctx.block.by_maximum, upstream), None, None
        weight, upstream = weight.contiguous(), upstream.contiguous()
        d_images = _image_gradients(ctx.block, weight, upstream, flows) if ctx.needs_input_grad[0] else None
        d_taps = _tap_gradients(ctx.block, images, upstream, flows)
        return d_images, d_taps[..., :-1].reshape(weight.shape), d_taps[..., -1], None, None


def _tap_gradients(block: Block, images: Tensor, upstream: Tensor, flows: Tensor) -> Tensor:
    """[member, filter, tap], with the bias as the last tap."""
    members, examples = images.shape[:2]
    taps = block.channels * block.size**2 + 1
    parts = triton.cdiv(examples * block.rows * block.columns, _BLOCKS_PER_PART * _DOT_QUADS)
    partial_sums = images.new_empty(members, parts, block.filters, taps)
    tap_block = _DOT_SIDE if taps <= _DOT_SIDE else 2 * _DOT_SIDE
    launch(
        triton_convolution.backward_to_filters,
        (members * parts, triton.cdiv(block.filters, _DOT_SIDE), triton.cdiv(taps, tap_block)),
        *(images, upstream, flows, partial_sums),
        *(*images.stride()[:2], examples, parts),
        **_strides(images) | _sizes(block),
        FILTER_BLOCK=_DOT_SIDE,
        TAP_BLOCK=tap_block,
        QUAD_BLOCK=_DOT_QUADS,
        BLOCKS_PER_PART=_BLOCKS_PER_PART,
        num_warps=2,  # with more, a thread would have too few sums to reuse what it loads
    )
    return partial_sums.sum(1)


def _image_gradients(block: Block, weight: Tensor, upstream: Tensor, flows: Tensor) -> Tensor:
    members, examples = upstream.shape[:2]
    d_images = upstream.new_empty(members, examples, block.channels, block.height, block.width)
    parts, channels = triton.cdiv(examples * block.height * block.width, _POSITIONS), _block_of(block.channels)
    launch(
        triton_convolution.backward_to_images,
        (members * parts, triton.cdiv(block.channels, channels)),
        *(weight, upstream, flows, d_images, examples, parts),
        **_sizes(block),
        HEIGHT=block.height,
        WIDTH=block.width,
        CHANNEL_BLOCK=channels,
        PIXEL_BLOCK=_POSITIONS,
    )
    return d_images


def _block_of(count: int) -> int:
    return min(int(triton.next_power_of_2(count)), _WIDEST)


def _strides(images: Tensor) -> dict[str, int]:
    return dict(zip(("CHANNEL_STRIDE", "ROW_STRIDE", "COLUMN_STRIDE"), images.stride()[2:], strict=True))


def _sizes(block: Block) -> dict[str, int]:
    return {
        "CHANNELS": block.channels,
        "FILTERS": block.filters,
        "SIZE": block.size,
        "ROWS": block.rows,
        "COLUMNS": block.columns,
        "BY_MAXIMUM": block.by_maximum,
    }
