"""Averages and stacks of any models."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import scipy
import torch
from torch import Tensor, nn

from mortorch._utils.arguments import (
    AtLeast,
    Count,
    NonNegative,
    checked,
)
from mortorch._utils.randomness import derive_seed, stream
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, counted
from mortorch.evaluation.backtest import forecast_from
from mortorch.evaluation.scores.metrics import cell_errors, on_common_cells
from mortorch.forecast import Forecast
from mortorch.models.declaration import Declaration, of_a_mixture
from mortorch.procedures.search import silently
from mortorch.training.fit import ModelOrName, fit_with
from mortorch.training.fitted import Fitted, Holdings, tracked_part
from mortorch.training.options import Intervals, Options
from mortorch.training.procedure import Procedure
from mortorch.training.refits import Fit, NextYears, Refit, Refits
from mortorch.training.storage.provenance import joint_provenance


def _shares(weights: Sequence[float] | None, count: int) -> list[float]:
    weights = [1.0] * count if weights is None else list(weights)
    if len(weights) != count or not sum(weights):
        raise MortorchError(
            f"{counted(count, 'model needs', 'models need')} as many weights, "
            f"none negative and not all 0, not {weights}"
        )
    return [weight / sum(weights) for weight in weights]


def _aligned(forecasts: Sequence[Forecast]) -> list[Forecast]:
    shared = [name for name in forecasts[0].populations if all(name in forecast.populations for forecast in forecasts)]
    if not shared:
        raise MortorchError("the forecasts have no population in common")
    ages = max(forecast.ages[0] for forecast in forecasts), min(forecast.ages[-1] for forecast in forecasts)
    years = max(forecast.years[0] for forecast in forecasts), min(forecast.years[-1] for forecast in forecasts)
    parts = [forecast.select(shared, ages=ages, years=years) for forecast in forecasts]
    if any(part.grid != parts[0].grid for part in parts):
        raise MortorchError("the forecasts group their ages or years differently")
    return parts


@checked()
def blend(
    forecasts: Annotated[Sequence[Forecast], AtLeast(1)], weights: Sequence[NonNegative] | None = None
) -> Forecast:
    """The weighted mean of the log rates, on the cells that all forecasts have.

    Each sampled path comes from one of the models, so intervals include their disagreement.

    Args:
        forecasts: The forecasts to average.
        weights: One for each, scaled to a sum of 1; equal by default.
    """
    pairs = [
        (part, share)
        for part, share in zip(_aligned(forecasts), _shares(weights, len(forecasts)), strict=True)
        if share
    ]
    parts, first = [part for part, _ in pairs], pairs[0][0]
    shares, logs = (
        first.rate.new_tensor([share for _, share in pairs]),
        torch.stack([part.rate.log() for part in parts]),
    )
    centre = torch.tensordot(shares, logs, 1)

    def sampler(paths: int, seed: int) -> Iterator[Tensor]:
        counts = torch.multinomial(shares.cpu(), paths, True, generator=stream(seed, "models")).bincount().tolist()
        sources = [
            part.simulate_logs(count, derive_seed(seed, i))
            for i, (part, count) in enumerate(zip(parts, counts, strict=False))
            if count
        ]
        return (torch.cat(year) for year in zip(*sources, strict=True))

    variances, log_std = {}, None
    if len(deviations := [part.log_std for part in parts if part.log_std is not None]) == len(parts):
        spreads = {"within models": torch.stack(deviations), "between models": logs - centre}
        variances = {name: torch.tensordot(shares, spread**2, 1) for name, spread in spreads.items()}
        log_std = torch.stack(list(variances.values())).sum(0).sqrt()
    return replace(
        first,
        rate=centre.exp(),
        jump_off=tuple(map(max, zip(*(part.jump_off for part in parts), strict=True))),
        log_std=log_std,
        quantile_curve=None,
        observed=any(part.observed for part in parts),
        independence=first.independence if all(part.independence for part in parts) else None,
        sampler=sampler if all(part.sampler for part in parts) else None,
        variances=variances,
    )


@dataclass(frozen=True, eq=False, repr=False)
class FittedAverage(Fitted):
    parts: list[Fitted]
    weights: list[float]

    def declaration(self) -> Declaration:
        return of_a_mixture(self.parts)

    def holdings(self) -> Holdings:
        held = Holdings.of_parts(*self.parts)
        # A network keeps only its last years, so another part's history goes first.
        parts = sorted((part.holdings() for part in self.parts), key=lambda part: -(part.periods_read or math.inf))
        return replace(held, history=next((part.history for part in parts if part.history is not None), None))

    def refits(self, years: NextYears, horizon: int, data: MortalityData | None, fit: Fit) -> Refits:
        methods, results = zip(*(part.refits(years, horizon, data, fit) for part in self.parts), strict=True)
        blended = (
            Refit(blend([refit.forecast for refit in parts], self.weights), all(refit.converged for refit in parts))
            for parts in zip(*results, strict=True)
        )
        return Refits(f"{' or '.join(dict.fromkeys(methods))}, for each part of an average with fixed weights", blended)

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {
            "weights": pd.DataFrame({"model": range(1, len(self.parts) + 1), "weight": self.weights})
        }

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        graph = torch.is_grad_enabled()
        forecasts = [part.forecast(horizon, data, intervals, seed, differentiable=graph) for part in self.parts]
        return blend(forecasts, self.weights)

    def tracking_parameters(self) -> tuple[Self, dict[str, Tensor]]:
        """A parameter's name begins with the position of its part, as in `module`."""
        twins, by_part = zip(*(part.tracking_parameters() for part in self.parts), strict=True)
        named = {f"{place}.{name}": tensor for place, held in enumerate(by_part) for name, tensor in held.items()}
        return replace(self, parts=list(twins)), named

    def tracking_deaths(self, deaths: Tensor) -> Self | None:
        """Only if all parts follow the deaths, and hold the same ones or, if networks, some of them.

        Stacked weights are held fixed.
        """
        if (shared := self.holdings().history) is None:
            return None
        tracked, twins = replace(shared, deaths=deaths), []
        for part in self.parts:
            held = part.holdings()
            if held.history is None or (held.history.grid != shared.grid and not held.periods_read):
                return None
            if (history := tracked_part(held.history, tracked)) is None:
                return None
            if (twin := part.tracking_deaths(history.deaths)) is None:
                return None
            twins.append(twin)
        return replace(self, parts=twins)

    def with_covariates(self, table: Any) -> Self | None:
        takers = [part.with_covariates(table) for part in self.parts]
        if not any(takers):
            return None
        return replace(self, parts=[taker or part for taker, part in zip(takers, self.parts, strict=True)])

    @cached_property
    def module(self) -> nn.ModuleList:
        """The modules of the parts."""
        return nn.ModuleList(part.module for part in self.parts)

    def _learned_tensors(self) -> list[Tensor]:
        return [tensor for part in self.parts for tensor in part._learned_tensors()]

    def _summary_after_change(self, summary: dict[str, Any]) -> dict[str, Any]:
        return summary | _verdict(self.parts)


def _verdict(parts: Sequence[Fitted]) -> dict[str, bool]:
    verdicts = [part.summary["converged"] for part in parts if "converged" in part.summary]
    return {"converged": all(verdicts)} if verdicts else {}


@checked()
def average(
    fitted: Annotated[Sequence[Fitted], AtLeast(1)], weights: Sequence[NonNegative] | None = None
) -> FittedAverage:
    """One predictor from models that are already fitted.

    Args:
        fitted: Their predictors.
        weights: One for each, scaled to a sum of 1; equal by default.
    """
    shares = _shares(weights, len(fitted))
    summary = {"models": len(fitted), "last_training_year": max(part.last_training_year for part in fitted)}
    summary, provenance = summary | _verdict(fitted), joint_provenance([part.provenance for part in fitted])
    return FittedAverage(fitted[0].grid, fitted[0].options, summary, list(fitted), shares, provenance=provenance)


@checked()
def stacking_weights(forecasts: Annotated[Sequence[Forecast], AtLeast(1)], data: MortalityData) -> list[float]:
    """The weights, not negative and of sum 1, with the least squared error of the log rates on `data`.

    Args:
        forecasts: One forecast of each model.
        data: Observations of the forecast years, which the models have not seen.
    """
    cells = on_common_cells([cell_errors(forecast, data, intervals=False) for forecast in forecasts])
    errors = np.stack([table["log_error"] for table in cells], 1)
    # With the weights' sum as one more equation, the solution is proportional to the constrained one.
    weights = scipy.optimize.nnls(
        np.r_[errors / (np.linalg.norm(errors) or 1), np.ones((1, len(cells)))], np.r_[np.zeros(len(errors)), 1]
    )[0]
    return _shares(weights.tolist(), len(cells))


@checked("model")
class Average(Procedure):
    """Fits several models and averages their log rates.

        log m = sum over the models i of weight[i] log m[i]

    Each sampled path comes from one of the models, so intervals include their disagreement.

    Args:
        models: The models, or their names.
        weights: One for each model, scaled to a sum of 1; equal by default.
        stack: Takes the weights that are best on so many last training years, for fits without those years.
    """

    def __init__(
        self,
        models: Annotated[Sequence[ModelOrName], AtLeast(1)],
        weights: Sequence[NonNegative] | None = None,
        stack: Count | None = None,
    ) -> None:
        self.models, self.weights, self.stack = models, _shares(weights, len(models)), stack

    def declaration(self) -> Declaration:
        return of_a_mixture(self.models)

    def fit(self, data: MortalityData, options: Options) -> Fitted:
        weights, settings = self.weights, [options.within(f"model{i}") for i in range(1, len(self.models) + 1)]
        pairs = list(zip(self.models, settings, strict=True))
        if self.stack:
            origin = data.years[-1] - self.stack * data.grid.year_step
            with silently():
                weights = stacking_weights(
                    [forecast_from(model, data, origin, self.stack, model_options) for model, model_options in pairs],
                    data,
                )
        return average([fit_with(model, data, model_options) for model, model_options in pairs], weights)
