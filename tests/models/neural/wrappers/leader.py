"""Simulated countries of which one leads another by five years, and modules that may find that out."""

import torch
from torch import Tensor, nn

import mortorch
from mortorch import MortalityData, models
from mortorch._utils.randomness import stream

LEADER, FOLLOWER, BYSTANDER = "LEAD_female", "FOLLOW_female", "APART_female"
LAG, WINDOW, STEP = 5, 8, 0.03  # STEP is the standard deviation of a year's change in the log rates


def leader_data(years: int = 160, seed: int = 0) -> MortalityData:
    """Log rates are random walks, so no history tells its own future. The follower repeats the leader's changes."""
    generator = stream(seed, "leader")
    changes = STEP * torch.randn(2, years + LAG, generator=generator, dtype=torch.float64)
    index = torch.stack([changes[1, LAG:], changes[0, :-LAG], changes[0, LAG:]]).cumsum(1)
    log_rates = torch.linspace(-4.5, -4.2, 4, dtype=torch.float64)[:, None] + index[:, None]
    exposure = torch.full_like(log_rates, 1e8)
    deaths = torch.poisson(exposure * log_rates.exp(), generator)
    return MortalityData.from_arrays(
        deaths, exposure, [BYSTANDER, FOLLOWER, LEADER], range(60, 64), range(2020 - years, 2020)
    )


class LaggedChanges(nn.Module):
    """Each population's next change is linear in the past changes of all. It is told neither the leader nor the lag."""

    def __init__(self, layout: mortorch.PanelLayout) -> None:
        super().__init__()
        count = len(layout.populations)
        self.weights = nn.Parameter(0.01 * torch.randn(count, count, layout.window - 1))  # [reader, read, year]

    def forward(self, batch: mortorch.PanelBatch) -> Tensor:
        changes = batch.log_rates.diff(dim=-1) * batch.present[..., None, None]
        weights = self.weights[batch.population[:, :, None], batch.population[:, None]]
        return batch.log_rates[..., -1:] + torch.einsum("epqy,eqay->epa", weights, changes)[..., None]


class LaggedChangesAlone(nn.Module):
    """The same for `Neural`, which shows a country only its own past."""

    def __init__(self, layout: mortorch.Layout) -> None:
        super().__init__()
        self.weights = nn.Parameter(0.01 * torch.randn(len(layout.countries), layout.window - 1))

    def forward(self, batch: mortorch.Batch) -> Tensor:
        changes = batch.log_rates.diff(dim=-1) * self.weights[batch.country][:, None]
        return batch.log_rates[..., -1:] + changes.sum(-1, keepdim=True)


def fit_leader(data: MortalityData, together: bool = True):
    """A quick fit of two members, as a `Panel` or else as `Neural`."""
    model = models.Panel(LaggedChanges, WINDOW) if together else models.Neural(LaggedChangesAlone, WINDOW)
    return mortorch.fit(
        model,
        data,
        trainer=mortorch.Trainer(max_epochs=40, batch_size=64 if together else 192, learning_rate=0.05, progress=False),
        ensemble=mortorch.Ensemble(size=2),
        intervals=mortorch.Intervals(noise=False),
    )
