"""A general foundation model of time series, applied to log rates without any training."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from mortorch._utils.arguments import Count, checked
from mortorch._utils.randomness import stream
from mortorch.data import MortalityData
from mortorch.data.history import History
from mortorch.errors import MortorchError, counted
from mortorch.forecast import Forecast
from mortorch.forecast.quantile_curve import QuantileCurve, normal_scores
from mortorch.models.declaration import COUNTING_NOISE, FORECASTING, Declaration
from mortorch.procedures.baselines.extrapolation import (
    FittedBaseline,
    hindcast_of,
    log_rates_on_calendar,
    spread_on_calendar,
    warn_of_ages_without_data,
)
from mortorch.procedures.baselines.trend import Trend
from mortorch.training.empty_cells import report_empty_cells
from mortorch.training.jump_off import only_populations_of, with_exposure_of
from mortorch.training.options import Intervals, Options
from mortorch.training.procedure import Procedure
from mortorch.uncertainty.error_field import ErrorField
from mortorch.uncertainty.past_errors import PastErrors
from mortorch.uncertainty.spread import sampling_variance, trend_share

_DECLARATION = Declaration(FORECASTING | COUNTING_NOISE, solver="pretrained weights", intervals="its own quantiles")


class QuantileNetwork(NamedTuple):
    """`predict` continues related series [series, period] by so many steps, to quantiles [series, level, step]."""

    levels: list[float]
    predict: Callable[[Tensor, int], Tensor]


@lru_cache(maxsize=1)  # a backtest asks for it at every origin
def load_network(name: str) -> QuantileNetwork:
    """The pretrained network of that name on the Hugging Face hub, or in that folder."""
    try:
        import chronos  # slow to import
    except ImportError as error:
        raise MortorchError(
            "model=chronos needs the extra 'chronos': pip install '.[chronos]' in the checkout"
        ) from error
    silenced = logging.root.manager.disable
    logging.disable(max(silenced, logging.INFO))  # the hub's client logs each request, which the command would print
    try:
        pipeline = chronos.BaseChronosPipeline.from_pretrained(name)
    except Exception as error:  # the hub, transformers and safetensors each have errors of their own
        raise MortorchError(
            f"model.name={name} cannot be loaded as a Chronos model, from a folder or the Hugging Face hub: {error}"
        ) from error
    finally:
        logging.disable(silenced)
    if pipeline.forecast_type is not chronos.ForecastType.QUANTILES:
        raise MortorchError(f"model.name={name} gives no quantiles; take a Chronos-Bolt model or amazon/chronos-2")
    if isinstance(pipeline, chronos.ChronosBoltPipeline):
        return QuantileNetwork(pipeline.quantiles, pipeline.predict)
    return QuantileNetwork(pipeline.quantiles, lambda series, steps: pipeline.predict([series], steps)[0])


@checked("model")
class Chronos(Procedure):
    """Continues each age's log rates by a pretrained Chronos network, which learns nothing from the data.

    Chronos-2 reads all series of a country together, and Chronos-Bolt each alone. The network gives quantiles of
    observed log rates. Those of the underlying rates are narrowed by the share of the variance that is counting
    noise. Sampled paths follow them, and are correlated as the past errors of `Trend` were.

    Args:
        name: A model on the Hugging Face hub, or a folder that holds one.
        horizon: The most periods that can be forecast. The fit predicts and keeps them all, so that a checkpoint
            needs no network.
    """

    def __init__(self, name: str = "amazon/chronos-2", horizon: Count = 64) -> None:
        self.name, self.horizon = name, horizon

    def declaration(self) -> Declaration:
        return _DECLARATION

    def fit(self, data: MortalityData, options: Options) -> "FittedChronos":
        network = load_network(self.name)
        warn_of_ages_without_data(data)
        quantiles = _predicted_quantiles(network, data, self.horizon)
        if (broken := ~quantiles.isfinite().all(0).all(-1, keepdim=True)).any():
            raise MortorchError(f"model.name={self.name} gives no finite forecast from {data.place(broken)}")
        field = PastErrors.of(hindcast_of(Trend(), History.of(data)), data).field
        summary = {"network": self.name, "pretrained": True} | report_empty_cells(data)
        return FittedChronos(data.grid, options.detached(), summary, data, list(network.levels), quantiles, field)


def _predicted_quantiles(network: QuantileNetwork, data: MortalityData, steps: int) -> Tensor:
    """Log rates [level, population, age, lead]. A country's populations that end in one year are read together."""
    groups: dict[tuple[str, int], list[int]] = {}
    for row, country_and_end in enumerate(zip(data.grid.countries, data.last_observed.tolist(), strict=True)):
        groups.setdefault(country_and_end, []).append(row)
    log_rates = _with_gaps(data).float().cpu()
    quantiles = log_rates.new_empty(*data.grid.shape[:2], len(network.levels), steps)
    for (_, end), rows in groups.items():
        series = log_rates[rows].flatten(0, 1)
        start = int(series.isfinite().any(0).nonzero()[0])
        quantiles[rows] = network.predict(series[:, start : end + 1], steps).unflatten(0, (len(rows), -1))
    return quantiles.movedim(2, 0).sort(0).values.to(data.mask.device)  # a network's quantiles may cross


def _with_gaps(data: MortalityData) -> Tensor:
    """Log rates with NaN in missing cells, as Chronos takes them. An age without any data copies the nearest one."""
    ages = torch.arange(len(data.ages), device=data.mask.device)
    nearest = torch.where(data.mask.any(2)[:, None], (ages[:, None] - ages).abs(), len(ages)).argmin(-1)
    return torch.where(data.mask, data.log_rates, torch.nan).take_along_dim(nearest[..., None], 1)


@dataclass(frozen=True, eq=False, repr=False)
class FittedChronos(FittedBaseline):
    """`quantiles` [level, population, age, lead] are those of the observed log rates, at the probabilities `levels`."""

    data: MortalityData
    levels: list[float]
    quantiles: Tensor
    field: ErrorField

    def declaration(self) -> Declaration:
        return _DECLARATION

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        grid, jump_off = self._frame(horizon, intervals)
        log_rate, curve = self._on_calendar(len(grid.years))

        def sampler(paths: int, seed: int) -> Iterator[Tensor]:
            draws = self.field.draws(paths, grid, stream(seed, "past errors"), log_rate)
            for centre, offsets, draw in zip(log_rate.unbind(-1), curve.offsets.unbind(-1), draws, strict=False):
                yield centre + QuantileCurve(curve.scores, offsets).at(draw)

        forecast = Forecast(
            grid, log_rate.exp(), jump_off, intervals.level, curve.spread, sampler, intervals.paths, seed
        )
        forecast = replace(forecast, quantile_curve=curve, observed=intervals.noise or intervals.poisson)
        return only_populations_of(data, with_exposure_of(self.data, forecast))

    def _on_calendar(self, periods: int) -> tuple[Tensor, QuantileCurve]:
        """The median log rates and the quantiles around them, from the year after the first jump-off."""
        if periods > (kept := self.quantiles.shape[-1]):
            raise MortorchError(
                f"this forecast spans {periods} periods, but the fit has predicted {counted(kept, 'period')}; "
                f"fit again with model.horizon={periods}"
            )
        quantiles = self.quantiles[..., :periods].to(self.data.deaths)
        scores = quantiles.new_tensor(normal_scores(self.levels))
        median = QuantileCurve(scores, quantiles).at_each([0.0])[0]
        observed, exposure = QuantileCurve(scores, quantiles - median), self.data.exposure_at_end
        counting = sampling_variance(median, exposure) * (self.data.has_exposure & (exposure > 0))
        underlying = observed.scaled(trend_share(observed.spread**2, counting).sqrt())
        offsets = (spread_on_calendar(self.data, curve.offsets) for curve in (underlying, observed))
        return log_rates_on_calendar(self.data, median), QuantileCurve(scores, *offsets)
