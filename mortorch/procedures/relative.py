"""Regions as fixed multiples of their sum, which another model forecasts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import pandas as pd
import torch
from torch import Tensor, nn

from mortorch._utils.arguments import Share, checked
from mortorch._utils.randomness import stream
from mortorch.data import MortalityData
from mortorch.data.history import History
from mortorch.errors import warn
from mortorch.forecast import Forecast
from mortorch.forecast.checks import Basis
from mortorch.forecast.quantile_curve import QuantileCurve
from mortorch.models.declaration import DataNeeds, Declaration
from mortorch.models.neural.anchored.level import kernel_of
from mortorch.procedures.auto import Auto
from mortorch.procedures.baselines.extrapolation import Rule, hindcast_of, on_calendar
from mortorch.training.fit import ModelOrName, fit_with
from mortorch.training.fitted import Fitted, Holdings
from mortorch.training.jump_off import forecast_frame, only_populations_of, with_exposure_of
from mortorch.training.options import Intervals, Options
from mortorch.training.procedure import Procedure
from mortorch.uncertainty.past_errors import PastErrors, scarcity_at

# The standard deviation of a kernel over the ages, and the deaths that the ratio of the wider one counts as.
_SHRINKAGE = ((15.0, 100.0), (5.0, 200.0))
_HALF_A_DEATH = 0.5


class Wholes(NamedTuple):
    """The sums of all regions by sex and cause, and the row of each region's sum."""

    data: MortalityData
    rows: list[int]

    @classmethod
    def of(cls, data: MortalityData) -> Self:
        """Unlike `pool`, a sum takes whichever regions have a cell, so that a gap in one leaves none in all."""
        names, groups = list(data.grid.whole_of("regions").values()), dict[str, list[str]]()
        for whole, name in zip(names, data.populations, strict=True):
            groups.setdefault(whole, []).append(name)
        sums = replace(data, deaths=data.deaths * data.mask, recorded=torch.ones_like(data.mask)).pool(groups)
        return cls(sums.masked(~sums.mask), [sums.populations.index(whole) for whole in names])


def log_ratios(history: History, whole_rates: Tensor, origins: Tensor, decay: float) -> Tensor:
    """The log of actual over expected deaths [population, age, origin], shrunk to that of ever wider ages."""
    back = (origins - torch.arange(len(history.grid.years), device=origins.device)[:, None]).to(whole_rates)
    weights = torch.where(back >= 0, decay ** (back * history.grid.year_step), 0)
    actual, expected = history.deaths @ weights, (history.exposure * whole_rates) @ weights
    ratio = (actual.sum(1, keepdim=True) + _HALF_A_DEATH) / (expected.sum(1, keepdim=True) + _HALF_A_DEATH)
    for width, prior_deaths in _SHRINKAGE:
        kernel = kernel_of(history.ages, width)
        ratio = (kernel @ actual + prior_deaths * ratio) / (kernel @ expected + prior_deaths)
    return ratio.log()


@dataclass(frozen=True, eq=False)
class _GivenTheWhole(Rule):
    """Knows the whole's later rates, so that its errors are those of the ratio alone."""

    wholes: Wholes
    decay: float

    def log_rates(self, history: History, origins: Tensor, leads: int) -> Tensor:
        whole, rows = self.wholes
        ratios = log_ratios(history, whole.rates[rows], origins, self.decay)
        return history.ahead(whole.log_rates[rows], origins, leads) + ratios[..., None]


@dataclass(frozen=True, eq=False, repr=False)
class FittedRelative(Fitted):
    """The predictor of `Relative`. `log_ratio` is [population, age, 1], and `errors` are the past ones of the ratio."""

    data: MortalityData
    whole: Fitted
    log_ratio: Tensor
    errors: PastErrors

    def declaration(self) -> Declaration:
        return _declaration(self.whole)

    def holdings(self) -> Holdings:
        held = self.whole.holdings()
        return Holdings(self.data, (self.whole,), "fit", has_module=held.has_module, has_paths=held.has_paths)

    def basis(self, given: MortalityData | None) -> Basis:
        return Basis(self.data, baseline=True)

    @property
    def module(self) -> nn.Module:
        """That of the whole."""
        return self.whole.module

    def tables(self) -> dict[str, pd.DataFrame]:
        last_year = replace(self.grid, years=self.grid.years[-1:])
        return super().tables() | {"ratios": last_year.to_frame(ratio=self.log_ratio.exp()).drop(columns="year")}

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        grid, jump_off = forecast_frame(self.data, horizon)
        sums, rows = Wholes.of(self.data)
        whole = self.whole.forecast(horizon, None, intervals, seed, differentiable=torch.is_grad_enabled())
        # A region that ends before the others follows their observed sum until that ends too.
        waiting = len(grid.years) - len(whole.years)
        observed = sums.log_rates[rows][..., sums.years.index(grid.years[0] - grid.year_step) + 1 :][..., :waiting]
        log_rate = torch.cat([observed, whole.rate.log()[rows]], -1) + self.log_ratio
        spread = self._ratio_spread(log_rate)
        forecast = Forecast(grid, log_rate.exp(), jump_off, intervals.level, paths=intervals.paths, seed=seed)

        def sampler(paths: int, seed: int) -> Iterator[Tensor]:
            draws = self.errors.field.draws(paths, grid, stream(seed, "ratios"), log_rate)
            of_whole = whole.simulate_logs(paths, seed)
            for step, draw in zip(range(len(grid.years)), draws, strict=False):
                centre = log_rate[..., step] if step < waiting else next(of_whole)[:, rows] + self.log_ratio[..., 0]
                yield centre + spread[..., step] * draw

        if whole.has_intervals:
            offsets = nn.functional.pad(whole.curve.offsets.expand(-1, *whole.grid.shape)[:, rows], (waiting, 0))
            curve = QuantileCurve(whole.curve.scores, offsets).widened(spread)
            forecast = replace(forecast, log_std=curve.spread, quantile_curve=curve, observed=whole.observed)
            forecast = replace(forecast, sampler=sampler if whole.sampler else None)
        return only_populations_of(data, with_exposure_of(self.data, forecast))

    def _ratio_spread(self, log_rate: Tensor) -> Tensor:
        """The standard deviation of the ratio's error, [population, age, year]."""
        scarcity = scarcity_at(self.data.exposure_at_end, log_rate[..., :1].detach())
        years = log_rate.new_tensor(range(1, log_rate.shape[-1] + 1)) * self.grid.year_step
        return on_calendar(self.data, log_rate, self.errors.variance(self.grid, years, scarcity))[1]


def _declaration(whole: ModelOrName) -> Declaration:
    return Declaration(
        {},
        (whole,),
        data=DataNeeds(exposure=True),
        solver="that of its model",
        intervals="its model's, and past errors",
    )


@checked("model")
class Relative(Procedure):
    """Forecasts the sum of all regions of each sex, and keeps each region's ratio to it.

        m[region, x, T + h] = ratio[region, x] m[sum, x, T + h]

    The ratio is that of actual to expected deaths in the past years. It is shrunk from the ratio of all ages to
    those of about 15 and then 5 ages to either side, with 100 and 200 prior deaths. All regions share the paths of
    their sum, to which each adds an error of its ratio.

    Args:
        whole: The model of the sums, or its name. None is version 1 of `auto`, so that the baseline stays as it is.
        decay: The weight of a year in the ratio, relative to that of the next year.
    """

    def __init__(self, whole: ModelOrName | None = None, decay: Share = 0.85) -> None:
        self.whole, self.decay = Auto(version=1) if whole is None else whole, decay

    def declaration(self) -> Declaration:
        return _declaration(self.whole)

    def fit(self, data: MortalityData, options: Options) -> Fitted:
        wholes, history = Wholes.of(data), History.of(data)
        whole = fit_with(self.whole, wholes.data, replace(options, weights=None).within("whole"))
        origins, origin_of_row = data.last_observed.unique(return_inverse=True)
        ratios = log_ratios(history, wholes.data.rates[wholes.rows], origins, self.decay)
        log_ratio = ratios.gather(-1, origin_of_row[:, None, None].expand(-1, len(data.ages), 1))
        errors = PastErrors.of(hindcast_of(_GivenTheWhole(wholes, self.decay), history), data)
        if not errors.years_seen:
            warn("the data has too few years or deaths to measure how the ratios move, so their variance is assumed")
        summary: dict[str, Any] = whole.summary | {"longest_backtest_lead": errors.years_seen}
        return FittedRelative(data.grid, options.detached(), summary, data, whole, log_ratio, errors)
