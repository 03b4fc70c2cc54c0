"""The predictor of the models whose log rates are sums of projected principal components."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from mortorch._utils.randomness import normal, stream
from mortorch._utils.storable import Storable
from mortorch.data import MortalityData
from mortorch.dynamics.base import Dynamics, Process
from mortorch.dynamics.fitting import TrainedDynamics, fit_dynamics
from mortorch.errors import MortorchError
from mortorch.forecast import Forecast
from mortorch.models.declaration import FORECASTING, NO_DRIFT, Condition, Declaration, uses
from mortorch.procedures.baselines.demographic.components import Components
from mortorch.training.fitted import Fitted, Holdings
from mortorch.training.jump_off import forecast_frame, only_populations_of, report_fitted_starts, with_exposure_of
from mortorch.training.options import Intervals

_REMEDY_FOR_INDEPENDENCE = "use a model with one trend for all, such as model=product_ratio model.groups=all"


@dataclass(frozen=True, eq=False)
class ComponentPart(Storable):
    """One summand of the log rates: the components of `groups`, and the group of each population (`rows`)."""

    name: str
    components: Components
    dynamics: Dynamics
    groups: tuple[str, ...]
    rows: list[int]
    years: tuple[int, ...]
    seed: int = 0
    trained_dynamics: list[TrainedDynamics] = field(default_factory=list)

    def arguments(self) -> dict[str, Any]:
        # Without them where they are idle, so that such checkpoints stay those of earlier releases.
        optional = ("seed", "trained_dynamics")
        return {name: value for name, value in super().arguments().items() if name not in optional or value}

    @cached_property
    def process(self) -> Process:
        series = self.components.series(self.groups, self.years)
        return fit_dynamics(self.dynamics, series, self.name, self.seed, self.trained_dynamics)

    def log_rates(self, scores: Tensor) -> Tensor:
        """[..., population, age, year] from the scores [..., series, year]."""
        fit = self.components
        by_group = scores.unflatten(-2, (len(self.groups), -1))
        return (fit.level[..., None] + torch.einsum("gaj,...gjt->...gat", fit.loadings, by_group))[..., self.rows, :, :]

    def from_position(self, start: int, projected: Tensor) -> Tensor:
        """Puts the known scores before projected ones, since a group can outlast one of its populations."""
        series = self.process.series
        known = series.values[0, :, start : series.start]
        return torch.cat([known.expand(*projected.shape[:-1], -1), projected], -1)

    def variance(self, start: int, horizon: int, intervals: Intervals) -> Tensor | None:
        """Of the log rates [population, age, year]; None unless the process is Gaussian."""
        loadings = self.components.loadings
        count, _, order = loadings.shape
        numbers = torch.arange(count * order, device=loadings.device).view(count, order)
        first, second = numbers.repeat_interleave(order, 1).flatten(), numbers.repeat(1, order).flatten()
        covariance = self.process.covariance(horizon, first, second, intervals.process, intervals.drift)
        if covariance is None:
            return None
        products = (loadings[..., None] * loadings[..., None, :]).flatten(-2)
        variance = products @ covariance[0].unflatten(0, (count, -1))
        return pad(variance.clamp(min=0), (self.process.series.start - start, 0))[self.rows]

    def tables(self, ages: tuple[int, ...]) -> dict[str, pd.DataFrame]:
        fit, numbers = self.components, range(1, self.components.scores.shape[1] + 1)

        def table(column: str, values: Tensor, **axes: tuple[int, ...] | range) -> pd.DataFrame:
            index = pd.MultiIndex.from_product([self.groups, *axes.values()], names=["population", *axes])
            return pd.DataFrame({column: values.flatten().tolist()}, index=index).reset_index()

        scores = table("score", fit.scores, component=numbers, year=self.years)
        seen = fit.seen[:, None].expand_as(fit.scores).flatten().tolist()
        tables = self.process.tables() | {
            "levels": table("level", fit.level, age=ages),
            "loadings": table("loading", fit.loadings, age=ages, component=numbers),
            "scores": scores[seen].reset_index(drop=True),
            "explained_variation": table("share", fit.explained, component=numbers),
        }
        return {f"{self.name}_{name}" if self.name else name: frame for name, frame in tables.items()}


@dataclass(frozen=True, eq=False, repr=False)
class FittedComponents(Fitted):
    """Log rates are the sum of the `parts`. `data` holds the cells that they were fitted to.

    `model_error` [population, age] is the variance of what the components leave of the smoothed log
    rates. Where there is one, paths add it as independent noise.
    """

    data: MortalityData
    parts: tuple[ComponentPart, ...]
    model_error: Tensor | None = None

    def declaration(self) -> Declaration:
        has_drift = Condition(lambda _: any(part.dynamics.estimates_drift for part in self.parts), NO_DRIFT)
        return Declaration(
            FORECASTING | uses("intervals.process intervals.poisson") | uses("intervals.drift", has_drift)
        )

    def holdings(self) -> Holdings:
        return Holdings(self.data, continues="fit", has_fitted_rates=True)

    def in_sample(self, data: MortalityData) -> tuple[Tensor, Tensor]:
        if data.grid != self.grid:
            raise MortorchError(f"this model has fitted rates only on the grid of its training data, {self.data}")
        return self._fitted, data.mask & self.data.mask.any(1, keepdim=True)

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {
            name: table for part in self.parts for name, table in part.tables(self.grid.ages).items()
        }

    @property
    def _fitted(self) -> Tensor:
        return torch.stack([part.components.fitted[part.rows] for part in self.parts]).sum(0)

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        if torch.is_grad_enabled():
            raise MortorchError("this model has no module with parameters; for gradients, use model=lc_svd")
        if intervals.poisson:
            self.data.require_exposure("intervals.poisson")
        grid, jump_off = forecast_frame(self.data, horizon)
        start, shift = int(self.data.last_observed.min()) + 1, self._jump_off_shift()
        central = shift + sum(
            part.log_rates(part.from_position(start, part.process.central(horizon)[0])) for part in self.parts
        )
        error = self.model_error if intervals.process else None

        def sampler(paths: int, seed: int) -> Iterator[Tensor]:
            generator, scores = stream(seed, "components"), []
            for part in self.parts:
                drawn = part.process.sample(horizon, paths, generator, intervals.process, intervals.drift)
                scores.append(part.from_position(start, drawn[:, 0]).split(1, -1))
            for year in zip(*scores, strict=True):
                log_rates = (shift + sum(map(ComponentPart.log_rates, self.parts, year)))[..., 0]
                yield (
                    log_rates if error is None else log_rates + error.sqrt() * normal(log_rates.shape, generator, error)
                )

        variances = [
            variance for part in self.parts if (variance := part.variance(start, horizon, intervals)) is not None
        ]
        log_std = None
        if len(variances) == len(self.parts):
            log_std = (torch.stack(variances).sum(0) + (0 if error is None else error[..., None])).sqrt()
        forecast = Forecast(
            grid,
            central.exp(),
            jump_off,
            intervals.level,
            log_std,
            sampler,
            intervals.paths,
            seed,
            observed=intervals.poisson,
            independence=None if self._linked else _REMEDY_FOR_INDEPENDENCE,
        )
        return only_populations_of(data, with_exposure_of(self.data, forecast))

    @property
    def _linked(self) -> bool:
        trend = self.parts[0]
        return len(trend.groups) == 1 or trend.dynamics.correlation == "full"

    def _jump_off_shift(self) -> Tensor:
        """What moves the last fitted log rates to the observed ones, if that is wanted: [population, age, 1]."""
        data, last = self.data, self.data.last_observed[:, None, None]
        gap = (data.log_rates - self._fitted).take_along_dim(last, -1)
        if self.options.jump_off == "fitted":
            return torch.zeros_like(gap)
        usable = data.rates.take_along_dim(last, -1) > 0
        report_fitted_starts(data, usable)
        return gap * usable
