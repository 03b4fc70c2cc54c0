"""A transformer over years and across populations, after Shen et al. (2024), written as a user's own module is."""

import torch
from torch import Tensor, nn

from mortorch._utils.arguments import Count, checked
from mortorch.errors import MortorchError
from mortorch.models.neural.network import Recipe
from mortorch.models.neural.parts.panel_batch import PanelBatch, PanelLayout
from mortorch.models.neural.wrappers.panel import Panel

_TYPICAL_CHANGE = 0.1  # of a log rate within a window
_TYPICAL_IMPROVEMENT = 0.01  # of a log rate in a year
_ANCHOR_YEARS = 3


class TransformerModule(nn.Module):
    """Attention over each population's years, then across the populations, gives a yearly change for each age.

    A token is one year of one population: its log rates relative to their recent level. No weight belongs to a
    population, so it forecasts new ones too.
    """

    mean: Tensor
    std: Tensor

    def __init__(self, layout: PanelLayout, width: int = 16, heads: int = 2, layers: int = 1) -> None:
        super().__init__()
        ages = len(layout.ages)
        self.register_buffer("mean", layout.mean)
        self.register_buffer("std", layout.std)
        self.embed_year = nn.Linear(ages, width, device="cpu")
        self.embed_level = nn.Linear(ages, width, device="cpu")
        self.position = nn.Parameter(0.1 * torch.randn(layout.window, width, device="cpu"))
        self.over_years = nn.ModuleList(_attention(width, heads) for _ in range(layers))
        self.across_populations = nn.ModuleList(_attention(width, heads) for _ in range(layers))
        self.improvement = nn.Linear(width, ages, device="cpu")

    def forward(self, batch: PanelBatch) -> Tensor:
        recent = batch.log_rates[..., -_ANCHOR_YEARS:]
        level = recent.mean(-1, keepdim=True)  # [example, population, age, 1]
        tokens = self.embed_year((batch.log_rates - level).mT / _TYPICAL_CHANGE) + self.position
        tokens = tokens.flatten(0, 1)  # [example * population, year, width]
        for layer in self.over_years:
            tokens = layer(tokens)
        states = tokens[:, -1].unflatten(0, batch.present.shape)  # [example, population, width]
        states = states + self.embed_level((level[..., 0] - self.mean) / self.std)
        for layer in self.across_populations:
            states = layer(states, src_key_padding_mask=~batch.present)
        improvement: Tensor = _TYPICAL_IMPROVEMENT * self.improvement(states).to(level)
        # The level is that of the middle of the recent years.
        leads = batch.future_years - batch.years[..., -_ANCHOR_YEARS:].to(level).mean(-1, keepdim=True)
        return level - improvement[..., None] * leads[:, :, None]


def _attention(width: int, heads: int) -> nn.Module:
    return nn.TransformerEncoderLayer(width, heads, 2 * width, 0.0, batch_first=True, norm_first=True, device="cpu")


@checked("model")
class Transformer(Panel):
    """A transformer with attention over years and across populations, after Shen et al. (2024).

    It takes that idea from the paper, but not its layers or its training; see `TransformerModule`.

    Args:
        window: The years that it reads.
        horizon: The years that it predicts at once. Longer forecasts are recursive.
        width: The size of a token.
        heads: The heads of each attention. They share the width equally.
        layers: The layers over years, and again those across populations.
        populations_per_example: In training, a larger panel is dealt into random groups of this size.
    """

    replaces_operations = False
    recipe = Recipe(members=5, max_epochs=30, batch_size=8, learning_rate=3e-3, schedule="one_cycle")

    def __init__(
        self,
        window: Count = 10,
        horizon: Count = 10,
        width: Count = 16,
        heads: Count = 2,
        layers: Count = 1,
        populations_per_example: Count | None = 128,
    ) -> None:
        if width % heads:
            raise MortorchError(f"model.width must be a multiple of model.heads, but {width} is none of {heads}")
        sizes = {"width": width, "heads": heads, "layers": layers}
        super().__init__(TransformerModule, window, horizon, None, None, None, populations_per_example, **sizes)
