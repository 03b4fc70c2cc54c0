"""What backtests tell of a model's error in the underlying rates, once counting noise is allowed for."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from mortorch._utils.randomness import stream
from mortorch.data import MortalityData
from mortorch.forecast import Forecast
from mortorch.forecast.counted_deaths import DeathDistribution
from mortorch.forecast.quantile_curve import QuantileCurve, normal_scores

_LEAST_EXPECTED_DEATHS = 1.0  # with fewer, a cell is covered about equally often whatever the model's error
_NEEDED_RANGE = (1e-3, 3.0)
_BISECTIONS = 10


def critical_score(level: float) -> float:
    """The half-width of a normal interval, in standard deviations."""
    return normal_scores([(1 + level) / 2])[0]


class BacktestErrors(NamedTuple):
    """Tensors [origin, population, age, lead], which hold 0 where `known` is False.

    `error` is the observed log rate less the forecast one, and `noise` the variance that counting gives it.
    `stated` is the standard deviation of the underlying log rate that the model's interval implies on
    the side of the error. `needed` is the least one at which the interval for the deaths covers the cell.
    """

    known: Tensor
    error: Tensor
    noise: Tensor
    stated: Tensor
    needed: Tensor

    @classmethod
    def of(cls, forecasts: Sequence[Forecast], data: MortalityData, horizon: int, level: float, seed: int) -> Self:
        parts = data.deaths.new_zeros(len(cls._fields), len(forecasts), *data.grid.shape[:2], horizon)
        rows = {name: row for row, name in enumerate(data.populations)}
        for number, forecast in enumerate(forecasts):
            seen = data.select(forecast.populations, years=(forecast.years[0], forecast.years[-1]))
            cells = seen.mask & forecast.projected & (forecast.lead <= horizon)
            if data.has_exposure:
                cells &= seen.exposure * forecast.rate >= _LEAST_EXPECTED_DEATHS
            row, age, year = cells.nonzero().T
            population = row.new_tensor([rows[name] for name in forecast.populations])[row]
            lead = forecast.lead[row, 0, year]
            parts[:, number, population, age, lead - 1] = _of_cells(forecast, seen, cells, level, seed + number)
        return cls(parts[0] > 0, *parts[1:])


def _of_cells(forecast: Forecast, seen: MortalityData, cells: Tensor, level: float, seed: int) -> Tensor:
    """The fields of `BacktestErrors`, as [field, cell]."""
    score = critical_score(level)
    error = (seen.log_rates - forecast.rate.log())[cells]
    below, above = forecast.curve.at_each([-score, score])[:, cells].abs() / score
    if seen.has_exposure:
        expected = (seen.exposure * forecast.rate)[cells]
        noise, needed = 1 / expected, needed_spread(seen.deaths[cells], expected, level, seed)
    else:
        noise, needed = torch.zeros_like(error), error.abs() / score
    return torch.stack([torch.ones_like(error), error, noise, torch.where(error < 0, below, above), needed])


def needed_spread(deaths: Tensor, expected: Tensor, level: float, seed: int) -> Tensor:
    """The least s at which Poisson(expected x exp(s Z)) covers the deaths [cell]; 0 if chance alone does.

    Counts are covered if their randomised probability integral transform lies in the central share
    `level` of (0, 1). That has exactly this chance if s is right, however few the deaths are.
    """

    def covered(cells: Tensor, spread: Tensor) -> Tensor:
        distribution = DeathDistribution(expected[cells], QuantileCurve.normal(spread))
        # The same random numbers at each step, so that only the spread moves the transform.
        return (distribution.pit(deaths[cells], stream(seed, "transform")) - 0.5).abs() <= level / 2

    needed = torch.zeros_like(expected)
    missed = ~covered(torch.ones_like(needed, dtype=torch.bool), needed)
    if missed.any():
        low, high = (torch.full_like(needed[missed], math.log(end)) for end in _NEEDED_RANGE)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            enough = covered(missed, middle.exp())
            low, high = torch.where(enough, low, middle), torch.where(enough, middle, high)
        needed[missed] = ((low + high) / 2).exp()
    return needed
