"""The actuarial part of a run, as the `valuation` group configures it."""

from typing import Any

import pandas as pd
from omegaconf import DictConfig
from torch import Tensor

from mortorch import actuarial
from mortorch.cli.settings import build, plain
from mortorch.data import MortalityData
from mortorch.forecast import Forecast
from mortorch.training.fitted import Fitted


def run_valuation(
    config: DictConfig, fitted: Fitted, forecast: Forecast, origin: MortalityData | None, horizon: int
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """The figures for metrics.json, and the tables."""
    quantity = build(config.quantity)

    def closed(rates: Any) -> Any:
        return actuarial.close_old_ages(rates, plain(config.close_ages)) if config.close else rates

    rates = closed(origin if config.observed and origin else forecast)
    if isinstance(rates, Forecast):
        table = actuarial.value_table(quantity, rates, config.method)
    else:
        table = pd.DataFrame(
            {"population": quantity.labels(rates.grid), "value": actuarial.value(quantity, rates).tolist()}
        )
    tables = {"valuation": table}
    figures: dict[str, Any] = {"quantity": type(quantity).__name__, "mean_value": float(table["value"].mean())}
    if isinstance(quantity, actuarial.LifeExpectancy):
        tables["life_table"] = actuarial.life_table(rates, quantity.year, quantity.cohort, quantity.age)
    if config.capital:
        figures |= actuarial.capital(quantity, closed(forecast), level=config.capital_level)._asdict()
    if config.sensitivity:

        def target(own: Forecast) -> Tensor:
            return actuarial.value(quantity, closed(own))

        found = actuarial.sensitivity(fitted, target, horizon, origin)
        tables["sensitivity"] = found.to_frame()
        if found.data is not None:
            last = found.data.years[-1]
            figures["last_year_plus_10pct"] = found.if_deaths_were(1.1, years=(last, last))
    return figures, tables
