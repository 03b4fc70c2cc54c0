"""The LCCONV network of Perla, Richman, Scognamiglio and Wüthrich (2021), written as a user's own module is."""

from typing import Annotated, Any

import torch
from torch import Tensor, nn

from mortorch._utils.arguments import (
    AtLeast,
    Count,
    Natural,
    checked,
)
from mortorch.models.neural.network import Recipe
from mortorch.models.neural.parts.batch import Batch, Layout
from mortorch.models.neural.parts.device_and_precision import full_precision
from mortorch.models.neural.parts.saved_facts import warn_of_missing_scaling
from mortorch.models.neural.wrappers.neural import Neural

_EMBEDDING_RANGE = 0.05


class LCConvModule(nn.Module):
    """Next year's log rates, as a sigmoid layer on period features and embeddings of country and sex.

    The features come from a linear causal convolution over time, with the ages as channels. Log rates
    are scaled to 0-1 by the lowest and highest one of all ages. The first weights are those of Keras.
    """

    def __init__(self, layout: Layout, filters: int = 32, width: int = 3, embedding: int = 5) -> None:
        super().__init__()
        ages, self.low, self.range = (
            len(layout.ages),
            float(layout.low.min()),
            float(layout.high.max() - layout.low.min()),
        )
        convolution = nn.Conv1d(ages, filters, width, device="cpu")
        self.period = nn.Sequential(
            nn.ConstantPad1d((width - 1, 0), 0.0),
            convolution,
            nn.MaxPool1d(2),
            nn.BatchNorm1d(filters, eps=1e-3, momentum=0.01, device="cpu"),
            nn.Dropout(0.35),
            nn.Flatten(),
        )
        self.country = nn.Embedding(len(layout.countries), embedding, device="cpu")
        self.sex = nn.Embedding(len(layout.sexes), embedding, device="cpu")
        last = nn.Linear(filters * (layout.window // 2) + 2 * embedding, ages, device="cpu")
        self.head = nn.Sequential(nn.Dropout(0.4), last, nn.Sigmoid())
        for layer in (convolution, last):
            nn.init.xavier_uniform_(layer.weight)
            nn.init.zeros_(layer.get_parameter("bias"))
        for table in (self.country, self.sex):
            nn.init.uniform_(table.weight, -_EMBEDDING_RANGE, _EMBEDDING_RANGE)

    def forward(self, batch: Batch) -> Tensor:
        period = self.period((batch.log_rates - self.low) / self.range)
        features = torch.cat([period, self.country(batch.country), self.sex(batch.sex)], 1)
        with full_precision(features.device):
            scaled: Tensor = self.head(features)
        return self.low + self.range * scaled

    def get_extra_state(self) -> Tensor:
        """The scaling, for the `state_dict`. As buffers, it would be missed in stored ensembles."""
        return torch.tensor([self.low, self.range], dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.low, self.range = state.tolist()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if prefix + "_extra_state" not in state_dict:
            warn_of_missing_scaling()
            state_dict[prefix + "_extra_state"] = self.get_extra_state()
        super()._load_from_state_dict(state_dict, prefix, *arguments)


@checked("model")
class LCConv(Neural):
    """The LCCONV network of Perla, Richman, Scognamiglio and Wüthrich (2021); see `LCConvModule`.

    It trains by the published recipe, with the default batch size of Keras. Forecasts are recursive.

    Args:
        window: The years that it reads.
        filters: The filters of the convolution over time.
        width: The years that a filter covers.
        embedding: The size of the embeddings of country and of sex.
    """

    replaces_operations = False
    recipe = Recipe(members=10, max_epochs=2000, batch_size=32, loss="mse", bootstrap=False, validation_share=0.05)

    def __init__(
        self, window: Annotated[int, AtLeast(2)] = 10, filters: Count = 32, width: Count = 3, embedding: Natural = 5
    ) -> None:
        super().__init__(LCConvModule, window, filters=filters, width=width, embedding=embedding)
