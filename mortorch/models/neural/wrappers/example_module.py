"""The module behind `model=neural`, as a pattern for one's own."""

import torch
from torch import Tensor, nn

from mortorch.models.neural.parts.batch import Batch, Layout

_TYPICAL_CHANGE = 0.1  # of a log rate within a window
_ANCHOR_YEARS = 3


class ChangeNetwork(nn.Module):
    """Each age's change from its recent level, by one hidden layer that all ages share.

    It reads the window of both sexes relative to that level, the age and the covariates. It does
    not read the country, so it forecasts new ones too.
    """

    covariate_mean: Tensor
    covariate_std: Tensor

    def __init__(self, layout: Layout, hidden: int = 32) -> None:
        super().__init__()
        self.register_buffer("covariate_mean", layout.covariate_mean[:, None])
        self.register_buffer("covariate_std", layout.covariate_std[:, None])
        inputs = 2 * layout.window + 1 + len(layout.covariates) * (layout.window + layout.horizon)
        self.layers = nn.Sequential(
            nn.Linear(inputs, hidden, device="cpu"), nn.ReLU(), nn.Linear(hidden, layout.horizon, device="cpu")
        )

    def forward(self, batch: Batch) -> Tensor:
        level, other_level = (
            log_rates[..., -_ANCHOR_YEARS:].mean(-1, True) for log_rates in (batch.log_rates, batch.other_log_rates)
        )
        covariates = torch.cat([batch.covariates, batch.future_covariates], -1)
        covariates = ((covariates - self.covariate_mean) / self.covariate_std).flatten(1)
        features = [
            (batch.log_rates - level) / _TYPICAL_CHANGE,
            (batch.other_log_rates - other_level) / _TYPICAL_CHANGE * batch.other_mask.all(-1, True),
            batch.ages[..., None] / 100,
            covariates[:, None].expand(-1, level.shape[1], -1),
        ]
        change: Tensor = self.layers(torch.cat(features, -1))
        return level + _TYPICAL_CHANGE * change
