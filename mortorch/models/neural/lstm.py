"""The recurrent network of Schnürch (2022), section 4.1.3."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Literal

import torch
from torch import Tensor, nn

from mortorch._utils.arguments import (
    Count,
    Natural,
    checked,
)
from mortorch.data import MortalityData
from mortorch.models.neural.network import Recipe
from mortorch.models.neural.parts.batch import Batch, Layout
from mortorch.models.neural.parts.embedding import Embeddings, describe_cells, describe_next_year, vocabulary
from mortorch.models.neural.parts.layers import (
    ACTIVATIONS,
    Generators,
    LayerSizes,
    OutputLayer,
    constant,
    glorot,
)
from mortorch.models.neural.parts.scaling import (
    Output,
    Scaling,
    from_log_rate,
    scaled,
    scaling_of,
    to_log_rate,
)
from mortorch.models.neural.recursive import RecursiveNetwork


@checked("model")
class LSTM(RecursiveNetwork):
    """Maps the window of one age and its neighbours to that age's next rate (Schnürch 2022, section 4.1.3).

        log m[x, T + 1] = f(log m[x - neighbours ... x + neighbours, T - window + 1 ... T], x, country, sex, T + 1)

    The embeddings and the year join the last hidden state before the output layer. Longer forecasts are recursive.

    Args:
        hidden: The size of each LSTM layer's state.
        activation: What takes the place of tanh in the cell.
        output: "log" if the last layer gives log rates, or else the activation through which it gives rates.
        neighbours: The ages that it reads on each side. Beyond the first and the last age, they repeat that age.
        age_embedding: The size of the age's embedding; 0 treats the age as a number.
        country_embedding: The size of the country's embedding.
        sex_embedding: The size of the sex's embedding.
        window: The years that it reads.
        scaling: How the inputs are scaled: to mean 0 and variance 1 ("standard"), to 0-1 ("minmax"), or not ("none").
    """

    recipe = Recipe(members=8, max_epochs=20, batch_size=512, learning_rate=2e-2, schedule="one_cycle", chunk=32)

    def __init__(
        self,
        hidden: LayerSizes = (10,),
        activation: Literal["relu", "tanh"] = "relu",
        output: Output = "log",
        neighbours: Natural = 2,
        age_embedding: Natural = 10,
        country_embedding: Natural = 5,
        sex_embedding: Natural = 2,
        window: Count = 10,
        scaling: Scaling = "standard",
    ) -> None:
        super().__init__(window, scaling)
        self.embeddings = age_embedding, country_embedding, sex_embedding
        self.hidden, self.activation, self.output, self.neighbours = hidden, activation, output, neighbours

    def study(self, data: MortalityData) -> dict[str, Any]:
        scaling = scaling_of(data.log_rates[data.mask].float(), self.scaling)
        return super().study(data) | vocabulary(data, self.scaling) | {"scaling": scaling}

    def encode(self, windows: Tensor, data: MortalityData, population: Tensor, end: Tensor) -> tuple[Tensor, ...]:
        ages = torch.arange(len(data.ages), device=windows.device)
        series = self._series_of(windows)
        cells = population.repeat_interleave(len(ages)), ages.repeat(len(end)), (end + 1).repeat_interleave(len(ages))
        return series, *(values.expand(*series.shape[:-2], -1) for values in describe_cells(self.facts, data, *cells))

    def inputs_from(self, batch: Batch, layout: Layout) -> tuple[Tensor, ...]:
        return self._series_of(batch.log_rates), *describe_next_year(self.facts, batch, layout)

    def _series_of(self, windows: Tensor) -> Tensor:
        """Scaled log rates [..., window * age, neighbour, year] of windows [..., window, age, year]."""
        ages = torch.arange(windows.shape[-2], device=windows.device)
        around = ages[:, None] + torch.arange(-self.neighbours, self.neighbours + 1, device=windows.device)
        scaling = self.fact_on("scaling", windows.device)
        return scaled(windows, scaling)[..., around.clamp(0, len(ages) - 1), :].flatten(-4, -3)

    def build(self, generators: Generators) -> nn.Module:
        sizes = [2 * self.neighbours + 1, *self.hidden]
        cells = nn.ModuleList(Cell(generators, inputs, size, self.activation) for inputs, size in pairwise(sizes))
        embeddings = Embeddings(generators, self.facts, self.embeddings)
        last = OutputLayer(
            generators, sizes[-1] + embeddings.width, 1, from_log_rate(self.facts["mean"].mean(), self.output)
        )
        return nn.ModuleList([cells, embeddings, last])

    def forward(self, series: Tensor, codes: Tensor, numbers: Tensor) -> Tensor:
        cells, embeddings, last = self.stack.children()
        steps = series.permute(3, 0, 2, 1).contiguous().unbind()
        for cell in cells.children():
            steps = cell(steps)
        return to_log_rate(last(torch.cat([steps[-1].mT, embeddings(codes, numbers)], -1)), self.output)


class Cell(nn.Module):
    """An LSTM layer over steps [member, feature, example]; its gates are input, forget, output and candidate.

    nn.LSTM can neither be stacked over members nor use relu.
    """

    def __init__(self, generators: Generators, inputs: int, size: int, activation: str) -> None:
        super().__init__()
        self.size, self.activation = size, activation
        self.weight = glorot(generators, (4 * size, inputs + size), inputs + size, 4 * size)
        self.bias = nn.Parameter(constant(generators, 4 * size))
        self.bias.data[:, size : 2 * size] = 1  # begin by remembering

    def forward(self, steps: Sequence[Tensor]) -> list[Tensor]:
        squash, bias, states = ACTIVATIONS[self.activation], self.bias[..., None], []
        state = memory = steps[0].new_zeros(len(bias), self.size, steps[0].shape[-1])
        for step in steps:
            gates, candidate = torch.baddbmm(bias, self.weight, torch.cat([step, state], 1)).split(3 * self.size, 1)
            admit, retain, emit = gates.sigmoid().chunk(3, 1)
            memory = torch.addcmul(retain * memory, admit, squash(candidate))
            state = emit * squash(memory)
            states.append(state)
        return states
