"""What `fit` returns, whatever the model."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
from torch import Tensor

from mortorch import limits
from mortorch.data import Grid, MortalityData
from mortorch.errors import MortorchError, listing, warn
from mortorch.forecast import Forecast
from mortorch.storable import Storable
from mortorch.training import storage
from mortorch.training.options import Intervals, Options

Findings = dict[str, list[dict[str, Any]]]
"""The rows of tables, by name."""


@dataclass(frozen=True, eq=False, repr=False)
class Fitted(Storable):
    """A predictor. `grid` labels its training data; `summary` holds the statistics of the fit."""

    grid: Grid
    options: Options
    summary: dict[str, Any]
    findings: Findings = field(default_factory=dict, kw_only=True)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.summary})"

    def forecast(
        self,
        horizon: int = 30,
        data: MortalityData | None = None,
        intervals: Intervals | None = None,
        seed: int | None = None,
    ) -> Forecast:
        """The `horizon` periods after the data's last one.

        `data` names the populations to forecast, by default those of the fit. A network continues
        from that data, which may be new; other models continue from their fit.
        """
        limits.check_size("the horizon", horizon, limits.HORIZON)
        seed = self.options.seed if seed is None else seed
        forecast = self._forecast(horizon, data and data.trimmed(), intervals or self.options.intervals, seed)
        forecast.warn_of_absurd("forecast", forecast.rate)
        return replace(forecast, trained_until=self.last_training_year)

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        raise NotImplementedError

    @property
    def last_training_year(self) -> int:
        return int(self.summary.get("last_training_year", self.grid.years[-1]))

    @property
    def holds_data(self) -> bool:
        """Whether it can forecast without being given data."""
        return True

    def in_sample(self, data: MortalityData) -> tuple[Tensor, Tensor]:
        """Fitted log rates on the grid of `data`, and the observed cells that have one."""
        raise MortorchError(
            "this model only forecasts, and has no fitted rates to cross-validate or explain; "
            "judge it by a backtest (data.origins)"
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        """The fitted parameters, and what else the fit found, as tidy tables."""
        return {name: pd.DataFrame(rows) for name, rows in self.findings.items()}

    def save(self, path: str | Path) -> None:
        storage.write(path, self)


class Procedure(Storable):
    """A model whose fit is a procedure over other models, such as a search for clusters."""

    def fit(self, data: MortalityData, options: Options) -> Fitted:
        raise NotImplementedError


def read_fitted(path: str | Path) -> Fitted:
    fitted = storage.read(path)
    if not isinstance(fitted, Fitted):
        raise MortorchError(f"{path} holds no fitted model")
    return fitted


def forecast_frame(data: MortalityData, horizon: int) -> tuple[Grid, tuple[int, ...]]:
    """The grid of a forecast from this data, and each population's jump-off year."""
    ends = data.last_years
    if early := [f"{name} ({end})" for name, end in zip(data.populations, ends, strict=True) if end < data.years[-1]]:
        warn(f"projected from their own last year, before {data.years[-1]}: {listing(early)}")
    return data.grid.extended(horizon, int(data.last_observed.min()) + 1), ends


def only_populations_of(data: MortalityData | None, forecast: Forecast) -> Forecast:
    """For models that can forecast just the populations that they were fitted to."""
    if data is None:
        return forecast
    if unknown := [name for name in data.populations if name not in forecast.populations]:
        raise MortorchError(f"the model was not fitted to {listing(unknown)}; fit it again with them")
    return forecast.select(populations=data.populations)


def report_empty_cells(data: MortalityData) -> dict[str, int]:
    """Warns of the cells whose log rate is a substitute, and counts them for the summary."""
    empty = int((data.mask & (data.deaths == 0)).sum())
    if not empty:
        return {}
    warn(f"{empty} cells have no deaths; where a log rate is needed, they count half a death")
    return {"substituted_cells": empty}
