"""Rolling-origin backtests and k-fold cross-validation."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from operator import itemgetter
from typing import Annotated, Any

import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.arguments import AtLeast, Count, Wanted, checked
from mortorch._utils.randomness import stream
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, counted, during, warn
from mortorch.evaluation.scores.metrics import cell_errors, errors_of, summarise
from mortorch.forecast import Forecast
from mortorch.forecast.checks import unchecked
from mortorch.models.neural.network import Network
from mortorch.training.fit import GivenData, GivenModel, Model, fit_with, prepared, restricted, settled
from mortorch.training.fitted import Fitted
from mortorch.training.neural.fitting import set_up
from mortorch.training.neural.prediction import ensemble_fit
from mortorch.training.options import Horizon, Options

_LEAST_YEARS = 3


def forecast_from(
    model: GivenModel, data: MortalityData, origin: int, horizon: int, options: Options, last_years: int | None = None
) -> Forecast:
    """A forecast from a fit to the years up to `origin`, for the populations that have three of those."""
    first = data.years[0] if last_years is None else max(data.years[0], origin - last_years + 1)
    if not first < origin < data.years[-1]:
        raise MortorchError(f"the origin {origin} must lie inside the data's years {data.years[0]}-{data.years[-1]}")
    counts = data.select(years=(first, origin)).mask.any(1).sum(1).tolist()
    present = [name for name, count in zip(data.populations, counts, strict=True) if count >= _LEAST_YEARS]
    if not present:
        raise MortorchError(f"no population has {_LEAST_YEARS} years of data up to the origin {origin}")
    if isinstance(options.validation, MortalityData):
        # Years after the origin must not pick an epoch, so as many years before it are held out instead.
        options = replace(options, validation=len(options.validation.years))
    known, options = restricted(data, options.within(str(origin)), populations=present, years=(first, origin))
    with during(f"the backtest that is fitted to {first}-{origin}"), unchecked():
        return fit_with(model, known, options).forecast(horizon)


@checked()
def backtest(
    model: GivenModel,
    data: GivenData,
    origins: Annotated[Iterable[int], Wanted("a list of years")],
    horizon: Horizon,
    last_years: Count | None = None,
    **options: Any,
) -> pd.DataFrame:
    """The `cell_errors` of a fresh fit up to each origin, with the columns origin and lead.

    Args:
        model: A model or its name, as for `mortorch.fit`.
        data: The years to fit and the years to score.
        origins: The last training year of each fit.
        horizon: The periods to forecast from each origin.
        last_years: The length of a rolling window. Without it, the window grows with the origin.
        **options: The keywords of `mortorch.fit`.

    Returns:
        A table for `summarise`, `summarise_by` or `leaderboard`.
    """
    parts = []
    with settled(model, data, Options(**options)) as (chosen, settings):
        for origin in origins:
            forecast = forecast_from(chosen, data, origin, horizon, settings, last_years)
            if forecast.trained_until is not None and forecast.trained_until > origin:
                warn(f"the weights have learned from years up to {forecast.trained_until}, after the origin {origin}")
            parts.append(cell_errors(forecast, data).assign(origin=origin))
    if not parts:
        raise MortorchError("origins must list at least one year")
    return pd.concat(parts, ignore_index=True)


@checked()
def cross_validate(
    model: GivenModel, data: GivenData, folds: Annotated[int, AtLeast(2)] = 3, **options: Any
) -> pd.DataFrame:
    """Point scores for each random fold of a network's examples, or of a factor model's cells.

    This measures interpolation, as in Schnürch (2022), section 4.1.2. To judge forecasts, use `backtest`.

    Args:
        model: A model or its name, as for `mortorch.fit`.
        data: The data to divide.
        folds: The number of folds.
        **options: The keywords of `mortorch.fit`.
    """
    with settled(model, data, Options(**options)) as (chosen, settings):
        data, settings = prepared(data, settings)
        if settings.validation is not None:
            warn("cross-validation holds out folds and not years, so its fits run without validation")
            settings = replace(settings, validation=None)
        by_examples = chosen.declaration().family == "network" and not isinstance(chosen, Fitted)
        held_out = list((_network_folds if by_examples else _cell_folds)(chosen, data, folds, settings))
    rows = []
    for fold, (cells, log_rate) in enumerate(held_out, 1):
        columns = {"observed": data.rates} | (
            {"deaths": data.deaths, "exposure": data.exposure} if data.has_exposure else {}
        )
        table = pd.DataFrame({name: column.flatten()[cells].tolist() for name, column in columns.items()})
        rows.append({"fold": fold, **summarise(errors_of(table.assign(rate=log_rate.clamp(max=10).exp().tolist())))})
    return pd.DataFrame(rows)


def _assignment(count: int, folds: int, seed: int) -> Tensor:
    if count < folds:
        raise MortorchError(f"{counted(count, 'example is', 'examples are')} too few for {folds} folds")
    return torch.randperm(count, generator=stream(seed, "folds"), device="cpu") % folds


def _cell_folds(model: Model, data: MortalityData, folds: int, options: Options) -> Iterator[tuple[Tensor, Tensor]]:
    assignment = _assignment(data.mask.numel(), folds, options.seed).view(data.grid.shape).to(data.mask.device)
    options = replace(options, intervals=replace(options.intervals, bootstrap=None))  # only points are scored
    for fold in range(folds):
        with during(f"the fit without the cells of fold {fold + 1}"):
            fitted = fit_with(model, data.masked(assignment == fold), options.within(f"fold{fold}"))
        log_rate, known = fitted.in_sample(data)
        cells = ((assignment == fold) & known).flatten().nonzero().flatten()
        yield cells, log_rate.flatten()[cells]


def _network_folds(
    model: Network, data: MortalityData, folds: int, options: Options
) -> Iterator[tuple[Tensor, Tensor]]:
    from mortorch.training.neural.bagging.run import train_members  # imports Lightning

    network, examples, targets, options = set_up(model, data, options)
    count = examples.originals or len(examples.cells)
    assignment = _assignment(count, folds, options.seed).repeat(len(examples.cells) // count)
    for fold in range(folds):
        train, test = assignment != fold, (assignment[:count] == fold).nonzero().flatten()
        inputs, fold_options = tuple(values[train] for values in examples.inputs), options.within(f"fold{fold}")
        trained = train_members(
            network, inputs, targets.map(itemgetter(train)), fold_options, f"fold {fold + 1}"
        ).network
        held_out = tuple(values[test] for values in examples.inputs)
        mean = ensemble_fit(trained, held_out, examples.cells.shape[1], trainer=options.trainer).mean
        used = targets.weight[test] > 0
        yield examples.cells[test][used], mean[used]
