"""The two-dimensional convolutional network of Schnürch's thesis, section 4.1.4."""

import copy
import re
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from mortorch.errors import MortorchError, check_choice, check_count
from mortorch.models.neural.layers import ACTIVATIONS, BatchNorm, Conv2d, Generators, Linear
from mortorch.models.neural.network import OUTPUTS, Recipe, from_log_rate, to_log_rate
from mortorch.models.neural.recursive import RecursiveNetwork


class CNN(RecursiveNetwork):
    """Maps an age-by-year window of log rates to the next year's rates at all ages.

    `architecture` spells the layers: c is convolution with relu, p pooling and d a hidden dense
    layer; a dense output layer follows. `output` is "log" for log rates, or the activation that
    gives raw rates. With `fused`, the CPU runs each cp pair as one operator where it can: float32,
    filters of size 2 or 3, pooling of size 2 and no batch normalisation.
    """

    recipe = Recipe(members=20, max_epochs=500, batch_size=100)

    def __init__(
        self,
        architecture: str = "cpcpd",
        filters: int = 10,
        filter_size: int = 3,
        pooling: str = "average",
        pool_size: int = 2,
        dense_size: int = 50,
        activation: str = "id",
        output: str = "log",
        batch_norm: bool = False,
        window: int = 10,
        scaling: str = "standard",
        fused: bool = True,
    ) -> None:
        super().__init__(window, scaling)
        if not re.fullmatch("(cp?)+d*", str(architecture)):
            raise MortorchError(f"model.architecture must be c or cp blocks and then any d, not {architecture!r}")
        check_choice("model.pooling", pooling, ("average", "max"))
        check_choice("model.activation", activation, ACTIVATIONS)
        check_choice("model.output", output, OUTPUTS)
        for name in ("filters", "filter_size", "pool_size", "dense_size"):
            check_count(f"model.{name}", self.arguments()[name])
        self.pooled = [block == "cp" for block in re.findall("cp?", architecture)]
        self.dense_sizes = [dense_size] * architecture.count("d")
        self.filters, self.filter_size, self.pool_size = filters, filter_size, pool_size
        self.by_maximum, self.batch_norm = pooling == "max", batch_norm
        self.activation, self.output = activation, output
        self.fused = fused and filter_size in (2, 3) and pool_size == 2 and not batch_norm

    def build(self, generators: Generators) -> nn.Module:
        ages = len(self.facts["ages"])
        channels, shape, stack = 1, (ages, self.window), _Layers()
        for pooled in self.pooled:
            stack.convolutions.append(Conv2d(generators, channels, self.filters, self.filter_size))
            stack.norms.append(BatchNorm(generators, self.filters) if self.batch_norm else nn.Identity())
            rows, columns = ((side - self.filter_size + 1) // (self.pool_size if pooled else 1) for side in shape)
            channels, shape = self.filters, (rows, columns)
            if min(shape) < 1:
                raise MortorchError(
                    f"{ages} ages by {self.window} years is too small for this CNN; "
                    "use more ages, a longer model.window or a shorter model.architecture"
                )
        inputs = channels * shape[0] * shape[1]
        for outputs in self.dense_sizes:
            stack.dense.append(Linear(generators, inputs, outputs))
            inputs = outputs
        stack.dense.append(Linear(generators, inputs, ages, from_log_rate(self.facts["mean"], self.output)))
        return stack

    def unfused(self) -> Self:
        twin = copy.copy(self)
        twin.fused = False
        return twin

    def forward(self, windows: Tensor) -> Tensor:
        stack = self.stack
        assert isinstance(stack, _Layers)
        images = windows.unsqueeze(2)
        plain_blocks = len(self.pooled)
        if self.fused and images.device.type == "cpu" and images.dtype == torch.float32:
            # Fuse the run of cp blocks at the end; every architecture of Table 4.9 has one.
            while plain_blocks and self.pooled[plain_blocks - 1]:
                plain_blocks -= 1
        if plain_blocks:
            images = self._convolve_stacked(stack, images, plain_blocks)
        if plain_blocks < len(self.pooled):
            images = self._convolve_fused(stack, images, plain_blocks)
        values = images.flatten(2)
        *hidden, last = stack.dense
        for layer in hidden:
            values = ACTIVATIONS[self.activation](layer(values))
        return to_log_rate(last(values), self.output)

    def _convolve_stacked(self, stack: "_Layers", images: Tensor, blocks: int) -> Tensor:
        members = len(images)
        images = images.transpose(0, 1).flatten(1, 2)
        pool = functional.max_pool2d if self.by_maximum else functional.avg_pool2d
        for block in range(blocks):
            images = stack.norms[block](stack.convolutions[block](images).relu())
            if self.pooled[block]:
                images = pool(images, self.pool_size)
        return images.unflatten(1, (members, -1)).transpose(0, 1)

    def _convolve_fused(self, stack: "_Layers", images: Tensor, first_block: int) -> Tensor:
        from mortorch.models.neural import fused  # Numba takes a second to import

        tiles = fused.to_tiles(images.float())
        for layer in list(stack.convolutions)[first_block:]:
            assert isinstance(layer, Conv2d)
            tiles = fused.conv_relu_pool(tiles, layer.weight, layer.bias, self.by_maximum)
        return fused.from_tiles(tiles, images.shape[1])


class _Layers(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.convolutions, self.norms, self.dense = nn.ModuleList(), nn.ModuleList(), nn.ModuleList()
