"""Forecasts of any length from a module that predicts `horizon` years at a time."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from mortorch.data import MortalityData
from mortorch.data.covariates import Covariates
from mortorch.models.neural.parts.batch import Batch, Layout, assemble_batch, covariate_series
from mortorch.models.neural.parts.panel_batch import PanelBatch, PanelWindows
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


def roll_out_together(
    predict: Callable[[PanelBatch], Tensor], windows: PanelWindows, members: int, steps: int, own_forecasts: bool
) -> Tensor:
    """`roll_out` for a panel, whose batch is one example [member, 1, population, ...].

    All windows of a batch end in the same year. They hold the observed years where there are some, and forecasts
    after. Each population takes its forecasts from the batches that end in its last year and every `horizon`
    years after it.
    """
    data, horizon = windows.data, windows.layout.horizon
    last = last_ends(data, windows.layout.window)[1]
    positions = torch.arange(max(int(last.min()) + steps, int(last.max())) + 1, device=last.device)
    observed = functional.pad(data.mask.any(1), (0, len(positions) - len(data.years)))
    series = windows.series((observed | (positions > last[:, None])) & (positions > last.min() - windows.layout.window))
    histories = Histories(*(values.expand(members, *values.shape) for values in Histories.of(data)))
    origins = last[:, None] + torch.arange(0, steps, horizon, device=last.device)  # [population, round]
    rounds: dict[int, Tensor] = {}
    for end in origins.unique():
        batch = windows.assemble(histories, series, windows.order[None], end[None])
        predicted = predict(batch)[:, :, 0, windows.order.argsort()]
        is_due = origins == end
        for number in is_due.any(0).nonzero().flatten().tolist():
            rounds[number] = torch.where(is_due[:, number, None, None], predicted, rounds.get(number, predicted))
        median = predicted[0] if own_forecasts else predicted[0].mean(0).expand_as(predicted[0])
        histories = histories.continued_where(is_due.any(1), median, int(end))
    return torch.cat([rounds[number] for number in sorted(rounds)], -1)[..., :steps]
