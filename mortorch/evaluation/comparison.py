"""Several models on one split."""

import re
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import pandas as pd

from mortorch._utils.arguments import AtLeast, Wanted, checked
from mortorch.data import MortalityData
from mortorch.data.grid import Range
from mortorch.errors import MortorchError, MortorchWarning, check_choice, listing, warn
from mortorch.evaluation.outside import OutsideForecast, is_outside
from mortorch.evaluation.ranking.criteria import CRITERIA
from mortorch.evaluation.ranking.scored_cells import required_cells
from mortorch.evaluation.ranking.seeds import seed_rows
from mortorch.evaluation.ranking.table import Comparison, check_ranking, ranked, with_checks
from mortorch.evaluation.ready_made import (
    backtest_unchanged,
    mark_seen,
    outside_entry,
    outside_errors,
    saw_scored_years,
)
from mortorch.evaluation.runner import Work, run_all
from mortorch.evaluation.scores.metrics import cell_errors
from mortorch.evaluation.scores.values import values_of
from mortorch.evaluation.splitting import TASK_SETTINGS, Origins, Split, Task
from mortorch.evaluation.trial import backtest_on, check_unseen, fit_on, forecast_on
from mortorch.forecast import Forecast
from mortorch.training.fit import resolved
from mortorch.training.fitted import Fitted
from mortorch.training.idle_settings import warn_of_idle
from mortorch.training.options import Horizon, Options
from mortorch.training.reuse import NOT_REFITTED, reused_with, settings_named
from mortorch.training.storage.identity import Identity, identity_of_fit
from mortorch.training.storage.shipped_weights import is_shipped

_FIT_OPTIONS = tuple(option.name for option in fields(Options))
# The settings of a task in which entries may differ, since they leave the scored years alone.
OWN_TASK_SETTINGS = ("last_years", "exclude_years", "clip_cohorts")

Entries = Annotated[
    Annotated[Sequence[Any], AtLeast(1)] | Annotated[Mapping[Any, Any], AtLeast(1)],
    Wanted('a list of models, as in ["lc", "cbd"], or a mapping from labels to them'),
]


@dataclass(frozen=True)
class _Entry:
    model: Any
    split: Split
    options: Options
    pretrained: bool = False


@dataclass(frozen=True)
class _Outcome:
    errors: pd.DataFrame | None
    forecast: Forecast | None = None
    fitted: Fitted | None = None
    backtest: pd.DataFrame | None = None
    summary: dict[str, Any] = field(default_factory=dict)


@checked()
def compare(
    models: Entries,
    data: Annotated[MortalityData | Split, Wanted("MortalityData, as mortorch.read gives, or a Split")],
    *,
    test_years: Range | None = None,
    train_years: Range | None = None,
    origins: Origins | None = None,
    horizon: Horizon | None = None,
    metric: str = "mdape",
    by: str | None = None,
    baseline: str | None = None,
    **options: Any,
) -> Comparison:
    """Fits several models to the same years, and ranks them on the cells that all of them forecast.

    An entry is a model, its name such as "lc", or a pair of one of these and its options, such as
    `("lc", {"last_years": 20})`. A `Forecast` is scored as it is. A fitted model, or "pretrained", keeps
    its settings, but for the options that are given and need no new fit, such as `intervals`.
    An outside forecast is the path of a CSV file or a DataFrame; see `OutsideForecast`.
    A model that fails gives a warning and no row. Entries that differ only in their seed share a row.

    Args:
        models: A list of entries, or a mapping from labels to entries.
        data: The data, or a ready `Split`.
        test_years: The first and last year to score.
        train_years: The years to learn from, by default all before `test_years`.
        origins: The jump-off years of a backtest, which is scored if there are no test years.
        horizon: The periods to forecast.
        metric: The score that ranks, such as "mdape", "mse" or "crps". The criteria "aic", "aicc" and "bic" rank the
            fits to the training years, and need neither test years nor origins.
        by: Adds a ranking within each "population", "age", "year", "lead", "age_band" or "origin".
        baseline: The entry against which skill is measured, by default "trend".
        **options: The other arguments of `Task`, and the keywords of `fit`.
    """
    check_ranking(metric, by, criteria=True)
    by_label = labelled(models)
    check_choice("baseline", baseline, (None, *by_label))
    given = {"test_years": test_years, "train_years": train_years, "origins": origins, "horizon": horizon}
    task, options = _parted(
        options | {name: value for name, value in given.items() if value is not None}, TASK_SETTINGS
    )
    if isinstance(data, Split) and task:
        raise MortorchError(f"the split already settles {listing(task)}; give them to mortorch.split")
    split = data if isinstance(data, Split) else Task(**task).split(data)
    if not _is_scored(split) and metric not in CRITERIA:
        raise MortorchError('a comparison needs years to score: give test_years or origins, or rank by metric="bic"')
    entries = {label: _entry(label, entry, split, options) for label, entry in by_label.items()}
    done = run_all([_work(label, entry) for label, entry in entries.items()])
    outcomes, failures = done.results, done.failures
    errors = {label: outcome.errors for label, outcome in outcomes.items() if outcome.errors is not None}
    forecasts = {label: outcome.forecast for label, outcome in outcomes.items() if outcome.forecast is not None}
    required = required_cells(errors, [label for label in errors if label not in forecasts]) if errors else None
    values = {label: values_of(cells, split.whole.grid) for label, cells in errors.items()}
    summaries = {label: outcome.summary for label, outcome in outcomes.items()}
    table = ranked(
        errors,
        summaries,
        metric,
        by,
        baseline=None if baseline in failures else baseline,
        values=values,
        required=required,
        groups=seed_rows(done.identities),
        validated=list(errors) if split.purpose == "validation" else (),
    )
    # A backtest fits its models again at each origin, so their last fit says nothing of what they saw.
    scored = {label: forecast for label, forecast in forecasts.items() if split.test or entries[label].pretrained}
    seen = {
        label: saw_scored_years(forecast.trained_until, errors[label]) for label, forecast in scored.items() if errors
    }
    mark_seen(table, dict.fromkeys(forecasts, False) | seen)
    table.failures = failures
    table.fits = {label: outcome.fitted for label, outcome in outcomes.items() if outcome.fitted is not None}
    table.forecasts = forecasts
    table.backtests = {label: outcome.backtest for label, outcome in outcomes.items() if outcome.backtest is not None}
    return with_checks(table, {label: forecast.checks for label, forecast in forecasts.items()})


def _is_scored(split: Split) -> bool:
    return split.test is not None or bool(split.task.origins)


def folder_name(label: str) -> str:
    return re.sub(r"[^\w=+-]+", "_", label)


def labelled(models: Entries) -> dict[str, Any]:
    if isinstance(models, Mapping):
        return {str(label): entry for label, entry in models.items()}
    by_label: dict[str, Any] = {}
    for position, entry in enumerate(models, 1):
        model = entry[0] if isinstance(entry, tuple) and entry else entry
        label = str(model) if isinstance(model, str | Path) else type(model).__name__
        by_label[f"{label} ({position})" if label in by_label else label] = entry
    return by_label


def _parted(keywords: Mapping[str, Any], task_settings: Sequence[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords for the task, and those for the fit."""
    for name in keywords:
        check_choice("an option", name, (*task_settings, *_FIT_OPTIONS))
    task = {name: value for name, value in keywords.items() if name in task_settings}
    return task, {name: value for name, value in keywords.items() if name not in task}


def _entry(label: str, given: Any, split: Split, shared: Mapping[str, Any]) -> _Entry:
    """Settles an entry before anything trains, so that a mistake in the last one costs no time."""
    paired = isinstance(given, tuple)
    if paired and not (len(given) == 2 and isinstance(given[1], Mapping)):
        raise MortorchError(f"{label}: a pair holds a model and a dictionary of its options")
    model, entry_options = given if paired else (given, {})
    if is_outside(model):
        options = Options(**shared)
        return _Entry(outside_entry(model, entry_options, options.intervals.level), split, options)
    task, entry_options = _parted(entry_options, OWN_TASK_SETTINGS)
    options, pretrained = Options(**{**shared, **entry_options}), is_shipped(model)
    if not isinstance(model, Forecast):
        model, options = resolved(model, split.train, options)
    if isinstance(model, Forecast):
        warn_of_idle(dict.fromkeys([*task, *entry_options], NOT_REFITTED), label)
        options = Options(**shared)
    elif isinstance(model, Fitted):
        model, idle = reused_with(model, settings_named({**shared, **entry_options}))
        warn_of_idle(dict.fromkeys(task, NOT_REFITTED) | idle, label)
        options = Options(intervals=model.options.intervals, seed=model.options.seed)
    elif task:
        split = replace(split.task, **task).split(split.whole)
    options = options.within(folder_name(label))
    check_unseen(split, options)
    return _Entry(model, split, options, pretrained)


def _work(label: str, entry: _Entry) -> Work[_Outcome]:
    return Work(label, partial(_identity, label, entry), lambda _: _outcome(label, entry))


def _identity(label: str, entry: _Entry) -> Identity:
    """Nothing is kept, so it serves only to find seeds. What is scored as it is has none."""
    if isinstance(entry.model, OutsideForecast | Fitted | Forecast) and not entry.pretrained:
        return Identity({"entry": label}, {}, {})
    identity = identity_of_fit(entry.model, entry.split.train, entry.options)
    task = {f"data.{name}": str(getattr(entry.split.task, name)) for name in OWN_TASK_SETTINGS}
    return replace(identity, settings=identity.settings | task)


def _outcome(label: str, entry: _Entry) -> _Outcome:
    model, split, options = entry.model, entry.split, entry.options
    with _warnings_about(label):
        if isinstance(model, OutsideForecast):
            return _Outcome(outside_errors(model, split, options.intervals.level) if _is_scored(split) else None)
        if entry.pretrained:
            summary = model.summary | {"pretrained": True}
            return _of_fitted(model, split, options, summary, partial(backtest_unchanged, model, split, options))
        if isinstance(model, Fitted | Forecast):
            return _scored_as_it_is(model, split)
        started = time.perf_counter()
        fitted = fit_on(split, model, options)
        summary = {"seconds": time.perf_counter() - started, "pretrained": fitted.is_pretrained} | fitted.summary
        return _of_fitted(fitted, split, options, summary, partial(backtest_on, split, model, options))


def _of_fitted(
    fitted: Fitted, split: Split, options: Options, summary: dict[str, Any], run_backtest: Callable[[], pd.DataFrame]
) -> _Outcome:
    forecast, _ = forecast_on(split, fitted, split.origin, intervals=options.intervals, seed=options.seed)
    backtest = run_backtest() if split.task.origins else None
    errors = cell_errors(forecast, split.test) if split.test else backtest
    return _Outcome(errors, forecast, fitted, backtest, summary)


def _scored_as_it_is(model: Fitted | Forecast, split: Split) -> _Outcome:
    if split.test is None and split.task.origins:
        raise MortorchError("a backtest fits a model again at each origin; give the unfitted model, or test_years")
    if isinstance(model, Forecast):
        return _Outcome(cell_errors(model, split.test) if split.test else None, model)
    forecast, _ = forecast_on(split, model, split.origin)
    summary = model.summary | {"pretrained": model.is_pretrained}
    return _Outcome(cell_errors(forecast, split.test) if split.test else None, forecast, model, summary=summary)


@contextmanager
def _warnings_about(label: str) -> Iterator[None]:
    """Puts the label before mortorch's warnings, which do not say which model they concern."""
    try:
        with warnings.catch_warnings(record=True, action="always", category=MortorchWarning) as caught:
            yield
    finally:
        for warning in {str(warning.message): warning for warning in caught}.values():
            if issubclass(warning.category, MortorchWarning):
                warn(f"{label}: {warning.message}")
            else:
                warnings.showwarning(warning.message, warning.category, warning.filename, warning.lineno)
