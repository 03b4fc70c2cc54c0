"""The steps of one model on one split, which the library and the command share."""

from dataclasses import replace
from typing import Any

import pandas as pd

from mortorch.data import MortalityData, cell_weights
from mortorch.errors import MortorchError
from mortorch.evaluation.backtest import backtest
from mortorch.evaluation.splitting import DEFAULT_BACKTEST_HORIZON, Split
from mortorch.forecast import Forecast
from mortorch.training.fit import Model, fit_with, resolved, restricted
from mortorch.training.fitted import Fitted
from mortorch.training.idle_settings import idle_settings
from mortorch.training.options import Options


def check_unseen(split: Split, options: Options) -> None:
    """Refuses validation data from which a fit would learn about the years that it is scored on."""
    if not isinstance(options.validation, MortalityData):
        return
    held = options.validation.trimmed()
    remedy = "use earlier years, or a number of last training years such as validation=5"
    if split.task.origins:
        raise MortorchError(f"validation data would show later years to the fits of a backtest; {remedy}")
    tested = split.task.test_years
    if tested and held.years[-1] + held.grid.year_step > tested[0]:
        raise MortorchError(
            f"the validation years {held.years[0]}-{held.years[-1]} must end before the test years "
            f"{tested[0]}-{tested[1]}; {remedy}"
        )


def weighted(split: Split, part: MortalityData, options: Options) -> Options:
    """The options for a fit to a part of the split. Given cell weights are those of all its years."""
    if options.weights is not None:
        try:
            _, options = restricted(
                split.whole, options, populations=part.populations, years=(part.years[0], part.years[-1])
            )
        except RuntimeError:
            raise MortorchError(f"the weights must broadcast to the data's shape {split.whole.grid.shape}") from None
    if not (split.task.exclude_years or split.task.clip_cohorts):
        return options
    weights = cell_weights(part, split.task.exclude_years, split.task.clip_cohorts)
    return replace(options, weights=weights if options.weights is None else weights * options.weights.to(weights))


def fit_on(split: Split, model: Model | Fitted, options: Options) -> Fitted:
    """Fits to the training years. The split's validation years validate, unless the options name others."""
    check_unseen(split, options)
    model, options = resolved(model, split.train, options)
    if options.validation is None and split.validation is not None:
        validated = replace(options, validation=split.validation)
        idle = idle_settings(model, split.train, validated)
        options = options if "validation" in idle else validated
    return fit_with(model, split.train, weighted(split, split.train, options))


def forecast_on(split: Split, fitted: Fitted, origin: MortalityData | None, **settings: Any) -> tuple[Forecast, int]:
    """A forecast that reaches the last scored year, and its horizon. `settings` go to `Fitted.forecast`."""
    horizon = split.horizon
    forecast = fitted.forecast(horizon, origin, **settings)
    if split.test and split.test.years[-1] > forecast.years[-1]:
        # A classical model continues from its own fit, which may end before the training years do.
        horizon += (split.test.years[-1] - forecast.years[-1]) // forecast.grid.year_step
        forecast = fitted.forecast(horizon, origin, **settings)
    return forecast, horizon


def backtest_on(split: Split, model: Model, options: Options) -> pd.DataFrame:
    """The errors from the split's origins, in the populations and ages that it scores."""
    check_unseen(split, options)
    task, arguments = split.task, weighted(split, split.past, options).arguments()
    horizon = task.horizon or DEFAULT_BACKTEST_HORIZON
    cells = backtest(model, split.past, task.origins or (), horizon, task.last_years, **arguments)
    ages = split.origin.select(ages=task.test_ages).ages
    return cells[cells["population"].isin(split.origin.populations) & cells["age"].isin(ages)]
