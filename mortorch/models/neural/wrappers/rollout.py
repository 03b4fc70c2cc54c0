"""Forecasts of any length from a module that predicts `horizon` years at a time."""

from collections.abc import Callable

import torch
from torch import Tensor

from mortorch.data import MortalityData
from mortorch.data.covariates import Covariates
from mortorch.models.neural.parts.batch import Batch, Layout, assemble_batch, covariate_series
from mortorch.models.neural.parts.windows import Histories, last_ends


def roll_out(
    predict: Callable[[Batch], Tensor],
    data: MortalityData,
    layout: Layout,
    covariates: Covariates | None,
    members: int,
    steps: int,
    own_forecasts: bool,
) -> Tensor:
    """Predictions [part, member, population, age, step] after each population's last year.

    `predict` maps a batch [member, population, ...] to [part, member, population, age, horizon],
    whose first part is the median. That continues the history of both sexes: each member's own,
    or else the ensemble's mean. Covariates are read up to `steps` years after the earliest
    jump-off, where the forecast ends, so that a backtest reads none of a later year.
    """
    population, end = last_ends(data, layout.window)
    positions = torch.arange(max(int(end.min()) + steps, int(end.max())) + 1, device=end.device)
    series = covariate_series(data, layout, covariates, positions > (end - layout.window)[:, None])
    histories = Histories(*(values.expand(members, *values.shape) for values in Histories.of(data)))
    rounds = []
    for passed in range(0, steps, layout.horizon):
        rounds.append(predict(assemble_batch(data, layout, histories, series, population, end + passed)))
        median = rounds[-1][0]
        histories = histories.continued(median if own_forecasts else median.mean(0).expand_as(median), end + passed)
    return torch.cat(rounds, -1)[..., :steps]
