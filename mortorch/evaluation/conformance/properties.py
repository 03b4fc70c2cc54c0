"""What must hold for every model, whatever its settings. Each check returns what it found, or raises a `Fault`."""

import math
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast

import torch
from torch import Tensor

from mortorch.data import MortalityData
from mortorch.errors import MortorchError, listing
from mortorch.evaluation.conformance.subject import (
    TEST_PERIODS,
    Fault,
    Outcome,
    Subject,
    differences,
    forecast_of,
    networks_in,
    outcome_of,
    require,
    seed_global_generators,
)
from mortorch.forecast import Forecast
from mortorch.models.neural.network import Network
from mortorch.training.fit import fit_with, restricted
from mortorch.training.fitted import Fitted
from mortorch.training.storage.predictors import read_fitted

_ROUNDING = 1e-4  # of a log rate that a network computes in single precision
_SHOCK = 3.0  # the factor on the deaths of the test years
_SHARE_OF_SHOCK = 0.05  # a choice among candidates moves a forecast by less
_SEEDS_OF_AN_ORDER = 4  # another order may move a random fit by so many times what another seed does
_PATHS, _LEVELS, _LEVEL_SLACK = 2000, (0.1, 0.5, 0.9), 0.06  # chance has a standard deviation of 0.011 at most
_STRANDED_DEATHS = 1e7


def check_forecast(subject: Subject) -> str:
    forecast, data = subject.forecast, subject.data
    require(forecast.populations == data.populations, f"it forecasts {listing(forecast.populations)}, not {data}")
    require(
        forecast.years[-TEST_PERIODS:] == subject.whole.years[-TEST_PERIODS:],
        f"it forecasts the years {listing(forecast.years)} from data that ends in {data.years[-1]}",
    )
    require((forecast.rate > 0).all(), "some rates are not above 0")
    if not forecast.has_intervals:
        return "the rates are finite and above 0; there are no intervals"
    is_ordered = (forecast.lower >= 0) & (forecast.lower <= forecast.rate) & (forecast.rate <= forecast.upper)
    require(is_ordered[forecast.projected].all(), "some rates lie outside their bounds")
    return "the rates are finite, above 0 and between their bounds"


def check_seed(subject: Subject) -> str:
    first = _outcome(subject.fitted)
    seed_global_generators(1)
    second = outcome_of(fit_with(subject.fresh_model(), subject.data, subject.options))
    _require_same(first, second, "a second fit with the same seed, but other global random numbers,")
    return "a second fit gives the same results, whatever the global generators hold"


def check_save_and_load(subject: Subject) -> str:
    with TemporaryDirectory() as folder:
        subject.fitted.save(file := Path(folder, "checkpoint.safetensors"))
        loaded = read_fitted(file)
    before, after = (_outcome(fitted) | {"the summary": repr(fitted.summary)} for fitted in (subject.fitted, loaded))
    _require_same(before, after, "saving and loading")
    return "the loaded predictor gives the same results"


def check_test_years(subject: Subject) -> str:
    """A fit is never handed the test years. These are the ways in which they can reach it all the same."""
    last, learned = subject.data.years[-1], subject.fitted.last_training_year
    require(learned <= last, f"it has learned from years up to {learned}, though its data ends in {last}")
    expected, shocked = _outcome(subject.fitted), _shocked(subject.whole)

    model = subject.fresh_model()
    fit_with(model, shocked, replace(subject.options, weights=None))
    seed_global_generators(0)
    refitted = fit_with(model, subject.data, subject.options)
    _require_same(expected, _outcome(refitted), "an earlier fit of the same model to later years")

    forecast_of(refitted, _without_last_period(shocked), 1)
    _require_same(expected, _outcome(refitted), "an earlier forecast from later years")

    for network in networks_in(refitted):
        # The first test year is predicted from the years before it, beside examples that read it.
        plain, moved = (network.in_sample(data)[0][..., -TEST_PERIODS] for data in (subject.whole, shocked))
        require(_gap(plain, moved) < _ROUNDING, "its prediction of a year changes with the deaths of that year")

    plain, moved = (_validated_on(subject, data) for data in (subject.whole, shocked))
    require(
        (moved - plain).mean().abs() < _SHARE_OF_SHOCK * math.log(_SHOCK),
        "the forecast follows the level of the validation years, which may only choose among fits",
    )
    return "later years reach it neither through earlier fits or forecasts, other examples nor validation data"


def _shocked(whole: MortalityData) -> MortalityData:
    deaths = whole.deaths.clone()
    deaths[..., -TEST_PERIODS:] *= _SHOCK
    return replace(whole, deaths=deaths)


def _without_last_period(data: MortalityData) -> MortalityData:
    """So that a forecast of one period needs no covariates beyond the data."""
    return data.select(years=(data.years[0], data.years[-2]))


def _validated_on(subject: Subject, whole: MortalityData) -> Tensor:
    """The forecast's log rates. One epoch leaves the validation years none to choose."""
    later = whole.select(years=(whole.years[-TEST_PERIODS], whole.years[-1]))
    forecast = forecast_of(subject.fit(settings={"validation": later, "trainer.max_epochs": 1}))
    require(forecast.years == subject.forecast.years, "it continues from the validation years")
    return forecast.rate.log()


@torch.no_grad()
def check_batch(subject: Subject) -> str:
    networks = [cast(Network, fitted.module) for fitted in networks_in(subject.fitted)]
    if not networks:
        return "does not apply: it is not a network that reads batches of examples"
    for network in networks:
        inputs = network.examples(subject.data).inputs
        together = network.for_all_members(*inputs)
        for rows in (slice(0, 2), slice(-2, None)):
            if network.draws_paths:  # its draws depend on an example's place, so the others are replaced
                places = torch.arange(len(inputs[0]), device=inputs[0].device)
                chosen = places.clamp(places[rows][0], places[rows][-1])
                apart = network.for_all_members(*(values[chosen] for values in inputs))[:, rows]
            else:
                apart = network.for_all_members(*(values[rows] for values in inputs))
            gap = _gap(together[:, rows], apart)
            require(gap < _ROUNDING, f"the other examples of a batch move a predicted log rate by {gap:.2g}")
    return "an example gets the same prediction in any batch"


def check_population_order(subject: Subject) -> str:
    names = subject.data.populations
    if len(names) == 1:
        return "does not apply: the data has one population"
    data, options = restricted(subject.data, subject.options, populations=names[::-1])

    def gap_to(other: Forecast) -> float:
        return _gap(subject.forecast.rate.log(), other.select(populations=names).rate.log())

    gap = gap_to(forecast_of(subject.fitted, data))
    require(gap < _ROUNDING, f"the same predictor moves a log rate by {gap:.2g} for the populations in another order")
    gap = gap_to(forecast_of(subject.fit(data, {"weights": options.weights})))
    if gap < _ROUNDING:
        return "the predictor and a new fit give the same rates in another order"
    chance = gap_to(forecast_of(subject.fit(settings={"seed": options.seed + 1})))
    sizes = f"a new fit in another order moves a log rate by {gap:.2g}, and one with another seed by {chance:.2g}"
    require(gap < _SEEDS_OF_AN_ORDER * chance, sizes)
    return f"the predictor gives the same rates in another order; its fit is random: {sizes}"


def check_missing_cells(subject: Subject) -> str:
    """Deaths without exposure are the one value that a missing cell can hold."""
    data, hidden = subject.data, torch.zeros_like(subject.data.mask)
    ages, years = len(data.ages), len(data.years)
    hidden[0, ages // 4, years // 5] = hidden[-1, ages // 2, -2] = True
    if len(data.populations) > 1:
        hidden[1, :, 2] = hidden[0, :, -1] = True
    stranded = replace(data, deaths=data.deaths.masked_fill(hidden, _STRANDED_DEATHS), exposure=data.exposure * ~hidden)
    first, second = (_outcome(subject.fit(version)) for version in (data.masked(hidden), stranded))
    _require_same(first, second, "what the missing cells hold")
    return "what missing cells and years hold changes nothing"


def check_paths(subject: Subject) -> str:
    forecast = subject.forecast.for_underlying()
    if forecast.sampler is None:
        return "does not apply: its forecasts have no paths"
    if any(cast(Network, fitted.module).draws_paths for fitted in networks_in(subject.fitted)):
        # Its quantiles are fixed when it forecasts, and the brief fit has too few paths for them.
        intervals = replace(subject.fitted.options.intervals, paths=_PATHS)
        forecast = subject.fitted.forecast(TEST_PERIODS, intervals=intervals).for_underlying()
    forecast = replace(forecast, paths=_PATHS, seed=0)
    paths = forecast.sample(_PATHS, seed=1)
    require(paths.shape[1:] == forecast.rate.shape, f"paths have the shape {list(paths.shape[1:])}, unlike the rates")
    require(paths.isfinite().all(), "some paths are not finite")
    quantiles = forecast.quantiles(_LEVELS)
    varies = forecast.projected & (quantiles[-1] > quantiles[0])
    require(_gap(paths * ~varies, paths[:1] * ~varies) < _ROUNDING, "paths vary where the interval has no width")
    if not varies.any():
        return "the intervals have no width, and the paths do not vary"
    require(not torch.equal(forecast.sample(2, seed=1), forecast.sample(2, seed=2)), "all seeds give the same paths")
    for level, quantile in zip(_LEVELS, quantiles, strict=True):
        below = (paths <= quantile).double().mean(0)
        for year, shares, cells in zip(forecast.years, below.unbind(-1), varies.unbind(-1), strict=True):
            share = float(shares[cells].mean()) if cells.any() else level
            require(
                abs(share - level) < _LEVEL_SLACK,
                f"{share:.0%} of the paths lie below the {level:.0%} quantile in {year}",
            )
    return f"the right shares of {_PATHS} paths lie below the quantiles at {listing(_LEVELS)}"


def check_holdings(subject: Subject) -> str:
    fitted = subject.fit()  # a fit of its own, since its module is about to get gradients
    holdings, forecast = fitted.holdings(), forecast_of(fitted)
    require(holdings.has_paths or forecast.sampler is None, "it has paths, though has_paths is false")
    require(forecast.sampler is not None or not holdings.has_paths, "it has no paths, though has_paths is true")
    if holdings.has_module:
        rate = fitted.forecast(TEST_PERIODS, differentiable=True).rate
        parameters = [parameter for parameter in fitted.module.parameters() if parameter.requires_grad]
        gradients = torch.autograd.grad(rate.sum(), parameters, allow_unused=True) if rate.requires_grad else ()
        reached = any(gradient is not None for gradient in gradients)
        require(reached, "no gradient reaches its module, though has_module is true")
    if holdings.has_fitted_rates:
        if holdings.history is None:
            raise Fault("it has no history, though has_fitted_rates is true")
        log_rates, known = fitted.in_sample(holdings.history)
        require(known.any() and log_rates[known].isfinite().all(), "it has no fitted rates, though it says so")
    if holdings.keeps_centre:
        is_kept = torch.equal(forecast.rate, forecast_of(holdings.parts[0]).rate)
        require(is_kept, "its rates are not those of its part, though keeps_centre is true")
    if holdings.continues is not None:
        newer = _without_last_period(subject.whole)
        origin = newer if holdings.continues == "data" else subject.data
        year = forecast_of(fitted, newer, 1).years[-1] - origin.grid.year_step
        require(
            year == origin.years[-1], f"it goes on from {year}, though it says it continues its {holdings.continues}"
        )
    return "the predictor holds what it says"


def check_data_needs(subject: Subject) -> str:
    """A fit refuses what the model has declared it cannot take, so what is left to try is that it takes the rest."""
    declaration, data = subject.model.declaration(), subject.data
    if declaration.settings is None:
        return "does not apply: it declares nothing"
    needs, kinds = declaration.all_needs(), dict[str, tuple[MortalityData, dict[str, Any]]]()
    if not needs.exposure and data.has_exposure:
        rates = replace(data, deaths=data.rates, exposure=data.mask.double(), has_exposure=False)
        loss = subject.fitted.options.loss
        counts_deaths = loss is None or loss.needs_exposure
        kinds["rates without exposures"] = (
            rates,
            {"intervals.poisson": False} | ({"loss": "mse"} if counts_deaths else {}),
        )
    if not isinstance(subject.model, Fitted):  # trained weights keep their ages and populations
        if not needs.single_years and data.has_exposure:
            kinds["grouped ages"] = data.group_ages(data.ages[::2]), {}
        count = needs.least_populations
        kinds["one population" if count == 1 else f"{count} populations"] = data.select(data.populations[:count]), {}
    for kind, (version, settings) in kinds.items():
        try:
            forecast_of(subject.fit(version, settings | {"weights": None}))
        except MortorchError as error:
            raise Fault(f"its declaration allows {kind}, but: {error}") from error
    return f"it takes {listing(kinds)}, as declared" if kinds else "does not apply: it takes no other kind of data"


def _outcome(fitted: Fitted) -> Outcome:
    seed_global_generators(0)
    return outcome_of(fitted)


def _require_same(first: Outcome, second: Outcome, cause: str) -> None:
    changed = differences(first, second)
    require(not changed, f"{cause} changes {listing(changed, 3)}")


def _gap(first: Tensor, second: Tensor) -> float:
    return float((first - second).abs().max())
