"""`update=RUN`: the way from that run's values to this one's, with each run's own model and basis."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from omegaconf import DictConfig

from mortorch.actuarial.history import past_rates, with_history, with_parts
from mortorch.actuarial.update.analysis import update_of
from mortorch.actuarial.update.methods import Fit, Method, Pinned, applied_since
from mortorch.actuarial.update.result import Update
from mortorch.actuarial.update.vintages import Vintages
from mortorch.actuarial.valuation import Basis
from mortorch.cli.config.settings import options_of, plain
from mortorch.cli.jobs.last_run import LastRun
from mortorch.cli.jobs.predictor import model_of, predictor_of, trains, uses_held_data, with_covariates
from mortorch.cli.outputs.adjustment import adjusted, adjustment_input
from mortorch.cli.outputs.run_forecast import RunForecast
from mortorch.cli.outputs.transforms import pooled, steering_of
from mortorch.cli.outputs.valuation import ValuationRates, quantity_of
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, during, warn
from mortorch.evaluation.splitting import DEFAULT_HORIZON, Split, Task
from mortorch.forecast import Forecast
from mortorch.training.fitted import Fitted

_LARGEST_CELLS = 3


def last_run_of(config: DictConfig, model: Any, split: Split, output: Path) -> LastRun | None:
    """It is read before the fit, so that a run that does not match costs no training."""
    if config["update"] is None:
        return None
    folder = Path(str(config["update"]))
    if folder.resolve() == output.resolve():
        raise MortorchError(
            f"the update would replace the run that it starts from; set another output_dir than {folder}"
        )
    last = LastRun.read(folder)
    if not config.valuation:
        raise MortorchError(f"update={folder} explains the change of a value; add one, as in valuation=pension")
    if config.valuation.observed:
        raise MortorchError("an update follows the model's rates; leave out valuation.observed=true")
    if not _follows_data(config, model) or uses_held_data(config, model):
        raise MortorchError(
            f"checkpoint={config.checkpoint} goes on from its own data, so it cannot be updated; "
            "set checkpoint=null, model=... and data.path=..."
        )
    has_new_years = Vintages.of(last.data, split.train).new_periods
    if not has_new_years and split.whole.trimmed().years[-1] > split.train.years[-1]:
        warn(
            f"the update has no new year, since training ends in {split.train.grid.last_year} as it did in {folder}; "
            "move data.train_years and data.test_years, or set them to null"
        )
    return last


def run_update(config: DictConfig, last: LastRun, model: Any, fitted: Fitted, split: Split) -> Update:
    before = last.config.copy()
    if not before.valuation:
        before.valuation = config.valuation
    method = Method(partial(_fit, config, model), _rates_of(config), quantity_of(config.valuation.quantity))
    with during(f"the settings of {config['update']}"):
        last_method = Method(method.fit, _rates_of(before), quantity_of(before.valuation.quantity))
        if _follows_data(before, last.fitted):  # or else nothing says how its checkpoint was fitted
            last_model = model_of(before) if trains(before) else last.fitted
            last_method = last_method._replace(fit=partial(_fit, before, last_model))
    published = [row["value"] for row in last.metrics.get("valuation", {}).get("values", ())] or None
    if not _is_same_liability(before.valuation.quantity, config.valuation.quantity):
        warn(f"{config['update']} valued another quantity or other ages, so the update values today's on its forecast")
        last_method, published = last_method._replace(quantity=method.quantity), None
    last_fit = Fit(with_covariates(before, last.fitted), _split(before, last.data).origin)
    new = Fit(fitted, _split(config, split.train).origin)
    return update_of(last_fit, last.data, last_method, new, split.train, method, last.advice, published)


def update_outputs(update: Update) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """The entry `update` of metrics.json, and the tables."""
    tables = {"update": update.steps, "update_deaths": update.deaths, "update_cells": update.cells}
    figures = {
        "note": update.describe(),
        "values": update.by_step().to_dict("records"),
        "deaths": update.deaths.to_dict("records"),
        "linear": [row | _carriers(update.cells, row["part"]) for row in update.linear.to_dict("records")],
    }
    return figures, {name: table for name, table in tables.items() if len(table)}


def _carriers(cells: pd.DataFrame, part: str) -> dict[str, list[list[float]]]:
    """The years, and the ages in tens, with the largest effects."""
    cells = cells[cells["part"] == part]
    keys = {"years": cells["year"], "ages": cells["age"] // 10 * 10}
    sums = {
        name: cells["effect"].groupby(key).sum().sort_values(key=abs, ascending=False) for name, key in keys.items()
    }
    return {name: [[int(at), size] for at, size in by.head(_LARGEST_CELLS).items()] for name, by in sums.items()}


def _is_same_liability(before: DictConfig, now: DictConfig) -> bool:
    """Other terms are a step of the update. Another kind of quantity, or a table of other ages, is not."""
    return type(quantity_of(before)) is type(quantity_of(now)) and all(
        plain(before.get(key)) == plain(now.get(key)) for key in ("age", "cohort")
    )


def _follows_data(config: DictConfig, model: Any) -> bool:
    return trains(config) or all(part.holdings().continues != "fit" for part in with_parts(model))


def _split(config: DictConfig, data: MortalityData) -> Split:
    """The data is cut already, so only the weights of its cells apply."""
    weights = {name: plain(config.data[name]) for name in ("exclude_years", "clip_cohorts") if config.data[name]}
    return Task(**weights, keep_populations=True, keep_ages=True).split(data)


def _fit(config: DictConfig, model: Any, data: MortalityData) -> Fit:
    """It writes no logs, and resumes from no other fit's state."""
    split = _split(config, data)
    fitted = predictor_of(config, model, split, options_of(config, Path()).detached())
    return Fit(with_covariates(config, fitted), split.origin)


def _rates_of(config: DictConfig) -> "partial[Forecast]":
    return partial(_rates, config, adjustment_input(config))


def _rates(config: DictConfig, adjust_to: Any, fit: Fit, quantity: Pinned) -> Forecast:
    """As a run with these settings sums, adjusts, closes and steers its forecast."""
    fit = Fit(fit.fitted, fit.origin.select(countries=plain(config.data.test_countries) or None))
    horizon, intervals = config.horizon or DEFAULT_HORIZON, fit.fitted.options.intervals
    outlook = pooled(config, RunForecast(fit.fitted, fit.forecast(horizon), horizon, fit.origin, intervals, fit.origin))
    if adjust_to is not None:
        outlook = adjusted(config, adjust_to, outlook)[0]
    steer = partial(applied_since, quantity.year, steering_of(plain(config.transform)))
    rates = ValuationRates(
        config.valuation, quantity, outlook.fitted, outlook.forecast, outlook.origin, horizon, intervals, True, steer
    )
    forecast = (outlook.before or outlook).forecast if rates.horizon == horizon else fit.forecast(rates.horizon)
    if rates.first_past_year is None or outlook.past is not None:
        return rates.completed(outlook.adjust(forecast))
    whole = _adjusted_with_past(outlook.adjust, forecast, fit, rates.first_past_year)
    return replace(rates, forecast=whole).completed(whole)


def _adjusted_with_past(adjust: Basis, forecast: Forecast, fit: Fit, first_year: int) -> Forecast:
    """An adjusted forecast has no past of its own. It gets the model's, adjusted and joined to its first year."""
    longer = with_history(forecast, past_rates(*fit), first_year)
    longer, forecast = adjust(replace(longer, exposure=fit.origin.exposure_at_end)), adjust(forecast)
    count = len(longer.years) - len(forecast.years)
    rates = longer.rate[..., :count] * (forecast.rate[..., 0] / longer.rate[..., count])[..., None]
    grid = replace(longer.grid, years=longer.years[:count])
    return with_history(forecast, MortalityData(grid, rates, torch.ones_like(rates), rates >= 0, has_exposure=False))
