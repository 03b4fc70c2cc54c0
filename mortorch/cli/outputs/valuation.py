"""The actuarial part of a run, as the `valuation` group configures it."""

from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import pandas as pd
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from mortorch import actuarial
from mortorch._utils import limits
from mortorch.actuarial.history import has_fitted_rates, past_rates, with_history
from mortorch.actuarial.quantity import OldAgesError, Quantity, periods_lacking
from mortorch.actuarial.tables.closing import Rates, close_old_ages, closing_positions
from mortorch.actuarial.valuation import Basis, Source, default_year, table_from, unchanged, years_needed
from mortorch.cli.config.settings import build, plain
from mortorch.cli.outputs.capital import one_year_view, run_off_and_stress, wants_capital
from mortorch.cli.outputs.run_forecast import RunForecast
from mortorch.data import MortalityData
from mortorch.data.grid import check_range
from mortorch.errors import MortorchError, warn
from mortorch.forecast import Forecast
from mortorch.training.fitted import Fitted
from mortorch.training.options import Intervals

_SHOWN_COLUMNS = ("population", "age", "value", "lower", "upper")


@dataclass(frozen=True)
class ValuationRates:
    """`forecast` is the run's own, over `run_horizon` periods. If `extend`, a longer one may be made."""

    config: DictConfig
    quantity: Quantity
    fitted: Fitted
    forecast: Forecast
    origin: MortalityData | None
    run_horizon: int
    intervals: Intervals | None
    extend: bool
    steer: Basis = unchanged

    @cached_property
    def valued(self) -> Source:
        """The observed rates, if they are asked for and suffice; else the completed forecast."""
        if not self.config.observed:
            return self.projected
        observed = self.closed(self._observed)
        if not periods_lacking(observed.grid, years_needed(self.quantity, observed)[1]):
            return observed
        if self.first_past_year is None:
            raise MortorchError(
                f"valuation.observed=true needs rates after {observed.years[-1]}; name a past year "
                "(valuation.quantity.year), from which the cohort runs into the forecast, "
                "or use period rates (valuation.quantity.cohort=false)"
            )
        return self.projected

    @cached_property
    def projected(self) -> Forecast:
        if self.horizon == self.run_horizon:
            return self.completed(self.forecast)
        return self.completed(self.fitted.forecast(self.horizon, self.origin, self.intervals, self.forecast.seed))

    def completed(self, forecast: Forecast) -> Forecast:
        """With the old ages and the past years, and then steered."""
        return self.steer(self._with_old_ages_and_past(forecast))

    def _with_old_ages_and_past(self, forecast: Forecast) -> Forecast:
        if self.first_past_year is None:
            return self.closed(forecast)
        if self.past_is_fitted:
            return self.closed(with_history(forecast, self.fitted, self.first_past_year))
        # Observed deaths are closed by their likelihood, which copes with cells that have none.
        return with_history(self.closed(forecast), self.closed(self._observed), self.first_past_year)

    def closed(self, rates: Rates) -> Rates:
        return close_old_ages(rates, plain(self.config.close_ages)) if self._closes else rates

    @cached_property
    def horizon(self) -> int:
        last_year = self._years[1]
        needed = self.run_horizon + periods_lacking(self.forecast.grid, last_year)
        limits.check_limit(f"the horizon that reaches {last_year}", needed, limits.HORIZON, "; value an earlier year")
        if needed > self.run_horizon and not self.extend:
            raise MortorchError(
                f"the valuation needs rates up to {last_year}, but the forecast ends in {self.forecast.years[-1]}; "
                f"leave out horizon, or set horizon={needed}"
            )
        return needed

    @property
    def first_past_year(self) -> int | None:
        """Where the quantity starts, if that is before the forecast."""
        return self._years[0] if self._years[0] < self.forecast.years[0] else None

    @property
    def past_is_fitted(self) -> bool:
        return not self.config.observed and has_fitted_rates(self.fitted)

    def describe(self) -> str:
        """Where the valued rates come from, and what holds at the oldest ages."""
        if isinstance(self.valued, MortalityData):
            return f"the rates are observed, and {self._describe_old_ages()}"
        past = ""
        if self.first_past_year is not None:
            past = f"{'fitted' if self.past_is_fitted else 'observed'} before {self.forecast.years[0]} and then "
        return f"the rates are {past}forecast up to {self._years[1]}, and {self._describe_old_ages()}"

    def _describe_old_ages(self) -> str:
        grid = self.forecast.grid
        if not self._closes:
            return "not closed" + (f", but constant from age {grid.ages[-1]} on" if grid.last_age is None else "")
        used = closing_positions(grid, plain(self.config.close_ages))
        first, last = grid.ages[used[0]], self.valued.ages[used[-1] + 1] - 1
        return f"closed above age {last} by Kannisto's law, fitted to ages {first} to {last}"

    @cached_property
    def _years(self) -> tuple[int, int]:
        return years_needed(self.quantity, self.closed(self.forecast))

    @property
    def _observed(self) -> MortalityData:
        if self.origin is not None:
            return self.origin
        if self.config.observed:
            raise MortorchError("valuation.observed=true needs the observed data; set data.path")
        return past_rates(self.fitted)

    @cached_property
    def _closes(self) -> bool:
        grid = self.forecast.grid
        if not self.config.close:
            return self.config.get("close_if_needed", True) and self._needs_older_ages()
        if grid.last_age is None and not closing_positions(grid, plain(self.config.close_ages)):
            warn(
                f"the old ages are not closed, since valuation.close_ages holds fewer than two age groups; "
                f"the rate of the open group {grid.age_labels[-1]} holds at all its ages"
            )
            return False
        return True

    def _needs_older_ages(self) -> bool:
        try:
            years_needed(self.quantity, self.forecast)
        except OldAgesError:
            return True
        return False


def run_valuation(
    config: DictConfig,
    fitted: Fitted,
    forecast: Forecast,
    origin: MortalityData | None,
    horizon: int,
    intervals: Intervals | None = None,
    extend: bool = True,
    progress: bool = False,
    outlook: RunForecast | None = None,
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """The figures for metrics.json, and the tables.

    If `extend`, a quantity that outlasts the forecast gets a longer one of its own, with these `intervals`.
    `outlook` holds the steering, and leads to the model behind `fitted`, which the one-year view refits.
    """
    quantity = quantity_of(config.quantity)
    at_first_age = quantity.quantity if isinstance(quantity, actuarial.ByAge) else quantity
    steer = outlook.steer if outlook else unchanged
    rates = ValuationRates(config, quantity, fitted, forecast, origin, horizon, intervals, extend, steer)
    if isinstance(rates.valued, MortalityData) and steer is not unchanged:
        warn("the value is of observed rates (valuation.observed=true), which the keys under transform leave alone")
    with_capital = wants_capital(config)
    if isinstance(rates.valued, MortalityData) and quantity.has_lives and not with_capital:
        raise MortorchError("a number of lives dies by chance only in sampled paths; leave out valuation.observed=true")
    draws = cache(partial(actuarial.value_paths, quantity, progress=progress))
    table = table_from(draws, quantity, rates.valued, config.method)
    what = quantity.describe(default_year(rates.valued))
    tables = {"valuation": table}
    figures: dict[str, Any] = {
        "quantity": type(at_first_age).__name__,
        "mean_value": float(table["value"].mean()),
        "terms": f"{what[0].upper()}{what[1:]}; {rates.describe()}.",
        "values": table.filter(_SHOWN_COLUMNS).to_dict("records"),
    }
    if isinstance(at_first_age, actuarial.LifeExpectancy):
        tables["life_table"] = actuarial.life_table(
            rates.valued, at_first_age.year, at_first_age.cohort, at_first_age.age
        )
    if with_capital:
        figures |= run_off_and_stress(config, quantity, rates.projected, draws)
    if config.get("one_year"):
        outlook = outlook or RunForecast(fitted, forecast, horizon, origin, intervals or fitted.options.intervals, None)
        figures["one_year"] = one_year_view(config, quantity, outlook, rates.completed, rates.horizon, progress)
    if config.sensitivity:
        found = _sensitivity(rates)
        tables["sensitivity"] = found.to_frame()
        if found.data is not None:
            last = found.data.years[-1]
            figures["last_year_plus_10pct"] = found.if_deaths_were(1.1, years=(last, last))
    return figures, tables


def refuse_valuation_of_data(config: DictConfig, setting: str) -> None:
    """For a setting after which the forecast is about other people than the data."""
    for key in ("observed", "sensitivity"):
        if config.valuation and config.valuation.get(key):
            raise MortorchError(f"valuation.{key} is about the model's own data, so it cannot be joined with {setting}")


def quantity_of(node: DictConfig) -> actuarial.Quantity:
    """An age that is a range [first,last] gives the quantity at each age in it."""
    if not OmegaConf.is_list(node.get("age")):
        return build(node)
    ages = check_range("valuation.quantity.age", plain(node.age))
    return actuarial.ByAge(build(OmegaConf.create(plain(node) | {"age": ages[0]})), ages)


def _sensitivity(rates: ValuationRates) -> actuarial.Sensitivity:
    if rates.config.observed and rates.first_past_year is not None:
        raise MortorchError("valuation.sensitivity follows the model's rates; leave out valuation.observed=true")

    def target(forecast: Forecast) -> Tensor:
        return actuarial.value(rates.quantity, rates.completed(forecast))

    first_fitted_year = rates.first_past_year if rates.past_is_fitted else None
    return actuarial.sensitivity(rates.fitted, target, rates.horizon, rates.origin, first_fitted_year)
