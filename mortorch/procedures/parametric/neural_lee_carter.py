"""A neural Lee-Carter model, after Scognamiglio (2022). It uses the public interface alone, as an example to copy."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from mortorch._utils.arguments import Count, checked
from mortorch.models.factor.constraints import Constraints, scale_of
from mortorch.models.factor.parametric import Surface
from mortorch.procedures.parametric.model import Parametric

_SWEEPS = 10
_TINY = 1e-12


class NeuralLeeCarterModule(nn.Module):
    """Networks learn what to add to the level, the age effect and the index of a least-squares start."""

    level: Tensor
    age_effect: Tensor
    precision: Tensor
    labels: Tensor
    shift: Tensor
    scale: Tensor

    def __init__(self, surface: Surface, hidden: Sequence[int] = (), embedding: int = 5) -> None:
        super().__init__()
        populations, ages, years = surface.grid.shape
        mask = surface.mask
        self.register_buffer("precision", surface.deaths.sum(-1, True) / mask.sum(-1, True) + _TINY)
        self.register_buffer("level", (surface.log_rates * mask).sum(-1, True) / mask.sum(-1, True))
        self.register_buffer("age_effect", torch.ones_like(self.level))
        for _ in range(_SWEEPS):  # alternating least squares
            index = self._regressed_index(surface) * mask
            moment = (index * (surface.log_rates - self.level)).sum(-1, True)
            slope = (moment + _TINY) / (index.square().sum(-1, True) + _TINY)
            self.age_effect = slope / slope.square().mean(1, True).sqrt()
        # The constraints act through these two.
        self.register_buffer("shift", self.level.new_zeros(populations, 1, 1))
        self.register_buffer("scale", self.level.new_ones(populations, 1, 1))
        self.has_networks = bool(hidden)
        if hidden:
            labels = torch.cat([_one_hot(surface.grid.countries), _one_hot(surface.grid.sexes)], 1)
            self.register_buffer("labels", labels)
            self.embed = nn.Linear(labels.shape[1], embedding, bias=False)
            self.age_network = _network(embedding, hidden, 2 * ages)
            self.encoder = _network(ages, hidden, 1)
        else:
            # A linear encoder has one weight for each age, too few to set each year's index if the years are more.
            self.age_table = nn.Parameter(self.level.new_zeros(populations, 2 * ages))
            self.index_table = nn.Parameter(self.level.new_zeros(populations, 1, years))

    def _regressed_index(self, surface: Surface) -> Tensor:
        """The weighted regression of each year's curve on the starting age effect, [population, 1, year]."""
        weight = self.precision * surface.mask * self.age_effect
        moment = (weight * (surface.log_rates - self.level)).sum(1, True)
        return moment / (weight * self.age_effect).sum(1, True).clamp(min=_TINY**2)

    def age_terms(self) -> tuple[Tensor, Tensor]:
        """The level and the age effect, each [population, age, 1]."""
        added = self.age_network(self.embed(self.labels)) if self.has_networks else self.age_table
        to_level, to_effect = added[..., None].chunk(2, 1)
        age_effect = self.age_effect + to_effect
        return self.level + to_level + age_effect * self.shift, age_effect / self.scale

    def indices(self, surface: Surface) -> Tensor:
        added = self.encoder((surface.log_rates - self.level).mT).mT if self.has_networks else self.index_table
        index: Tensor = (self._regressed_index(surface) + added - self.shift) * self.scale
        return index

    def forward(self, indices: Tensor) -> Tensor:
        level, age_effect = self.age_terms()
        return level + age_effect * indices

    def constrain(self, surface: Surface, constraints: Constraints) -> None:
        index, counts = self.indices(surface), surface.mask.any(1, True)
        if constraints.period == "first":
            counts = counts & (counts.cumsum(-1) == 1)
        self.shift += (index * counts).sum(-1, True) / counts.sum(-1, True) / self.scale
        self.scale *= scale_of(self.age_terms()[1].mT, constraints.age)


def _one_hot(labels: Sequence[str | None]) -> Tensor:
    kinds = sorted(set(labels), key=str)
    return torch.tensor([[float(label == kind) for kind in kinds] for label in labels], device="cpu")


def _network(inputs: int, hidden: Sequence[int], outputs: int) -> nn.Sequential:
    """Its output starts at 0."""
    layers = [layer for sizes in pairwise([inputs, *hidden]) for layer in (nn.Linear(*sizes), nn.Tanh())]
    last = nn.Linear(hidden[-1], outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(*layers, last)


@checked("model")
class NeuralLeeCarter(Parametric):
    """Lee-Carter with networks that all populations share, after Scognamiglio (2022).

        log m[x, t] = level[x](country, sex) + age_effect[x](country, sex) period_index(log m[:, t])

    Args:
        hidden: The units of each hidden layer. Without any, tables take the place of the networks, and the model is
            Lee-Carter.
        embedding: The size of the embedding of country and sex.
    """

    def __init__(self, hidden: Sequence[Count] = (8,), embedding: Count = 5) -> None:
        super().__init__(NeuralLeeCarterModule, hidden=tuple(hidden), embedding=embedding)
