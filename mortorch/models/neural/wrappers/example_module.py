"""The modules behind `model=neural` and `model=panel`, as patterns for one's own."""

import torch
from torch import Tensor, nn

from mortorch.models.neural.parts.batch import Batch, Layout
from mortorch.models.neural.parts.panel_batch import PanelBatch, PanelLayout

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


class NeighbourNetwork(nn.Module):
    """As `ChangeNetwork`, but beside a population's window it reads the mean window of its neighbours.

    Those are the populations that the graph links it to, or else all that are present. It also reads the features.
    Its memory grows with the populations and their links, and not with all pairs.
    """

    mean: Tensor
    std: Tensor

    def __init__(self, layout: PanelLayout, hidden: int = 32) -> None:
        super().__init__()
        years = layout.window + layout.horizon
        self.register_buffer("mean", torch.cat([layout.feature_mean, layout.covariate_mean.repeat_interleave(years)]))
        self.register_buffer("std", torch.cat([layout.feature_std, layout.covariate_std.repeat_interleave(years)]))
        inputs = 2 * layout.window + 1 + len(self.mean)
        self.layers = nn.Sequential(
            nn.Linear(inputs, hidden, device="cpu"), nn.ReLU(), nn.Linear(hidden, layout.horizon, device="cpu")
        )

    def forward(self, batch: PanelBatch) -> Tensor:
        level = batch.log_rates[..., -_ANCHOR_YEARS:].mean(-1, True)
        changes = (batch.log_rates - level) / _TYPICAL_CHANGE  # [example, population, age, year]
        present = batch.present[..., None, None]
        of_all = (changes * present).sum(1, keepdim=True) / present.sum(1, keepdim=True)
        examples = torch.arange(changes.shape[0], device=changes.device)[:, None, None]
        weights = batch.edge_weights[..., None, None]
        total = weights.abs().sum(2)
        of_linked = (weights * changes[examples, batch.neighbours]).sum(2) / torch.where(total > 0, total, 1)
        covariates = torch.cat([batch.covariates, batch.future_covariates], -1).flatten(2)
        described = (torch.cat([batch.features, covariates], -1) - self.mean) / self.std
        inputs = [
            changes,
            torch.where(total > 0, of_linked, of_all),
            batch.ages[..., None] / 100,
            described[:, :, None].expand(-1, -1, level.shape[2], -1),
        ]
        change: Tensor = self.layers(torch.cat(inputs, -1))
        return level + _TYPICAL_CHANGE * change
