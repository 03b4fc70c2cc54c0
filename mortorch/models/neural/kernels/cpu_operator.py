"""Blocks of convolution + relu + pooling as one differentiable CPU operator."""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from mortorch.models.neural.kernels.block import Layers, blocks_of
from mortorch.models.neural.kernels.cpu_stages import Convolution, Stages, Tiling, stages_for, tiles_for
from mortorch.models.neural.kernels.fallback import needs_plain_gradients, plain_gradients
from mortorch.models.neural.kernels.lanes import LANES

# OpenMP shares torch's threads; a second pool would compete with them for the cores.
numba.config.THREADING_LAYER_PRIORITY = ["omp", "tbb", "workqueue"]
_TILES_PER_THREAD = 64  # in a slice of a prediction; what lies between the blocks then stays in the cache


def convolve_blocks(images: Tensor, layers: Layers, by_maximum: bool) -> Tensor:
    """[member, example, channel, row, column] through one block for each weight and bias."""
    blocks, parameters = blocks_of(images, layers, by_maximum), [values for layer in layers for values in layer]
    members, examples = images.shape[:2]
    if _learns(images, *parameters):
        return _apply(stages_for(examples, blocks), images, *parameters)
    result = images.new_empty(members, examples, blocks[-1].filters, blocks[-1].rows, blocks[-1].columns)
    tiles = min(max(tiles_for(examples), 1), _TILES_PER_THREAD)
    examples_at_once, members_at_once = tiles * LANES, _TILES_PER_THREAD // tiles * torch.get_num_threads()
    is_shared = images.stride(0) == 0
    for start in range(0, examples, examples_at_once):
        batch = slice(start, start + examples_at_once)
        for first in range(0, members, members_at_once):
            group = slice(first, first + members_at_once)
            given = images[:1, batch] if is_shared else images[group, batch]
            stages = stages_for(given.shape[1], blocks)
            result[group, batch] = _apply(stages, given, *(values[group] for values in parameters))
    return result


def to_tiles(images: Tensor) -> Tensor:
    """[member, example, channel, row, column] to [member, tile, channel, row, column, lane]."""
    _, examples, _, height, _ = images.shape
    return _apply(Stages(entry=Tiling(examples, height, height)), images)


def from_tiles(tiles: Tensor, examples: int) -> Tensor:
    return tiles.movedim(-1, 2).flatten(1, 2)[:, :examples]


def conv_relu_pool(tiles: Tensor, weight: Tensor, bias: Tensor, by_maximum: bool) -> Tensor:
    """Tiles in, tiles out. `weight` is [member, filter, channel, size, size] with size 2 or 3."""
    (block,) = blocks_of(tiles, [(weight, bias)], by_maximum)
    if tiles.shape[5:] != (LANES,):
        raise ValueError(f"tiles of shape {tiles.shape} and {LANES} lanes do not match")
    return _apply(Stages(convolutions=[Convolution(block, block.rows)]), tiles, weight, bias)


def _learns(*inputs: Tensor) -> bool:
    return torch.is_grad_enabled() and any(values.requires_grad for values in inputs)


def _apply(stages: Stages, source: Tensor, *parameters: Tensor) -> Tensor:
    if source.dtype != torch.float32:
        raise ValueError("the fused operator takes float32")
    result: Tensor = _Operator.apply(stages, _learns(source, *parameters), source, *parameters)
    return result


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def _use_threads_of_torch() -> None:
    threads = torch.get_num_threads()
    wanted = min(threads, numba.config.NUMBA_NUM_THREADS)
    if numba.get_num_threads() != wanted:
        numba.set_num_threads(wanted)
    if torch.get_num_threads() != threads:  # starting Numba's pool resets the shared count
        torch.set_num_threads(threads)


class _Operator(torch.autograd.Function):
    """`parameters` are the weight and the bias of each convolution in turn."""

    @staticmethod
    def forward(ctx: Any, stages: Stages, learns: bool, source: Tensor, *parameters: Tensor) -> Tensor:
        _use_threads_of_torch()
        values = stages.entry.to_tiles(_array(source)) if stages.entry else _array(source)
        saved: list[Tensor] = []
        for convolution, weight, bias in zip(stages.convolutions, parameters[::2], parameters[1::2], strict=True):
            pooled, flows = convolution.forward(values, _array(weight), _array(bias), learns)
            if learns:
                saved += [torch.from_numpy(values), weight, torch.from_numpy(flows)]
            values = pooled
        ctx.stages = stages
        ctx.save_for_backward(*((source, *parameters, *saved) if learns else ()))
        return torch.from_numpy(stages.exit.to_images(values) if stages.exit else values)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        stages, tensors, inputs = ctx.stages, ctx.saved_tensors, 1 + 2 * len(ctx.stages.convolutions)
        if needs_plain_gradients(upstream):
            if not (stages.entry and stages.exit):
                raise ValueError("an operator on tiles has only first derivatives; use convolve_blocks")
            return None, None, *plain_gradients(tensors[:inputs], stages.convolutions[0].block.by_maximum, upstream)
        _use_threads_of_torch()
        to_source, saved = ctx.needs_input_grad[2], list(map(_array, tensors[inputs:]))
        gradient = stages.exit.to_tiles(_array(upstream)) if stages.exit else _array(upstream)
        d_parameters: list[np.ndarray] = []
        for convolution in reversed(stages.convolutions):
            *saved, tiles, weight, flows = saved
            gradient, *d_layer = convolution.backward(tiles, weight, flows, gradient, to_tiles=to_source or bool(saved))
            d_parameters = d_layer + d_parameters
        d_source = None
        if to_source:
            d_source = torch.from_numpy(stages.entry.to_images(gradient) if stages.entry else gradient)
        return None, None, d_source, *map(torch.from_numpy, d_parameters)
