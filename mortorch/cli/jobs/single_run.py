"""One model on one split: fit, forecast, score, write."""

import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import pandas as pd
from omegaconf import DictConfig

from mortorch.api import CHECKPOINT
from mortorch.cli.config.idle_settings import warn_of_idle_in_job
from mortorch.cli.config.settings import options_of
from mortorch.cli.jobs.interruption import repeating_command
from mortorch.cli.jobs.last_run import keep_training_data
from mortorch.cli.jobs.predictor import (
    model_of,
    predictor_of,
    run_split,
    shown_predictor,
    trains,
    uses_held_data,
    with_covariates,
)
from mortorch.cli.jobs.scoring import scores_of
from mortorch.cli.jobs.update import last_run_of, run_update, update_outputs
from mortorch.cli.messages import announced, noted_warnings
from mortorch.cli.outputs.adjustment import adjusted, adjustment_input
from mortorch.cli.outputs.explanation import explanation_tables
from mortorch.cli.outputs.folder import RunFolder, provenance_of
from mortorch.cli.outputs.hparams import log_run
from mortorch.cli.outputs.life_tables import check_life_expectancy, life_tables_of, write_run_workbook
from mortorch.cli.outputs.opening_sentences import opening_sentences
from mortorch.cli.outputs.run_forecast import RunForecast, run_forecast_of
from mortorch.cli.outputs.transforms import check_transforms, pooled, steered, transforms_in_words
from mortorch.cli.outputs.valuation import quantity_of, run_valuation
from mortorch.data import MortalityData
from mortorch.evaluation.ready_made import saw_scored_years
from mortorch.evaluation.splitting import Split
from mortorch.evaluation.trial import forecast_on
from mortorch.forecast import Forecast
from mortorch.forecast.checks import unchecked
from mortorch.report.pages.run_report import run_report
from mortorch.training.fitted import Fitted
from mortorch.training.options import Options
from mortorch.training.storage.shipped_weights import is_shipped


def run_model(config: DictConfig, folder: RunFolder, name: str, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """Returns the content of metrics.json."""
    with noted_warnings() as notes:
        options, model = options_of(config, folder.workspace), model_of(config)
        if config.valuation:
            quantity_of(config.valuation.quantity)  # a mistake in it costs no training
        split = run_split(config, model)
        warn_of_idle_in_job(config)
        reading, adjust_to = announced(split.whole.reading, notes), adjustment_input(config)
        check_transforms(config, split.origin.grid)
        if trains(config) and adjust_to is None:
            check_life_expectancy(config, split.origin.grid)
        last_run, update = last_run_of(config, model, split, folder.path), None
        started = time.perf_counter()
        with unchecked():  # of all forecasts that a run makes, only the one that it writes is checked
            fitted = predictor_of(config, model, split, options)
        seconds = time.perf_counter() - started
        # Saved first, so that a failure further on loses no training.
        fitted.save(folder.file(CHECKPOINT))

        fitted, origin = with_covariates(config, fitted), None if uses_held_data(config, fitted) else split.origin
        shown = shown_predictor(config, fitted, split)
        forecast, horizon = forecast_on(split, shown, origin, intervals=options.intervals, seed=options.seed)
        with unchecked():
            scores, tables = _scores_of(config, model, forecast, split, options)
            run_forecast = run_forecast_of(shown, forecast, horizon, origin, split, options.intervals)
            run_forecast = unadjusted = pooled(config, run_forecast)
            if adjust_to is not None:
                run_forecast, scores["adjustment"], factors = adjusted(config, adjust_to, run_forecast)
                tables |= factors
            observed = _observed(split, unadjusted, adjust_to)  # once a portfolio of other years has been refused
            run_forecast = steered(config, run_forecast)
            written = run_forecast.steer(run_forecast.forecast)
            if transforms := transforms_in_words(written):
                scores["transforms"] = transforms
            if config.valuation:
                scores["valuation"], values = _valuation_of(config, run_forecast)
                tables |= values
            if config.valuation and origin is not None:
                keep_training_data(folder, fitted, split.train)
            if last_run is not None:
                update = run_update(config, last_run, model, fitted, split)
                scores["update"], changes = update_outputs(update)
                tables |= changes
            scores["life_expectancy"], life_tables = life_tables_of(config, run_forecast)
            tables |= life_tables
            if config.explain:
                tables |= explanation_tables(shown, origin, horizon, split.test, options.seed)
        tables |= shown.projected_tables(horizon, options.intervals, options.seed)
        is_pretrained = is_shipped(config.checkpoint) or fitted.is_pretrained
        metrics = {
            "model": name,
            "overrides": list(overrides),
            "data": "the checkpoint's data" if origin is None else repr(split.train),
            "account": opening_sentences(config, name, None if origin is None else split, fitted, forecast, seconds),
            "level": forecast.level,
            "command": repeating_command(folder.path),
            "simulated": forecast.grid.simulated,
            "fit": {"seconds": seconds} | fitted.summary | ({"pretrained": True} if is_pretrained else {}),
            "jump_off": dict(zip(forecast.populations, forecast.jump_off, strict=True)),
            **scores,
            "saw_test_years": bool(split.test) and saw_scored_years(forecast.trained_until, tables["errors"]),
            "checks": [asdict(failure) for failure in forecast.checks],
            "reading": reading,
            "warnings": notes,
            "provenance": provenance_of(config, folder.identity),
        }
        if config.workbook:
            write_run_workbook(config, folder, metrics, run_forecast, tables.get("valuation"), update)
        _write_results(config, folder, metrics, tables, fitted, written, observed)
    return folder.finish(config, metrics)


def _observed(split: Split, outlook: RunForecast, adjust_to: pd.DataFrame | MortalityData | None) -> MortalityData:
    """The past that the report shows: that of the portfolio or the sums, if the forecast is theirs."""
    past = adjust_to if isinstance(adjust_to, MortalityData) else outlook.past if outlook.before else None
    if past is None:
        return split.shown
    seen = past.select(years=(past.years[0], min(past.grid.last_year, split.shown.grid.last_year)))
    return replace(seen, reading=split.whole.reading)


def _scores_of(
    config: DictConfig, model: Any, forecast: Forecast, split: Split, options: Options
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """Backtests and folds train the model again, so a checkpoint that is only loaded has none."""
    if trains(config):
        return scores_of(model, forecast, split, options, config.data.folds)
    return scores_of(model, forecast, replace(split, task=replace(split.task, origins=None)), options, folds=None)


def _valuation_of(config: DictConfig, run_forecast: RunForecast) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    return run_valuation(
        config.valuation,
        run_forecast.fitted,
        run_forecast.forecast,
        run_forecast.origin,
        run_forecast.horizon,
        run_forecast.intervals,
        extend=config.horizon is None,
        progress=config.trainer.progress,
        outlook=run_forecast,
    )


def _write_results(
    config: DictConfig,
    folder: RunFolder,
    metrics: dict[str, Any],
    scores: dict[str, pd.DataFrame],
    fitted: Fitted,
    forecast: Forecast,
    data: MortalityData,
) -> None:
    tables = {"forecast": forecast.to_frame()}
    if forecast.variances:
        tables["variances"] = forecast.grid.to_frame(forecast.projected, **forecast.variances)
    folder.write_tables(tables | scores)
    parameters = fitted.tables()
    folder.write_tables(parameters, "parameters/")
    if config.report:
        folder.write_text("report.html", run_report(metrics, fitted, forecast, data, tables | scores | parameters))
    log_run(config, metrics, folder.target)
