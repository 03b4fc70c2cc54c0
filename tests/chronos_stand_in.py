"""What the tests put in the place of a pretrained Chronos network."""

import torch

from mortorch.forecast.quantile_curve import normal_scores
from mortorch.procedures.baselines.chronos import QuantileNetwork

LEVELS = [0.1, 0.3, 0.5, 0.7, 0.9]
YEARLY_STD = 0.1


def random_walk(series, steps):
    """The quantiles of a walk that continues the line from a series' first value through its last."""
    known, periods = series.isfinite().int(), series.shape[1]
    first, last = known.argmax(1, keepdim=True), periods - 1 - known.flip(1).argmax(1, keepdim=True)
    drift = (series.gather(1, last) - series.gather(1, first)) / (last - first).clamp(min=1)
    leads = torch.arange(1, steps + 1)
    centre = series.gather(1, last) + drift * (periods - 1 - last + leads)
    return centre[:, None] + YEARLY_STD * torch.tensor(normal_scores(LEVELS))[:, None] * leads.sqrt()


RANDOM_WALK = QuantileNetwork(LEVELS, random_walk)
