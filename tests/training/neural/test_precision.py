"""Mixed precision may round hidden layers, but never the log rate itself."""

import pytest
import torch
from torch import nn

import mortorch
from mortorch import Ensemble, Intervals, MortorchWarning, Trainer, models
from mortorch._utils.randomness import stream
from mortorch.cli.config.settings import build
from mortorch.data.history import History
from mortorch.data.observations import Observations
from mortorch.models.neural.noise_network import NoiseNetwork
from mortorch.procedures.auto.version_1.gated_trend import GatedTrend
from mortorch.procedures.auto.version_1.peer_populations import Peers
from mortorch.procedures.auto.version_1.training import examples_of, origins_of
from mortorch.training.neural.fitting import set_up
from mortorch.training.options import Options
from mortorch.training.torch_loss import as_loss
from tests.helpers import config_of, randn

HALF_TYPES = [torch.bfloat16, torch.float16]


def network_and_inputs(name, data):
    if name == "gated":
        history = History.of(data)
        return GatedTrend(), examples_of(data, Peers.of(history, origins_of(history)), 0).inputs
    if name == "noise":
        network, features = NoiseNetwork(), randn(50, 4).float()
        network.adapt(features, torch.tensor(0.01))
        return network, (features,)
    network, examples, _, _ = set_up(build(config_of(f"model={name}").model), data, Options())
    return network, examples.inputs


@pytest.mark.parametrize("half", HALF_TYPES)
@pytest.mark.parametrize(
    "name", ["cnn", "ffnn", "deep", "lstm", "anchored", "lcconv", "neural", "custom", "gated", "noise"]
)
def test_the_error_of_a_log_rate_is_far_below_that_of_rounding_it(small, name, half):
    """Small weights leave the hidden layers little to get wrong, so any larger error is a rounded level."""
    described, inputs = network_and_inputs(name, small)
    network, batch = described.spawn([stream(0), stream(1)]).eval(), [values[:32] for values in inputs]
    with torch.no_grad():
        for key, values in network.named_parameters():
            if "bias" not in key:
                values.copy_(0.01 * randn(*values.shape))
        exact = network.for_all_members(*batch)
        with torch.autocast("cpu", half):
            mixed = network.for_all_members(*batch)
    assert mixed.dtype == torch.float32
    assert (mixed - exact).abs().mean() < 0.1 * (exact.to(half) - exact).abs().mean()


class PlainModule(nn.Module):
    def __init__(self, layout, kind):
        super().__init__()
        self.kind, self.layer = kind, nn.Linear(layout.window, 2)

    def forward(self, batch):
        values = self.layer(batch.log_rates)
        if self.kind == "quantiles":
            return mortorch.Quantiles(values, (0.25, 0.75))
        return values[..., 0] if self.kind == "rates" else torch.distributions.Normal(values[..., 0], 1.0)


@pytest.mark.parametrize("kind", ["rates", "quantiles", "distribution"])
def test_a_module_that_would_round_its_output_trains_in_single_precision(small, kind):
    def losses(precision):
        settings = {"trainer": Trainer(max_epochs=2, precision=precision), "intervals": Intervals(noise=False)}
        return mortorch.fit(models.Neural(PlainModule, kind=kind), small, ensemble=Ensemble(2), **settings).losses

    with pytest.warns(MortorchWarning, match="PlainModule returns half-precision numbers"):
        mixed = losses("bf16-mixed")
    assert torch.equal(mixed, losses("32-true"))


def test_a_loss_of_ones_own_computes_in_single_precision():
    loss = as_loss(lambda predicted, target: (predicted @ torch.eye(5) - target).abs())
    log_rate = randn(2, 3, 5).float() - 6
    with torch.autocast("cpu", torch.bfloat16):
        assert not loss(log_rate, Observations(*[log_rate] * 4)).any()
