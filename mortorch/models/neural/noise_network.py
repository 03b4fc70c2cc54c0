"""The network for the noise variance (Schnürch 2022, section 4.2.2)."""

import math

import torch
from torch import Tensor, nn

from mortorch.models.neural.network import Network, Recipe
from mortorch.models.neural.parts.layers import Generators, Linear, OutputLayer
from mortorch.models.neural.parts.scaling import scaled, scaling_of

_LEAST, _MOST = math.log(1e-6), math.log(1.0)


def noise_features(age: Tensor, year: Tensor, log_rate: Tensor, exposure: Tensor) -> Tensor:
    log_deaths = log_rate + exposure.clamp(min=1e-3).log()
    return torch.stack(torch.broadcast_tensors(age, year, log_rate, log_deaths), -1).float()


class NoiseNetwork(Network):
    """The log variance of a log rate from its age, year, level and expected deaths.

    The network of Schnürch (2022) takes the population and extrapolates in the year, and gave widths far
    above 1. This one learns from the number of deaths how noisy a cell is, so it also serves new
    populations. Its inputs stop at the edge of the training data, and its variance at 1.
    """

    recipe = Recipe(members=2, batch_size=1024, learning_rate=1e-2, schedule="one_cycle")

    def adapt(self, features: Tensor, variance: Tensor) -> None:
        share = ((variance.clamp(min=1e-5).log() - _LEAST) / (_MOST - _LEAST)).clamp(max=0.95)
        bounds = torch.stack([features.amin(0), features.amax(0)])
        facts = {"scaling": scaling_of(features, "standard"), "range": bounds, "start": share.logit()}
        self.facts = {name: values.cpu() for name, values in facts.items()}

    def build(self, generators: Generators) -> nn.Module:
        last = OutputLayer(generators, 32, 1, self.facts["start"])
        last.weight.data.zero_()
        return nn.Sequential(Linear(generators, 4, 32), nn.ReLU(), Linear(generators, 32, 32), nn.ReLU(), last)

    def forward(self, features: Tensor) -> Tensor:
        bounds, scaling = (self.fact_on(name, features.device) for name in ("range", "scaling"))
        inside = scaled(features.clamp(*bounds), scaling)
        return _LEAST + (_MOST - _LEAST) * torch.sigmoid(self.stack(inside))

    def variance(self, features: Tensor) -> Tensor:
        with torch.no_grad():
            network = self.on_device(features.device)
            parts = [network.for_all_members(part).exp().mean(0) for part in features.reshape(-1, 4).split(50_000)]
        return torch.cat(parts).view(features.shape[:-1])
