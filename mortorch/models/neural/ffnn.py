"""The feed-forward network of Schnürch (2022), section 4.1.1."""

from typing import Any

import torch
from torch import Tensor, nn

from mortorch._utils.arguments import (
    Natural,
    checked,
)
from mortorch.data import MortalityData
from mortorch.models.declaration import DataNeeds
from mortorch.models.neural.network import Examples, Network, Recipe
from mortorch.models.neural.parts.batch import Batch, Layout
from mortorch.models.neural.parts.embedding import Embeddings, describe_cells, describe_next_year, vocabulary
from mortorch.models.neural.parts.layers import (
    ACTIVATIONS,
    Activation,
    BatchNorm,
    Dropout,
    DropoutRate,
    Generators,
    LayerSizes,
    Linear,
    OutputLayer,
)
from mortorch.models.neural.parts.scaling import Output, Scaling, from_log_rate, to_log_rate


@checked("model")
class FFNN(Network):
    """A feed-forward network from age, country, sex and year to a rate (Schnürch 2022, section 4.1.1).

        log m[p, x, t] = f(embedding of x, embedding of p's country, embedding of p's sex, t)

    Args:
        hidden: The units of each hidden layer.
        activation: That of the hidden layers; "id" is none.
        output: "log" if the last layer gives log rates, or else the activation through which it gives rates.
        age_embedding: The size of the age's embedding; 0 treats the age as a number.
        country_embedding: The size of the country's embedding.
        sex_embedding: The size of the sex's embedding.
        skip: Whether the inputs also enter the last hidden layer.
        dropout: The share of each hidden layer's units that a training step drops.
        batch_norm: Whether batch normalisation follows each hidden layer.
        scaling: How the inputs are scaled: to mean 0 and variance 1 ("standard"), to 0-1 ("minmax"), or not ("none").
    """

    recipe = Recipe(members=8, max_epochs=30, batch_size=512, learning_rate=1e-2, schedule="one_cycle", chunk=32)
    reads_history = False

    def __init__(
        self,
        hidden: LayerSizes = (64, 64),
        activation: Activation = "relu",
        output: Output = "sigmoid",
        age_embedding: Natural = 5,
        country_embedding: Natural = 3,
        sex_embedding: Natural = 2,
        skip: bool = True,
        dropout: DropoutRate = 0.05,
        batch_norm: bool = False,
        scaling: Scaling = "standard",
    ) -> None:
        super().__init__()
        self.embeddings = age_embedding, country_embedding, sex_embedding
        self.hidden, self.activation, self.output, self.scaling = hidden, activation, output, scaling
        self.skip, self.dropout, self.batch_norm = skip and len(hidden) > 1, dropout, batch_norm

    def data_needs(self) -> DataNeeds:
        return DataNeeds(single_years=True)

    def study(self, data: MortalityData) -> dict[str, Any]:
        return vocabulary(data, self.scaling) | {"mean": data.log_rates[data.mask].mean().float()}

    def build(self, generators: Generators) -> nn.Module:
        embeddings, blocks = Embeddings(generators, self.facts, self.embeddings), nn.ModuleList()
        inputs = embeddings.width
        for number, size in enumerate(self.hidden, 1):
            inputs += embeddings.width * (self.skip and number == len(self.hidden))
            after = [_ExampleNorm(generators, size)] * self.batch_norm + [Dropout(self.dropout)] * (self.dropout > 0)
            blocks.append(nn.Sequential(Linear(generators, inputs, size), _Activation(self.activation), *after))
            inputs = size
        last = OutputLayer(generators, inputs, 1, from_log_rate(self.facts["mean"], self.output))
        if self.output == "relu":  # random weights would start half of the rates in the dead zone
            last.weight.data.zero_()
        return nn.ModuleList([embeddings, blocks, last])

    def forward(self, codes: Tensor, numbers: Tensor) -> Tensor:
        embeddings, blocks, last = self.stack.children()
        values = features = embeddings(codes, numbers)
        for number, block in enumerate(blocks.children(), 1):
            values = block(torch.cat([values, features], -1) if self.skip and number == len(self.hidden) else values)
        return to_log_rate(last(values), self.output)

    def examples(self, data: MortalityData) -> Examples:
        self.check_ages(data)
        return Examples(describe_cells(self.facts, data, *data.mask.nonzero().T), data.mask.flatten().nonzero())

    def training_ends(self, data: MortalityData) -> tuple[Tensor, Tensor]:
        population, year = data.mask.any(1).nonzero().T
        return population, year - 1

    def inputs_from(self, batch: Batch, layout: Layout) -> tuple[Tensor, ...]:
        return describe_next_year(self.facts, batch, layout)

    def project(self, data: MortalityData, steps: int, own_forecasts: bool) -> Tensor:
        self.check_ages(data)
        population, age = torch.ones_like(data.mask[..., 0]).nonzero().T
        last = data.last_observed[population]
        years = [
            self.for_all_members(*describe_cells(self.facts, data, population, age, last + h))
            for h in range(1, steps + 1)
        ]
        return torch.cat(years, -1).unflatten(1, data.grid.shape[:2])


@checked("model")
class Deep(FFNN):
    """The FFNN with the layers and training of Richman and Wüthrich (2021).

    Args:
        **layers: Arguments of `FFNN`. The defaults here are five hidden layers of 128 units with batch normalisation,
            embeddings of size 5, and log rates as output.
    """

    recipe = Recipe(members=1, max_epochs=50, batch_size=512, loss="mse", bootstrap=False, validation_share=0.05)

    def __init__(self, **layers: Any) -> None:
        embeddings = {"age_embedding": 5, "country_embedding": 5, "sex_embedding": 5}
        published: dict[str, Any] = {"hidden": (128,) * 5, "output": "log", "batch_norm": True, **embeddings}
        super().__init__(**published | layers)


class _Activation(nn.Module):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def forward(self, values: Tensor) -> Tensor:
        return ACTIVATIONS[self.name](values)


class _ExampleNorm(BatchNorm):
    """Batch normalisation of [member, example, feature]."""

    def forward(self, values: Tensor) -> Tensor:
        return super().forward(values.transpose(0, 1).flatten(1)).unflatten(1, (len(values), -1)).transpose(0, 1)
