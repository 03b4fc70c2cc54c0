"""Layers for many ensemble members at once: every tensor has a leading member axis.

A layer takes one generator per member, so a member's weights do not depend on its neighbours.
"""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Literal

import torch
from torch import Generator, Tensor, nn
from torch.nn import functional

from mortorch._utils.arguments import AtLeast, Between, Count
from mortorch.models.neural.parts.device_and_precision import full_precision

Generators = Sequence[Generator]

_MASK_SLACK, _MASK_STRIDE = 4096, 61  # how far dropout's window slides in all, and in each batch

Activation = Literal["id", "relu", "tanh", "sigmoid", "softplus"]
DropoutRate = Annotated[float, AtLeast(0), Between(-math.inf, 1)]
LayerSizes = Annotated[Sequence[Count], AtLeast(1)]

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "id": lambda values: values,
    "relu": torch.relu,
    "tanh": torch.tanh,
    "sigmoid": torch.sigmoid,
    "softplus": functional.softplus,
}


def uniform_weights(generators: Generators, shape: Sequence[int], bound: float) -> nn.Parameter:
    blank = torch.empty(len(generators), *shape, dtype=torch.float32, device="cpu")
    for weights, generator in zip(blank, generators, strict=True):
        weights.uniform_(-bound, bound, generator=generator)
    return nn.Parameter(blank)


def glorot(generators: Generators, shape: Sequence[int], fan_in: int, fan_out: int) -> nn.Parameter:
    return uniform_weights(generators, shape, math.sqrt(6 / (fan_in + fan_out)))


def constant(generators: Generators, size: int, value: float | Tensor = 0.0) -> Tensor:
    return torch.zeros(len(generators), size, dtype=torch.float32, device="cpu").add_(value)


class Linear(nn.Module):
    """[member, example, inputs] to [member, example, outputs]."""

    def __init__(self, generators: Generators, inputs: int, outputs: int, bias: float | Tensor = 0.0) -> None:
        super().__init__()
        self.weight = glorot(generators, (inputs, outputs), inputs, outputs)
        self.bias = nn.Parameter(constant(generators, outputs, bias))

    def forward(self, values: Tensor) -> Tensor:
        if self.weight.shape[-1] == 1:  # a matrix product with one column takes over twice as long
            return (values * self.weight.mT).sum(-1, keepdim=True) + self.bias[:, None]
        return torch.baddbmm(self.bias[:, None], values, self.weight)


class OutputLayer(Linear):
    """A layer that stays in single precision when the others are mixed, since it gives the log rate itself."""

    def forward(self, values: Tensor) -> Tensor:
        with full_precision(values.device):
            return super().forward(values.to(self.weight.dtype))


class Conv2d(nn.Module):
    """Unpadded convolution of [example, member * channel, row, column], as one grouped one."""

    def __init__(self, generators: Generators, channels: int, filters: int, size: int) -> None:
        super().__init__()
        shape = filters, channels, size, size
        self.weight = glorot(generators, shape, channels * size**2, filters * size**2)
        self.bias = nn.Parameter(constant(generators, filters))

    def forward(self, images: Tensor) -> Tensor:
        weight, bias = self.weight.flatten(0, 1), self.bias.flatten()
        return functional.conv2d(images, weight, bias, groups=len(self.weight))


class BatchNorm(nn.Module):
    """Batch normalisation of [example, member * channel, ...]."""

    mean: Tensor
    variance: Tensor

    def __init__(self, generators: Generators, channels: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(constant(generators, channels, 1.0))
        self.bias = nn.Parameter(constant(generators, channels))
        self.register_buffer("mean", constant(generators, channels))
        self.register_buffer("variance", constant(generators, channels, 1.0))

    def forward(self, values: Tensor) -> Tensor:
        mean, variance, weight, bias = (
            tensor.view(-1) for tensor in (self.mean, self.variance, self.weight, self.bias)
        )
        learn = self.training and bool(values[:, 0].numel() > 1)  # one value has no spread
        return functional.batch_norm(values, mean, variance, weight, bias, learn)


class RandomLayer(nn.Module):
    """A layer with noise in training. The trainer hands it fresh generators, one per member."""

    def reseed(self, generators: Generators) -> None:
        self.generators = generators

    def draw_ahead(self, device: torch.device) -> None:
        """Puts the noise of the coming batches on the device, so that none of them has to wait for the host."""


class Dropout(RandomLayer):
    """Drawing a mask costs more than the layer before it, so a run of batches slides a window over one draw."""

    def __init__(self, probability: float) -> None:
        super().__init__()
        self.probability = probability
        self.largest_input = 0  # the numbers in one member's batch

    def reseed(self, generators: Generators) -> None:
        super().reseed(generators)
        self.pool: Tensor | None = None
        self.offset = 0

    def draw_ahead(self, device: torch.device) -> None:
        if self.probability and self.largest_input:
            self.pool = self._masks(self.largest_input, device)

    def forward(self, values: Tensor) -> Tensor:
        if torch.compiler.is_exporting():
            return functional.dropout(values, self.probability, self.training)
        size = math.prod(values.shape[1:])
        self.largest_input = max(self.largest_input, size)
        if not self.training or not self.probability:
            return values
        if self.pool is None or self.pool.shape[1] < size + _MASK_SLACK:
            self.pool = self._masks(size, values.device)
        self.offset = (self.offset + _MASK_STRIDE) % _MASK_SLACK
        return values * self.pool[:, self.offset : self.offset + size].view(values.shape)

    def _masks(self, size: int, device: torch.device) -> Tensor:
        draws = torch.stack(
            [torch.rand(size + _MASK_SLACK, generator=generator, device="cpu") for generator in self.generators]
        )
        return (draws >= self.probability).to(device) / (1 - self.probability)
