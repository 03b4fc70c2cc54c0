"""The `transform` keys: a run's forecast summed over populations, and steered by the user's own view."""

from dataclasses import replace
from functools import partial
from typing import Any

from omegaconf import DictConfig

from mortorch.actuarial.valuation import Basis, unchanged
from mortorch.cli.config.settings import plain
from mortorch.cli.outputs.run_forecast import RunForecast
from mortorch.cli.outputs.valuation import refuse_valuation_of_data
from mortorch.data import Grid
from mortorch.errors import during
from mortorch.forecast import Forecast
from mortorch.forecast.transforms.by_cell import CellFile, rows_by_cell
from mortorch.forecast.transforms.sums import grouping_of

_BY_CELL = ("improvement", "long_term_rate", "scale")


def check_transforms(config: DictConfig, grid: Grid) -> None:
    """Before the fit, so that a mistake in these settings or their files costs no training."""
    given = plain(config.transform)
    for key in _BY_CELL:
        if isinstance(given[key], str):
            with during(f"transform.{key}"):
                rows_by_cell(given[key], "the table")
    if given["pool"] is None:
        return
    with during("transform.pool"):
        grouping_of(given["pool"], grid)
    refuse_valuation_of_data(config, "transform.pool")


def pooled(config: DictConfig, outlook: RunForecast) -> RunForecast:
    """The outlook of the sums that `transform.pool` names, with their observed years."""
    if config.transform.pool is None:
        return outlook
    with during("transform.pool"):
        groups, past = grouping_of(plain(config.transform.pool), outlook.forecast.grid), outlook.past
        return outlook.after(
            partial(Forecast.pool, groups=groups), past.pool(groups) if past and past.has_exposure else None
        )


def steered(config: DictConfig, outlook: RunForecast) -> RunForecast:
    return replace(outlook, steer=steering_of(plain(config.transform)))


def steering_of(given: dict[str, Any]) -> Basis:
    """From the keys under `transform`. A scenario comes first, then the long-term rate, and the scale last."""
    methods: dict[str, Any] = {
        "improvement": Forecast.with_improvements,
        "long_term_rate": partial(Forecast.with_long_term_rate, years=given["years"], taper=given["taper"]),
        "scale": Forecast.scaled,
    }
    chosen = {key: given[key] for key in _BY_CELL if given[key] is not None}
    if not chosen:
        return unchanged
    # The one-year view steers two forecasts for each of its paths.
    chosen |= {key: CellFile(path) for key, path in chosen.items() if isinstance(path, str)}

    def steer(forecast: Forecast) -> Forecast:
        for key, assumption in chosen.items():
            with during(f"transform.{key}"):
                forecast = methods[key](forecast, assumption)
        return forecast

    return steer


def transforms_in_words(forecast: Forecast) -> list[str]:
    """The entry `transforms` of metrics.json. Closings and adjustments have entries of their own."""
    return [step.description for step in forecast.transforms if step.kind in ("summed", "steered")]
