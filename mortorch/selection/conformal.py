"""Calibrates any model's intervals, horizon by horizon, on its errors before the jump-off year."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from mortorch.data import MortalityData
from mortorch.errors import MortorchError, check_count, warn
from mortorch.evaluation.backtest import forecast_from
from mortorch.evaluation.metrics import cell_errors
from mortorch.forecast import Forecast
from mortorch.selection.search import silently
from mortorch.training.fit import Model, fit_with
from mortorch.training.fitted import Fitted, Procedure
from mortorch.training.options import Intervals, Options

_STORED_QUANTILES = 2000


class Calibrated(Procedure):
    """Backtests the model from `origins` years, `step` apart, the last `horizon` years before the end.

    An error is measured on the log scale in half-widths of its interval. For each lead, the
    intervals and paths are stretched by the conformal quantile of those errors. Beyond `horizon`
    the last factor holds. Errors of one year are alike, so the coverage is approximate.
    """

    def __init__(self, model: Model, horizon: int = 10, origins: int = 3, step: int = 5) -> None:
        for name, value in (("horizon", horizon), ("origins", origins), ("step", step)):
            check_count(f"intervals.conformal.{name}", value)
        self.model, self.horizon, self.origins, self.step = model, horizon, origins, step

    def fit(self, data: MortalityData, options: Options) -> Fitted:
        back = [self.horizon + self.step * number for number in range(self.origins)]
        if back[-1] + 3 > len(data.years):
            raise MortorchError(
                f"calibration reaches back {back[-1]} years and needs 3 more to fit, but there are {len(data.years)}; "
                "lower the horizon, origins or step under intervals.conformal"
            )
        with silently():
            forecasts = [forecast_from(self.model, data, data.years[-1 - n], self.horizon, options) for n in back]
            cells = pd.concat([cell_errors(forecast, data) for forecast in forecasts])
        bound = cells["upper"].where(cells["log_error"] < 0, cells["lower"]).clip(lower=1e-300)
        widths = cells["log_error"].abs() / np.log(bound / cells["rate"]).abs().clip(lower=1e-9)
        sizes, leads = widths.to_numpy() * _z(options.intervals.level), cells["lead"].to_numpy()
        # A lead that falls on missing years only takes the errors of the next one.
        sources = [leads[leads >= lead].min() for lead in range(1, min(self.horizon, leads.max()) + 1)]
        scores = [torch.from_numpy(_thinned(np.sort(sizes[leads == source]))) for source in sources]
        base = fit_with(self.model, data, options)
        return FittedCalibration(base.grid, base.options, base.summary, base, scores)


def _z(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


def _thinned(scores: np.ndarray) -> np.ndarray:
    if len(scores) <= _STORED_QUANTILES:
        return scores
    return np.asarray(
        np.quantile(scores, np.arange(1, _STORED_QUANTILES + 1) / (_STORED_QUANTILES + 1), method="higher")
    )


@dataclass(frozen=True, eq=False, repr=False)
class FittedCalibration(Fitted):
    """`scores` holds each lead's sorted errors, in standard deviations."""

    base: Fitted
    scores: list[Tensor]

    def factors(self, level: float) -> Tensor:
        ranks = [math.ceil((len(own) + 1) * level) for own in self.scores]
        if any(rank > len(own) for rank, own in zip(ranks, self.scores, strict=True)):
            warn(f"too few backtest errors for a level of {level}; the largest one is used")
        return torch.stack([own[min(rank, len(own)) - 1] for rank, own in zip(ranks, self.scores, strict=True)]) / _z(
            level
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        factors = self.factors(self.options.intervals.level).tolist()
        return self.base.tables() | {
            "calibration": pd.DataFrame({"lead": range(1, len(factors) + 1), "factor": factors})
        }

    def in_sample(self, data: MortalityData) -> tuple[Tensor, Tensor]:
        return self.base.in_sample(data)

    @property
    def module(self) -> nn.Module:
        """The module of the calibrated model. The factors stay those of the backtests when it changes."""
        return self.base.module

    def _learned_tensors(self) -> list[Tensor]:
        return self.base._learned_tensors()

    def _summary_after_change(self, summary: dict[str, Any]) -> dict[str, Any]:
        return self.base.summary

    def with_covariates(self, table: Any) -> Self | None:
        base = self.base.with_covariates(table)
        return None if base is None else replace(self, base=base)

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        plain = self.base.forecast(horizon, data, intervals, seed, differentiable=torch.is_grad_enabled())
        factor = self.factors(intervals.level).to(plain.rate)[(plain.lead - 1).clamp(0, len(self.scores) - 1)]
        centre, whole = plain.rate.log(), plain.sampler

        def sampler(paths: int, seed: int) -> Iterator[Tensor]:
            assert whole is not None
            for year, log_rate in enumerate(whole(paths, seed)):
                yield centre[..., year] + factor[..., year] * (log_rate - centre[..., year])

        log_std = None if plain.log_std is None else plain.log_std * factor
        variances = {name: own * factor**2 for name, own in plain.variances.items()}
        curve = plain.quantile_curve and plain.quantile_curve.scaled(factor)
        return replace(plain, quantile_curve=curve, log_std=log_std, sampler=sampler, variances=variances)
