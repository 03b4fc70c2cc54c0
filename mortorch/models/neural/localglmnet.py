"""A network after the LocalGLMnet of Perla, Richman, Scognamiglio and Wüthrich, written as a user's own module is."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from mortorch._utils.arguments import Count, checked
from mortorch.errors import MortorchError
from mortorch.models.neural.network import Recipe
from mortorch.models.neural.parts.batch import Batch, Layout
from mortorch.models.neural.wrappers.neural import Neural


class LocallyConnected(nn.Module):
    """Like a zero-padded convolution of [example, row, column], but every cell has a filter and a bias of its own."""

    def __init__(self, rows: int, columns: int, size: int) -> None:
        super().__init__()
        self.size = size
        self.weight = nn.Parameter(torch.empty(rows, columns, size, size, device="cpu").uniform_(-1, 1) / size**2)
        self.bias = nn.Parameter(torch.zeros(rows, columns, device="cpu"))

    def forward(self, images: Tensor) -> Tensor:
        padded = functional.pad(images, (self.size // 2,) * 4)
        patches = padded.unfold(1, self.size, 1).unfold(2, self.size, 1)
        return (patches * self.weight).sum((-2, -1)) + self.bias


class LocalGLMnetModule(nn.Module):
    """Next year's rate of each age, as a weighted sum of that age's past rates.

    The layer reads rates as shares of their age's highest one. These stay bounded as mortality falls, whereas log
    rates would drive the weights ever further in a long forecast. A new module weighs all years about alike.
    """

    high: Tensor

    def __init__(self, layout: Layout, filter_size: int = 5) -> None:
        super().__init__()
        self.register_buffer("high", layout.high[:, None])
        self.local = LocallyConnected(len(layout.ages), layout.window, filter_size)
        nn.init.constant_(self.local.bias, -math.log(max(layout.window - 1, 1)))

    def attention(self, batch: Batch) -> Tensor:
        """The weight of each cell of the window, [example, age, window], between 0 and 1."""
        return torch.sigmoid(self.local((batch.log_rates - self.high).exp()))

    def forward(self, batch: Batch) -> Tensor:
        return (self.attention(batch) * batch.log_rates.exp()).sum(-1, keepdim=True).log()


@checked("model")
class LocalGLMnet(Neural):
    """A network after the LocalGLMnet of Perla, Richman, Scognamiglio and Wüthrich; see `LocalGLMnetModule`.

        m[x, T + 1] = sum over the window's years t of w[x, t] m[x, t],  w = sigmoid(locally connected layer of m)

    It trains on the squared error of log rates in batches of 16, with Adam where the authors take Nadam.
    Forecasts are recursive.

    Args:
        window: The years that it reads.
        filter_size: The ages, and the years, around a cell that set its weight. It is odd.
    """

    replaces_operations = False
    recipe = Recipe(
        members=5, max_epochs=30, batch_size=16, learning_rate=3e-3, schedule="one_cycle", loss="mse",
        bootstrap=False, validation_share=0.05,
    )  # fmt: skip

    def __init__(self, window: Count = 10, filter_size: Count = 5) -> None:
        if filter_size % 2 == 0:
            raise MortorchError(f"model.filter_size must be odd, so that a filter has a centre, not {filter_size}")
        super().__init__(LocalGLMnetModule, window, filter_size=filter_size)
