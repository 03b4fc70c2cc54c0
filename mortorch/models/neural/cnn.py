"""The two-dimensional convolutional network of Schnürch (2022), section 4.1.4."""

import copy
import re
import sys
from importlib.util import find_spec
from typing import Any, Literal, Self, get_args

import torch
from torch import Tensor, nn
from torch.nn import functional

from mortorch._utils.arguments import (
    Count,
    checked,
)
from mortorch.errors import MortorchError, counted
from mortorch.models.neural.kernels import banded
from mortorch.models.neural.kernels.block import FILTER_SIZES, Layers
from mortorch.models.neural.kernels.fallback import has_hooks, is_transformed
from mortorch.models.neural.network import Recipe
from mortorch.models.neural.parts.layers import (
    ACTIVATIONS,
    Activation,
    BatchNorm,
    Conv2d,
    Generators,
    Linear,
    OutputLayer,
)
from mortorch.models.neural.parts.scaling import Output, Scaling, from_log_rate, to_log_rate
from mortorch.models.neural.recursive import RecursiveNetwork

Kernel = Literal["auto", "plain", "banded", "numba", "triton"]
KERNELS = get_args(Kernel)
_FUSING_KERNELS = {"cpu": "numba", "cuda": "triton"}  # by the type of device that they run on


@checked("model")
class CNN(RecursiveNetwork):
    """Maps an age-by-year window of log rates to the next year's rates at all ages (Schnürch 2022, section 4.1.4).

        log m[all ages, T + 1] = f(log m[all ages, T - window + 1 ... T])

    Longer forecasts are recursive.

    Args:
        architecture: Spells the layers: c is a convolution with relu, p a pooling and d a hidden dense layer. A dense
            output layer follows.
        filters: The filters of each convolution.
        filter_size: The ages, and the years, that a filter covers.
        pooling: What a pooling takes of its cells.
        pool_size: The ages, and the years, that a pooling joins.
        dense_size: The units of each hidden dense layer.
        activation: That of the hidden dense layers; "id" is none.
        output: "log" if the last layer gives log rates, or else the activation through which it gives rates.
        batch_norm: Whether batch normalisation follows each convolution.
        window: The years that it reads.
        scaling: How the inputs are scaled: to mean 0 and variance 1 ("standard"), to 0-1 ("minmax"), or not ("none").
        fused: False means `kernel="plain"`.
        kernel: How the convolutions are computed: "plain" as grouped ones, "banded" as matrix products, and "numba"
            (CPU) or "triton" (CUDA) with each cp pair as one operator. Those two need filters of size 2 or 3, pooling
            of size 2 and no batch normalisation. "auto" takes "numba" on the CPU, and elsewhere the fastest in a
            trial before training.
    """

    # The Python of a step takes as long as three members do. Far larger chunks outgrow the memory that is reused.
    recipe = Recipe(members=20, max_epochs=500, batch_size=100, chunk=32)

    def __init__(
        self,
        architecture: str = "cpcpd",
        filters: Count = 10,
        filter_size: Count = 3,
        pooling: Literal["average", "max"] = "average",
        pool_size: Count = 2,
        dense_size: Count = 50,
        activation: Activation = "id",
        output: Output = "log",
        batch_norm: bool = False,
        window: Count = 10,
        scaling: Scaling = "standard",
        fused: bool = True,
        kernel: Kernel = "auto",
    ) -> None:
        super().__init__(window, scaling)
        if not re.fullmatch("(cp?)+d*", architecture):
            raise MortorchError(f"model.architecture must be c or cp blocks and then any d, not {architecture!r}")
        self.pooled = [block == "cp" for block in re.findall("cp?", architecture)]
        self.dense_sizes = [dense_size] * architecture.count("d")
        self.filters, self.filter_size, self.pool_size = filters, filter_size, pool_size
        self.by_maximum, self.batch_norm = pooling == "max", batch_norm
        self.activation, self.output = activation, output
        self.fused = fused and filter_size in FILTER_SIZES and pool_size == 2 and not batch_norm and self.pooled[-1]
        if not fused and kernel not in ("auto", "plain"):
            raise MortorchError(f"model.fused=false means model.kernel=plain, so it excludes model.kernel={kernel}")
        if kernel in _FUSING_KERNELS.values() and not self.fused:
            raise MortorchError(
                f"model.kernel={kernel} needs filters of size 2 or 3, a last convolution with pooling of size 2, "
                "and no batch normalisation; use model.kernel=auto"
            )
        self.kernel: str = kernel if fused else "plain"
        self.chosen_kernels: dict[str, str] = {}  # by the type of device

    def arguments(self) -> dict[str, Any]:
        """Without `kernel` unless it is pinned, so that training states saved before it existed keep their names."""
        return {name: value for name, value in super().arguments().items() if (name, value) != ("kernel", "auto")}

    def restore(self, learned: dict[str, Any]) -> None:
        super().restore(learned)
        if self.kernel == "triton":  # it was checked on the machine that trained, not on this one
            self.kernel = "auto"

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
                    f"{counted(ages, 'age')} by {counted(self.window, 'year')} is too small for this CNN; "
                    "use more ages, a longer model.window or a shorter model.architecture"
                )
        inputs = channels * shape[0] * shape[1]
        for outputs in self.dense_sizes:
            stack.dense.append(Linear(generators, inputs, outputs))
            inputs = outputs
        stack.dense.append(OutputLayer(generators, inputs, ages, from_log_rate(self.facts["mean"], self.output)))
        return stack

    def kernels_for(self, device: torch.device) -> tuple[str, ...]:
        fusing: tuple[str, ...] = (
            (_FUSING_KERNELS[device.type],) if self.fused and device.type in _FUSING_KERNELS else ()
        )
        if fusing == ("triton",) and sys.platform != "linux" and find_spec("triton") is None:
            fusing = ()  # there is no wheel to recommend
        return *fusing, "plain", "banded"

    def with_kernel(self, name: str, device: torch.device) -> Self:
        twin = copy.copy(self)
        twin.chosen_kernels = {device.type: name}
        return twin

    def unfused(self) -> Self:
        twin = copy.copy(self)
        twin.fused, twin.kernel, twin.chosen_kernels = False, "plain", {}
        return twin

    def forward(self, windows: Tensor) -> Tensor:
        stack = self.stack
        assert isinstance(stack, _Layers)
        images, kernel = windows.unsqueeze(2), self._kernel_for(windows)
        separate_blocks = len(self.pooled)
        if kernel in _FUSING_KERNELS.values():
            # Fuse the run of cp blocks at the end; every architecture of Table 4.9 has one.
            while separate_blocks and self.pooled[separate_blocks - 1]:
                separate_blocks -= 1
        if separate_blocks:
            convolve = self._convolve_banded if kernel in ("banded", "triton") else self._convolve_stacked
            images = convolve(stack, images, separate_blocks)
        if separate_blocks < len(self.pooled):
            images = self._convolve_fused(stack, images, separate_blocks, kernel)
        values = images.flatten(2)
        *hidden, last = stack.dense
        for layer in hidden:
            values = ACTIVATIONS[self.activation](layer(values))
        return to_log_rate(last(values), self.output)

    def _kernel_for(self, windows: Tensor) -> str:
        device = windows.device
        possible = self.kernels_for(device)
        untried = possible[0] if device.type == "cpu" else "plain"
        kernel = self.chosen_kernels.get(device.type, self.kernel if self.kernel in possible else untried)
        stack = self.stack
        assert isinstance(stack, _Layers)
        if has_hooks((*stack.convolutions, *stack.norms)) or is_transformed():  # no other kernel calls these layers
            return "plain"
        return "plain" if kernel in _FUSING_KERNELS.values() and windows.dtype != torch.float32 else kernel

    def _pool(self, images: Tensor) -> Tensor:
        return (functional.max_pool2d if self.by_maximum else functional.avg_pool2d)(images, self.pool_size)

    def _convolve_stacked(self, stack: "_Layers", images: Tensor, blocks: int) -> Tensor:
        members, images = len(images), _members_as_channels(images)
        for block in range(blocks):
            images = stack.norms[block](stack.convolutions[block](images).relu())
            if self.pooled[block]:
                images = self._pool(images)
        return _members_first(images, members)

    def _convolve_banded(self, stack: "_Layers", images: Tensor, blocks: int) -> Tensor:
        for block, (weight, bias) in enumerate(stack.filters()[:blocks]):
            images = banded.convolve(images, weight, bias).relu()
            if self.batch_norm:
                images = _members_first(stack.norms[block](_members_as_channels(images)), len(images))
            if self.pooled[block]:
                images = self._pool(images.flatten(0, 1)).unflatten(0, images.shape[:2])
        return images

    def _convolve_fused(self, stack: "_Layers", images: Tensor, first_block: int, kernel: str) -> Tensor:
        # Numba and Triton are slow to import, and Triton is optional.
        if kernel == "numba":
            from mortorch.models.neural.kernels.cpu_operator import convolve_blocks
        else:
            if find_spec("triton") is None:
                raise MortorchError('the kernel triton needs Triton: pip install "mortorch[triton]"')
            from mortorch.models.neural.kernels.triton_operator import convolve_blocks
        return convolve_blocks(images.float(), stack.filters()[first_block:], self.by_maximum)


def _members_as_channels(images: Tensor) -> Tensor:
    """[member, example, channel, row, column] to [example, member * channel, row, column]."""
    return images.transpose(0, 1).flatten(1, 2)


def _members_first(images: Tensor, members: int) -> Tensor:
    return images.unflatten(1, (members, -1)).transpose(0, 1)


class _Layers(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.convolutions, self.norms, self.dense = nn.ModuleList(), nn.ModuleList(), nn.ModuleList()

    def filters(self) -> Layers:
        """The weight and the bias of each convolution."""
        return [(layer.weight, layer.bias) for layer in self.convolutions if isinstance(layer, Conv2d)]
