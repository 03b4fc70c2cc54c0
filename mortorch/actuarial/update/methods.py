"""How a value comes from data: a fit, and then a valuation that starts in a given year."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from mortorch.actuarial.history import past_rates, with_history
from mortorch.actuarial.quantity import Cell, Quantity, periods_lacking
from mortorch.actuarial.valuation import Basis, unchanged, years_needed
from mortorch.data import Grid, MortalityData
from mortorch.forecast import Forecast
from mortorch.training.fitted import Fitted


class Fit(NamedTuple):
    """A predictor, and the data that its forecasts start from."""

    fitted: Fitted
    origin: MortalityData

    def forecast(self, horizon: int) -> Forecast:
        """Without the refits of a bootstrap. It is differentiable if autograd is on."""
        intervals = replace(self.fitted.options.intervals, bootstrap=None)
        return self.fitted.forecast(horizon, self.origin, intervals, differentiable=torch.is_grad_enabled())

    @property
    def first_year(self) -> int:
        """What a year left open means."""
        return max(self.origin.last_years) + self.origin.grid.year_step


@dataclass(frozen=True)
class Pinned(Quantity):
    """A quantity in which a year left open means `year`, whatever the forecast. It has a central value only."""

    quantity: Quantity
    year: int

    def cells(self, grid: Grid, first_year: int) -> list[Cell]:
        return self.quantity.cells(grid, self.year)

    def evaluate(self, rates: Tensor, grid: Grid) -> Tensor:
        return self.quantity.evaluate(rates, grid)


class Method(NamedTuple):
    """One year's way to a value.

    Args:
        fit: Fits the model to data.
        rates: Gives the forecast on which a quantity is valued, with all the ages and years that it needs.
        quantity: What is valued.
    """

    fit: Callable[[MortalityData], Fit]
    rates: Callable[[Fit, Pinned], Forecast]
    quantity: Quantity


def rates_on(basis: Basis | None, horizon: int, fit: Fit, quantity: Pinned) -> Forecast:
    """The years that have passed go in front first, so that the basis holds for them too."""
    apply = basis or unchanged
    forecast = fit.forecast(horizon)
    first, last = years_needed(quantity, apply(forecast))
    if missing := periods_lacking(forecast.grid, last):
        forecast = fit.forecast(horizon + missing)
    if first < forecast.years[0]:
        past = past_rates(fit.fitted, fit.origin)
        forecast = replace(with_history(forecast, past, first), exposure=fit.origin.exposure_at_end)
    return applied_since(quantity.year, apply, forecast)


def applied_since(year: int, basis: Basis, forecast: Forecast) -> Forecast:
    """A transform leaves the past alone, but the years that were still to come in `year` stay on their basis.

    Otherwise a scaled liability would lose its scale in each year that passes, even one that comes as forecast.
    """
    now, last_known = basis(forecast), max(year, forecast.years[0]) - forecast.grid.year_step
    if max(forecast.jump_off) <= last_known:
        return now
    then = basis(replace(forecast, jump_off=tuple(min(end, last_known) for end in forecast.jump_off)))
    rate = now.rate.where(now.projected, then.rate)
    return replace(now, rate=rate, sampler=None, log_std=None, quantile_curve=None)
