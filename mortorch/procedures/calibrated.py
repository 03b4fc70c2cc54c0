"""Calibrates any model's intervals and paths, by age band and lead, on its errors before the jump-off year."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.arguments import (
    AtLeast,
    Count,
    Key,
    Share,
    checked,
)
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, counted, listing, warn
from mortorch.evaluation.backtest import forecast_from
from mortorch.forecast import Forecast
from mortorch.forecast.checks import Basis
from mortorch.models.declaration import Declaration, of_a_calibration
from mortorch.procedures.search import silently
from mortorch.training.fit import ModelOrName, fit_with, restricted
from mortorch.training.fitted import Fitted
from mortorch.training.options import Intervals, Options
from mortorch.training.procedure import Procedure
from mortorch.training.wrapping import Wrapping
from mortorch.uncertainty import age_bands
from mortorch.uncertainty.backtest_errors import BacktestErrors, critical_score
from mortorch.uncertainty.band_widths import LEAST_SHRINK, conformal_quantile
from mortorch.uncertainty.calibration import Calibration

_STORED_QUANTILES = 2000
_LEAST_YEARS = 3
_ENOUGH_YEARS = 10
_EXTREME_FACTOR = 5.0
_EXTREME_ADDED_STD = 1.0  # a 95% interval from a seventh of the rate to seven times the rate
_TINY_SPREAD = 1e-9


@checked("intervals.conformal")
class Calibrated(Procedure):
    """Calibrates a model's intervals and paths on its errors in backtests within the training years.

    For each age band and lead it finds the error of the underlying rates at which the intervals for
    the observed deaths would have had their nominal coverage. Where the model states more, its paths
    are shrunk. Where it states less, an error is added that is correlated as those of the backtests
    were, and that keeps growing beyond `horizon`. All populations share one calibration. The bounds
    are for observed rates and the paths of underlying ones. Of a `Reconciled` model, the parts and
    the whole are calibrated first, so that its paths still sum.

    Args:
        model: The model, or its name.
        horizon: The years that each backtest forecasts. The latest starts so many years before the end.
        origins: The number of backtests.
        step: The years between their starts.
        last_years: Fits each backtest and the final model to only so many years, which makes them alike.
    """

    def __init__(
        self,
        model: Annotated[ModelOrName, Key("model")],
        horizon: Count = 10,
        origins: Count = 3,
        step: Count = 5,
        last_years: Annotated[int, AtLeast(_LEAST_YEARS)] | None = None,
    ) -> None:
        self.model, self.horizon, self.origins, self.step = model, horizon, origins, step
        self.last_years = last_years

    def declaration(self) -> Declaration:
        return of_a_calibration(self.model)

    def fit(self, data: MortalityData, options: Options) -> Fitted:
        inner: Any = self.declaration().resolved_parts()[0]
        if tied := inner.declaration().tied_parts:  # errors that are added afterwards would undo their agreement
            parts = {name: self.with_arguments(model=getattr(inner, name)) for name in tied}
            return cast(Procedure, inner.with_arguments(**parts)).fit(data, options)
        years = self.origin_years(data)
        tried, trial_options = restricted(
            data, options, ages=_ages_reached(data.select(years=self._window(data, years[-1])))
        )
        with silently():
            backtests = [
                forecast_from(self.model, tried, year, self.horizon, trial_options, self.last_years) for year in years
            ]
        calibration, scores = self.learn(backtests, tried, options)
        base = fit_with(self.model, *restricted(data, options, years=self._window(data, data.years[-1])))
        return FittedCalibration(base.grid, base.options, base.summary, base, scores, calibration)

    def _window(self, data: MortalityData, origin: int) -> tuple[int, int]:
        return data.years[0] if self.last_years is None else origin - self.last_years + 1, origin

    def origin_years(self, data: MortalityData) -> list[int]:
        """The last year that each backtest is fitted to, the latest first.

        Args:
            data: The training data.
        """
        back = [self.horizon + self.step * number for number in range(self.origins)]
        remedy = "give it more years, or lower the horizon, origins or step under intervals.conformal"
        if (shortest := len(data.years) - back[-1]) < _LEAST_YEARS:
            raise MortorchError(
                f"calibration reaches back {counted(back[-1], 'year')} and needs {_LEAST_YEARS} more to fit, "
                f"but there are {len(data.years)}; {remedy}"
            )
        if shortest * data.grid.year_step < _ENOUGH_YEARS:
            warn(
                f"the history is too short to calibrate on: the earliest backtest is fitted to {shortest} years, so "
                f"its errors are not those of the final fit; {remedy}"
            )
        return [data.years[-1 - years] for years in back]

    def learn(
        self, backtests: Sequence[Forecast], data: MortalityData, options: Options
    ) -> tuple[Calibration, list[Tensor]]:
        """The `calibration` and `scores` of a `FittedCalibration`.

        Args:
            backtests: The forecasts that start in `origin_years`.
            data: The training data, which holds the years that they forecast.
            options: Those of the fit, for the level and the seed.
        """
        level = options.intervals.level
        with silently():
            errors = BacktestErrors.of(backtests, data, self.horizon, level, options.seed)
        calibration = Calibration.of(errors, data.grid, level, independent=backtests[0].independence is not None)
        scores = _scores_by_lead(errors)
        _warn_of_few_cells(calibration, level)
        _warn_of_extremes(calibration, _factors(scores, level))
        return calibration, scores


def _ages_reached(data: MortalityData) -> tuple[int, int]:
    """The ages without those oldest ones that some population has not reached, to which no backtest can be fitted."""
    reached = data.mask.any(2)
    in_all = reached[reached.any(1)].all(0).nonzero().flatten().tolist()
    return data.ages[0], data.ages[in_all[-1] if in_all else -1]


def _scores_by_lead(errors: BacktestErrors) -> list[Tensor]:
    sizes = errors.error.abs() / (errors.stated**2 + errors.noise).sqrt().clamp(min=_TINY_SPREAD)
    present = errors.known.flatten(0, -2).any(0).nonzero().flatten().tolist()
    # A lead that falls on missing years only takes the errors of the next one.
    sources = [min(other for other in present if other >= lead) for lead in range(present[-1] + 1)]
    return [_thinned(sizes[..., source][errors.known[..., source]].cpu().sort().values) for source in sources]


def _thinned(scores: Tensor) -> Tensor:
    if len(scores) <= _STORED_QUANTILES:
        return scores
    shares = np.arange(1, _STORED_QUANTILES + 1) / (_STORED_QUANTILES + 1)
    return torch.from_numpy(np.quantile(scores.numpy(), shares, method="higher"))


def _factors(scores: Sequence[Tensor], level: float) -> Tensor:
    return torch.stack([conformal_quantile(of_lead, level) for of_lead in scores]) / critical_score(level)


def _too_few(cells: int, level: float) -> bool:
    return math.ceil((cells + 1) * level) > cells


def _warn_of_few_cells(calibration: Calibration, level: float) -> None:
    bands = zip(age_bands.LABELS, calibration.cells, strict=True)
    if sparse := [f"{label} ({cells})" for label, cells in bands if cells and _too_few(cells, level)]:
        warn(
            f"too few backtest errors to calibrate a level of {level} at ages {listing(sparse)}; "
            "add populations, or raise intervals.conformal.origins"
        )


def _warn_of_extremes(calibration: Calibration, factors: Tensor) -> None:
    table, findings = calibration.table(), []
    if factors.max() > _EXTREME_FACTOR:
        findings.append(
            f"the model's intervals were {factors.max():.3g} times too narrow at lead {factors.argmax() + 1}"
        )
    if len(wide := table[table["added_std"] > _EXTREME_ADDED_STD]):
        findings.append(f"its rates were wrong by factors of 7 and more at ages {listing(wide['ages'].unique())}")
    if len(narrow := table[table["shrink"] <= LEAST_SHRINK]):
        times = f"{1 / LEAST_SHRINK:.0f} or more times"
        findings.append(f"its intervals were {times} too wide at ages {listing(narrow['ages'].unique())}")
    if findings:
        warn(
            f"the calibration is extreme: in the backtests {', and '.join(findings)}. Calibration cannot mend a "
            "central forecast; fit recent years without shocks (intervals.conformal.last_years=30), "
            "fewer ages (data.ages), or another model"
        )


@dataclass(frozen=True, eq=False, repr=False)
class FittedCalibration(Wrapping):
    """`scores` holds each lead's sorted backtest errors, in standard deviations of the observed log rate.

    `calibration` is None in a checkpoint of release 0.1.0, which knows only the factors.
    When the module changes, the calibration stays that of the backtests.
    """

    base: Fitted
    scores: list[Tensor]
    calibration: Calibration | None = None

    def declaration(self) -> Declaration:
        return Declaration({}, (self.base,)) if self.calibration is None else of_a_calibration(self.base)

    def basis(self, given: MortalityData | None) -> Basis | None:
        plain = self.base.basis(given)
        return plain and replace(plain, calibrated=True)

    @checked("intervals")
    def factors(self, level: Share) -> Tensor:
        """By how much the model's own intervals for observed rates were too narrow at each lead, over all ages.

        Args:
            level: The level of the intervals.
        """
        if any(_too_few(len(of_lead), level) for of_lead in self.scores):
            warn(f"too few backtest errors for a level of {level}; the largest one is used")
        return _factors(self.scores, level)

    def tables(self) -> dict[str, pd.DataFrame]:
        factors = self.factors(self.options.intervals.level).tolist()
        tables = {"calibration": pd.DataFrame({"lead": range(1, len(factors) + 1), "factor": factors})}
        if self.calibration is not None:
            tables["calibration_by_age"] = self.calibration.table()
        return self.base.tables() | tables

    def residual_surface(self) -> Tensor | None:
        return self.base.residual_surface()

    def central_forecast(self, horizon: int, data: MortalityData | None) -> Forecast:
        return self.base.central_forecast(horizon, data)

    def _learned_tensors(self) -> list[Tensor]:
        return self.base._learned_tensors()

    def _summary_after_change(self, summary: dict[str, Any]) -> dict[str, Any]:
        return self.base.summary

    def with_covariates(self, table: Any) -> Self | None:
        base = self.base.with_covariates(table)
        return None if base is None else replace(self, base=base)

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        plain = self.base.forecast(horizon, data, intervals, seed, differentiable=torch.is_grad_enabled())
        if self.calibration is None:
            return _with_stretched_bounds(plain, self.factors(intervals.level))
        return self.calibration.applied_to(plain)


def _with_stretched_bounds(plain: Forecast, factors: Tensor) -> Forecast:
    """The bounds of release 0.1.0. Its factors hold the counting noise of single cells, so they stretch no path."""
    factor = factors.to(plain.rate)[(plain.lead - 1).clamp(0, len(factors) - 1)]

    def sampler(paths: int, seed: int) -> Iterator[Tensor]:
        warn(
            "this calibration was stored by mortorch 0.1.0 and holds for the bounds of single cells only, so paths and "
            "values come from the uncalibrated model; fit it again with intervals=conformal"
        )
        return plain.simulate_logs(paths, seed)

    gaussian = plain.log_std is not None and plain.quantile_curve is None
    return replace(
        plain,
        quantile_curve=None if gaussian else plain.curve.scaled(factor),
        log_std=None if plain.log_std is None else plain.log_std * factor,
        sampler=sampler,
        variances={name: variance * factor**2 for name, variance in plain.variances.items()},
    )
