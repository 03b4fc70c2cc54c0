"""A run's capital: over the whole run-off, under the standard stress, and over one year."""

from dataclasses import fields
from typing import Any

from omegaconf import DictConfig

from mortorch import actuarial
from mortorch.actuarial.quantity import Quantity
from mortorch.actuarial.solvency.run_off import capital_from
from mortorch.actuarial.valuation import Basis, Draws
from mortorch.cli.jobs.selection import unselected
from mortorch.cli.outputs.run_forecast import RunForecast
from mortorch.errors import warn
from mortorch.forecast import Forecast

_DEFAULT_PATHS = 1000


def wants_capital(config: DictConfig) -> bool:
    """The one-year view comes with the other two figures."""
    if not config.get("one_year") and config.get("one_year_paths", _DEFAULT_PATHS) != _DEFAULT_PATHS:
        warn("valuation.one_year_paths has no effect without valuation.one_year=true")
    return bool(config.capital or config.get("one_year"))


def run_off_and_stress(config: DictConfig, quantity: Quantity, forecast: Forecast, draws: Draws) -> dict[str, Any]:
    """Entries for metrics.json. `scr` is the released name of the run-off capital."""
    return capital_from(draws, quantity, forecast, config.capital_level)._asdict() | {
        "capital_level": config.capital_level,
        "stress": actuarial.stress_capital(quantity, forecast)._asdict(),
    }


def one_year_view(
    config: DictConfig, quantity: Quantity, outlook: RunForecast, completed: Basis, horizon: int, progress: bool
) -> dict[str, Any]:
    """The entry `one_year` of metrics.json. `completed` closes and steers a forecast of `outlook.fitted`."""
    plain = outlook.before or outlook
    shown = plain.forecast

    def basis(forecast: Forecast) -> Forecast:
        return completed(outlook.adjust(forecast.select(shown.populations, ages=(shown.ages[0], shown.ages[-1]))))

    found = actuarial.one_year_capital(
        quantity,
        unselected(plain.fitted),
        config.get("one_year_paths", _DEFAULT_PATHS),
        config.capital_level,
        basis=basis,
        data=plain.origin,
        horizon=horizon,
        seed=shown.seed,
        progress=progress,
    )
    return {field.name: getattr(found, field.name) for field in fields(found) if field.name != "values"}
