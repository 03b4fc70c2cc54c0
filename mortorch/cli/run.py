"""One model on one split: fit, forecast, score, write."""

import time
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any

import pandas as pd
from omegaconf import DictConfig

from mortorch.api import CHECKPOINT, load
from mortorch.cli.folder import RunFolder
from mortorch.cli.messages import noted_warnings
from mortorch.cli.settings import DEFAULT_BACKTEST_HORIZON, Split, build, data_of, options_of, plain, split_of
from mortorch.cli.tracking import log_run
from mortorch.cli.valuation import run_valuation
from mortorch.data import cell_weights
from mortorch.errors import MortorchError, as_list, check_count
from mortorch.evaluation.backtest import backtest, cross_validate
from mortorch.evaluation.metrics import BREAKDOWNS, cell_errors, summarise, summarise_by
from mortorch.report.run_report import run_report
from mortorch.selection import Calibrated, TwoWindow
from mortorch.training.fit import fit_with, prepared
from mortorch.training.neural.merging import grow, merge
from mortorch.training.options import Options


def run_model(config: DictConfig, folder: RunFolder, name: str, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """Returns the content of metrics.json."""
    with noted_warnings() as notes:
        options, model = options_of(config, folder.path), _model_of(config)
        split = split_of(config, data_of(config))
        excluded, clipped = plain(config.data.exclude_years), config.data.clip_cohorts
        if excluded or clipped:
            options = replace(options, weights=cell_weights(split.train, excluded, clipped))
        trains = not config.checkpoint or config.fine_tune
        if not trains and (config.data.origins or config.data.folds):
            raise MortorchError("data.origins and data.folds train a model again, which checkpoint= does not")
        started = time.perf_counter()
        fitted = fit_with(model, split.train, options) if trains else model
        if config.grow is not None:
            fitted = grow(fitted, prepared(split.train, options)[0], config.grow, options.trainer)
        seconds = time.perf_counter() - started
        # Saved first, so that a failure further on loses no training.
        folder.clear()
        fitted.save(folder.file(CHECKPOINT))
        # A checkpoint without data of the user's forecasts the populations that it holds.
        own_data = not trains and config.data.path is None and not fitted.grid.simulated and fitted.holds_data
        origin, horizon = None if own_data else split.origin, split.horizon
        forecast = fitted.forecast(horizon, origin, options.intervals, options.seed)
        if split.test and split.test.years[-1] > forecast.years[-1]:
            # A classical checkpoint continues from its own fit, which may end before the training years do.
            horizon += (split.test.years[-1] - forecast.years[-1]) // forecast.grid.year_step
            forecast = fitted.forecast(horizon, origin, options.intervals, options.seed)
        metrics: dict[str, Any] = {
            "model": name,
            "overrides": list(overrides),
            "data": "the checkpoint's data" if own_data else repr(split.train),
            "simulated": forecast.grid.simulated,
            "fit": {"seconds": seconds} | fitted.summary,
            "jump_off": dict(zip(forecast.populations, forecast.jump_off, strict=True)),
        }
        tables = {"forecast": forecast.to_frame()}
        if forecast.variances:
            tables["variances"] = forecast.grid.to_frame(forecast.projected, **forecast.variances)
        _validate(config, model, split, options, metrics, tables)
        if split.test:
            if "errors" in tables:
                tables["backtest_errors"] = tables["errors"]
            tables["errors"] = cell_errors(forecast, split.test)
            metrics[split.purpose] = summarise(tables["errors"])
        if "errors" in tables:
            tables |= {f"scores_by_{by}": summarise_by(tables["errors"], by) for by in BREAKDOWNS}
        if config.valuation:
            metrics["valuation"], values = run_valuation(config.valuation, fitted, forecast, origin, horizon)
            tables |= values
        folder.write_tables(tables)
        found = fitted.tables()
        folder.write_tables(found, "parameters/")
        metrics["warnings"] = notes
        if config.report:
            folder.write_text("report.html", run_report(metrics, fitted, forecast, split.whole, tables | found))
        log_run(config, metrics, folder.target)
    return folder.finish(config, metrics)


def _model_of(config: DictConfig) -> Any:
    """The configured model, or the fitted one of a checkpoint."""
    for module in plain(config.imports):
        try:
            import_module(module)
        except ImportError as error:
            raise MortorchError(f"imports: {error}") from error
    if (config.fine_tune or config.grow) and not config.checkpoint:
        raise MortorchError("fine_tune and grow need checkpoint=...")
    if not config.checkpoint:
        model = build(config.model)
    elif isinstance(paths := plain(config.checkpoint), list):
        model = merge([load(str(path)) for path in paths])
    else:
        model = load(str(paths))
    if config.two_window is not None:
        if config.checkpoint:
            raise MortorchError("two_window fits a model, which checkpoint= does not")
        model = TwoWindow(model, config.two_window)
    if config.intervals.conformal is None:
        return model
    if config.checkpoint:
        raise MortorchError("conformal intervals need backtests that never saw later years; a checkpoint has seen them")
    return Calibrated(model, **plain(config.intervals.conformal))


def _validate(
    config: DictConfig,
    model: Any,
    split: Split,
    options: Options,
    metrics: dict[str, Any],
    tables: dict[str, pd.DataFrame],
) -> None:
    """Adds the scores that stay inside the training years: a backtest and cross-validation."""
    given = config.data
    if given.folds:
        folds = tables["folds"] = cross_validate(model, split.train, given.folds, **options.arguments())
        metrics["cross_validation"] = folds.drop(columns="fold").mean().to_dict()
    if given.origins:
        origins: list[Any] = as_list("data.origins", plain(given.origins))
        for origin in origins:
            check_count("each of data.origins", origin)
        horizon = config.horizon or DEFAULT_BACKTEST_HORIZON
        weights = (
            None
            if options.weights is None
            else cell_weights(split.past, plain(given.exclude_years), given.clip_cohorts)
        )
        cells = backtest(
            model, split.past, origins, horizon, given.last_years, **replace(options, weights=weights).arguments()
        )
        ages = split.origin.select(ages=plain(given.test_ages)).ages
        tables["errors"] = cells[cells["population"].isin(split.origin.populations) & cells["age"].isin(ages)]
        metrics["backtest"] = summarise(tables["errors"])
