"""Simulated next years, and the central forecasts that a predictor gives once it has seen each of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortorch._utils.randomness import poisson, stream
from mortorch.data import Grid, MortalityData
from mortorch.data.added_years import on_years, with_counts
from mortorch.errors import MortorchError, listing
from mortorch.forecast import Forecast
from mortorch.models.declaration import Model
from mortorch.training.options import Options

FITTED_AGAIN = "the model is fitted again"
KEEPS_WEIGHTS = "the network keeps its weights and reads the new year"


@dataclass(frozen=True, eq=False)
class NextYears:
    """Many outcomes of the year after each population's last one.

    Args:
        grid: Names the populations and ages.
        rates: The underlying death rates [path, population, age].
        deaths: The deaths that are counted at `exposure`; the rates themselves if there is none.
        exposure: The person-years [population, age] of the last year; None for data that has rates only.
    """

    grid: Grid
    rates: Tensor
    deaths: Tensor
    exposure: Tensor | None

    @classmethod
    def drawn_from(cls, forecast: Forecast, paths: int, seed: int) -> Self:
        is_next = (forecast.lead == 1).unbind(-1)
        last = max(year for year, rows in enumerate(is_next) if rows.any())
        rates = forecast.rate.new_zeros(paths, *forecast.grid.shape[:2])
        for rows, of_year in zip(is_next[: last + 1], forecast.simulate(paths, seed), strict=False):
            rates = torch.where(rows, of_year, rates)
        if forecast.exposure is None:
            return cls(forecast.grid, rates, rates, None)
        exposure = forecast.exposure.expand(forecast.grid.shape)[..., 0].to(rates)
        return cls(forecast.grid, rates, poisson(rates * exposure, stream(seed, "next year")), exposure)

    def __len__(self) -> int:
        return len(self.rates)

    def appended_to(self, history: MortalityData) -> Iterator[MortalityData]:
        """The history with each outcome in turn. They all have the same grid, exposure and mask."""
        if set(history.populations) - set(self.grid.populations) or history.ages != self.grid.ages:
            raise MortorchError(
                f"a refit needs a new year for all of {history}, but the forecast has only "
                f"{listing(self.grid.populations)} at ages {self.grid.ages[0]} to {self.grid.ages[-1]}; "
                "fit all parts of the model to the same populations and ages"
            )
        history = history.trimmed()
        rows = [self.grid.populations.index(name) for name in history.populations]
        longer, is_new = on_years(history, history.grid.extended(1)), _is_next_year(history)
        exposure = history.exposure_at_end if self.exposure is None else self.exposure[rows, :, None]
        return (with_counts(longer, is_new, deaths[rows, :, None], exposure) for deaths in self.deaths)


def _is_next_year(history: MortalityData) -> Tensor:
    """[population, 1, year], with one year more than the history."""
    return pad(history.periods_before_end == 0, (1, 0))


class Refit(NamedTuple):
    """The central `forecast` after one more year, and whether the fit behind it `converged`."""

    forecast: Forecast
    converged: bool = True


class Refits(NamedTuple):
    """How a predictor takes in a new year, in words, and its `results`, which are computed as they are asked for."""

    method: str
    results: Iterator[Refit]


def options_for_refits(options: Options, history: MortalityData) -> Options:
    """Without what a central forecast does not need. The new year's cells weigh as those of the last year do."""
    weights = options.weights
    if weights is not None:
        weights = pad(weights.to(history.deaths).expand(history.grid.shape), (0, 1))
        weights = torch.where(_is_next_year(history), weights.roll(1, -1), weights)
    trainer, intervals = replace(options.trainer.detached(), progress=False), replace(options.intervals, bootstrap=None)
    return replace(options, weights=weights, trainer=trainer, intervals=intervals, validation=None)


class _Predictor(Protocol):
    @property
    def summary(self) -> dict[str, Any]: ...

    def central_forecast(self, horizon: int, data: MortalityData | None) -> Forecast: ...


Fit = Callable[[Model, MortalityData, Options], _Predictor]
"""Fits any model. Predictors are handed it, since it builds on them."""


def whole_refit(fit: Fit, model: Model, data: MortalityData, options: Options, horizon: int) -> Refit:
    with torch.enable_grad():
        fitted = fit(model, data, options)
    return Refit(fitted.central_forecast(horizon, None), bool(fitted.summary.get("converged", True)))


def in_chunks(data_sets: Iterator[MortalityData], size: int) -> Iterator[list[MortalityData]]:
    while chunk := list(islice(data_sets, size)):
        yield chunk
