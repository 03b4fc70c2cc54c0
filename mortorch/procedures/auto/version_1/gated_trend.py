"""The gated trend: a small network decides how far each signal corrects the smoothed trend, and how sure that is."""

from typing import Any

import torch
from torch import Tensor, nn

from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.evaluation.scores.crps import normal_crps
from mortorch.models.neural.network import CellLoss, Network, Recipe
from mortorch.models.neural.parts.device_and_precision import constants, full_precision
from mortorch.models.neural.parts.layers import Dropout, Generators, Linear
from mortorch.procedures.auto.version_1.trend_signals import (
    COHORT_SIGNALS,
    CONTEXT_SIZE,
    LEVEL_SIGNALS,
    SLOPE_SIGNALS,
    Signals,
)

HORIZON_YEARS = 20
_WIDTH, _VARIANCE_WIDTH, _DROPOUT = 32, 24, 0.1
_GATE_SIZES = (2 * len(LEVEL_SIGNALS), 2 * len(SLOPE_SIGNALS), len(COHORT_SIGNALS))
_GATE_UNIT = 0.3
_CONTEXT_GAIN = 0.05  # a gate learns its general size faster than how the context changes it
_LEVEL_FADING_YEARS, _SLOPE_FADING_YEARS = 5, 4
_USUAL_DEVIATIONS = (0.03, 0.02, 0.01)  # the roots of u, v and w in the variance u + v h + w h^2
_LOG_FACTOR_RANGE = (-4, 3)
_HALF_A_DEATH = 0.5
_LEAST_EXPECTED_DEATHS = 1.5  # with fewer, the log of a count is too far from normal


class GateLayers(nn.Module):
    """From the context [member, row, feature] to gates and variance terms. New layers give the plain trend."""

    def __init__(self, generators: Generators) -> None:
        super().__init__()
        self.hidden = nn.Sequential(Linear(generators, CONTEXT_SIZE, _WIDTH), nn.Tanh(), Dropout(_DROPOUT))
        self.gates = Linear(generators, _WIDTH, sum(_GATE_SIZES))
        self.variance_hidden = nn.Sequential(Linear(generators, CONTEXT_SIZE, _VARIANCE_WIDTH), nn.Tanh())
        self.variance = Linear(generators, _VARIANCE_WIDTH, len(_USUAL_DEVIATIONS))
        for head in (self.gates, self.variance):
            head.weight.data.zero_()

    def forward(self, context: Tensor) -> tuple[Tensor, Tensor]:
        gates = _GATE_UNIT * self.gates(_CONTEXT_GAIN * self.hidden(context)).float()
        factors = self.variance(self.variance_hidden(context)).float().clamp(*_LOG_FACTOR_RANGE).exp()
        return gates, (factors * constants(_USUAL_DEVIATIONS, factors)) ** 2


class GatedTrend(Network):
    """log m[T + h] = level + slope h + the sum over signals of gate(context) x signal x a curve in h.

    A row is one age of one population at one jump-off year. The inputs are the fields of `Signals`
    and the years ahead. It learns from the CRPS of log((deaths + 1/2) / exposure), taken as normal.
    """

    recipe = Recipe(
        members=4, max_epochs=2, batch_size=1024, learning_rate=1e-2, schedule="cosine", chunk=4, bootstrap=False
    )
    knows_its_noise = True

    def __init__(self) -> None:
        super().__init__()

    def study(self, data: MortalityData) -> dict[str, Any]:
        return {}

    def build(self, generators: Generators) -> nn.Module:
        return GateLayers(generators)

    def forward(self, *given: Tensor) -> Tensor:
        return self.with_variance(*given)[0]

    def with_variance(self, *given: Tensor) -> tuple[Tensor, Tensor]:
        signals, years = Signals(*given[:-1]), given[-1][0, 0]
        corrections, variance = self.corrections(signals, years)
        return signals.trend(years) + sum(corrections.values()), variance

    def corrections(self, signals: Signals, years: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """What each kind of signal adds to the trend, and the variance, all [member, row, lead]."""
        gates, terms = self.stack(signals.context)
        of_level, of_slope, of_cohort = gates.split(_GATE_SIZES, -1)
        level_curves = torch.stack([torch.ones_like(years), -torch.expm1(-years / _LEVEL_FADING_YEARS)])
        slope_curves = torch.stack([-_SLOPE_FADING_YEARS * torch.expm1(-years / _SLOPE_FADING_YEARS), years]) / 2
        with full_precision(years.device):
            corrections = {
                "level": _gated(of_level, signals.level_signals) @ level_curves,
                "slope": _gated(of_slope, signals.slope_signals) @ slope_curves,
                "cohort": (of_cohort[..., None] * signals.cohort_signals).sum(-2),
            }
            return corrections, terms @ torch.stack([years**power for power in range(len(_USUAL_DEVIATIONS))])

    def cell_losses(self, given: list[Tensor], observed: Observations, loss: CellLoss) -> Tensor:
        """The log of a count is linearised at the forecast, so that counting noise adds to the variance."""
        log_rate, variance = self.with_variance(*given)
        fixed = log_rate.detach()
        expected = observed.exposure * fixed.exp()
        padded = expected + _HALF_A_DEATH
        slope = expected / padded
        error = ((observed.deaths + _HALF_A_DEATH) / padded).log() - slope * (log_rate - fixed)
        return normal_crps(error, (slope**2 * variance + 1 / padded).sqrt()) * (expected > _LEAST_EXPECTED_DEATHS)


def _gated(gates: Tensor, signals: Tensor) -> Tensor:
    """From two gates for each signal to the coefficients [..., 2] of two curves."""
    return (gates.unflatten(-1, (2, -1)) * signals[..., None, :]).sum(-1)
