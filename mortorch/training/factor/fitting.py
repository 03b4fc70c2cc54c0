"""Fits a factor model, by Newton's method or through autograd."""

from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import torch

from mortorch.data import MortalityData, cell_weights
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError, listing, warn
from mortorch.models.factor.model import FactorModel
from mortorch.models.factor.structure import Structure, Values
from mortorch.training.factor.estimation import individual_fits, structure_of
from mortorch.training.factor.few_deaths import runs_away
from mortorch.training.factor.fitted import FittedFactorModel
from mortorch.training.factor.gradient.learner import Learner
from mortorch.training.factor.newton.fitting import NewtonFit, warn_of_gradient_hooks
from mortorch.training.factor.summary import summarise
from mortorch.training.losses import SquaredError
from mortorch.training.options import Options

_Outcome = tuple[FittedFactorModel, dict[str, Any]]
"""A predictor with an empty summary, and what its training has to add to it."""


def fit_factor_model(model: FactorModel, data: MortalityData, options: Options) -> FittedFactorModel:
    model, options = set_up(model, data, options)
    if options.trainer.optimizer in (None, "newton") or model.method != "likelihood":
        warn_of_gradient_hooks(model, options)
        fitted, run = by_newton(model, data, options)
    else:
        fitted, run = _by_autograd(model, data, options)
    summarise(fitted, run)
    return fitted


def set_up(model: FactorModel, data: MortalityData, options: Options) -> tuple[FactorModel, Options]:
    """The model and the options, with all settled and checked that depends on the data."""
    options = settled(model, data, options)
    model = model.settled_on(data.populations, partial(individual_fits, data, options))
    _check_coverage(data, structure_of(model, data, options))
    return model, options


def by_newton(model: FactorModel, data: MortalityData, options: Options) -> _Outcome:
    fit = NewtonFit(model, data, options)
    fit.run()
    if shrunk := _shrinking_more(model, data, options, fit.effects(), fit.observations):
        return by_newton(model, data, shrunk)
    failed = list(compress(data.populations, (~fit.solution.converged[0]).tolist()))
    if failed and (fallback := model.fallback_for(failed)):
        warn(
            f"the free fit of {type(model).__name__} found no maximum for {listing(failed)}, "
            f"so it falls back on {fallback.description} there"
        )
        fitted, run = by_newton(fallback.model, data, options)
        fallen = [name for name in data.populations if name in (*failed, *run.get("fell_back", ()))]
        return fitted, run | {"fell_back": fallen, "fallback": fallback.description}
    fitted = fit.predictor()
    remedy = "model.match_deaths=false" if model.match_deaths else "more trainer.max_iterations"
    run = _report_convergence(model, failed, fit.iterations, remedy)
    return fitted, run | ({"val_loss": fit.validated["val/loss"]} if fit.validated else {})


def _by_autograd(model: FactorModel, data: MortalityData, options: Options) -> _Outcome:
    from mortorch.training.factor.gradient.descent import descend  # Lightning is slow to import

    descent = descend(partial(Learner, model), data, options, type(model).__name__)
    with torch.no_grad():
        values = descent.learner.to(data.deaths.device).effects()
        shrunk = _shrinking_more(model, data, options, values, options.observations(data))
    if shrunk:
        return _by_autograd(model, data, shrunk)
    fitted = descent.learner.snapshot()
    if descent.validation:  # the best epoch is the aim, not the maximum of the likelihood
        return fitted, {"converged": descent.converged, "iterations": descent.epochs} | descent.validation
    failed = [] if descent.converged else list(data.populations)
    run = _report_convergence(model, failed, descent.epochs, "trainer.optimizer=newton, more trainer.max_epochs")
    return replace(fitted, displaced=bool(options.trainer.weight_decay)), run


def _shrinking_more(
    model: FactorModel, data: MortalityData, options: Options, values: Values, observed: Observations
) -> Options | None:
    """The options for another try, if the rates of a population that is not yet shrunk have run away."""
    assert options.loss is not None
    log_rates = structure_of(model, data, options).log_rates(values)
    sparse = runs_away(log_rates, observed) & options.loss.needs_exposure
    added = [name for name in compress(data.populations, sparse.tolist()) if name not in options.shrink]
    return replace(options, shrink=[*options.shrink, *added]) if added else None


def _report_convergence(model: FactorModel, failed: list[str], iterations: int, remedy: str) -> dict[str, Any]:
    run = {"converged": not failed, "iterations": iterations}
    if not failed:
        return run
    warn(f"{type(model).__name__} did not converge for {listing(failed)}; try {remedy}, fewer ages or a simpler model")
    return run | {"not_converged": failed}


def settled(model: FactorModel, data: MortalityData, options: Options) -> Options:
    """The options with the model's default loss, and without weight in the years that the dynamics ignore."""
    options = without_ignored_years(data, options)
    if model.match_deaths:
        data.require_exposure("model.match_deaths")
    if any(term.needs_exposure for term in model.terms):
        data.require_exposure("pooling by exposure")
    closed_form = model.method != "likelihood"
    options = options.with_loss("mse" if closed_form else "poisson", model.link, data)
    if closed_form and not isinstance(options.loss, SquaredError):
        raise MortorchError(f"a fit by {model.method} is least squares; for another loss use model.method=likelihood")
    return options


def without_ignored_years(data: MortalityData, options: Options) -> Options:
    if not (options.dynamics and options.dynamics.ignored_years):
        return options
    weights = cell_weights(data, list(options.dynamics.ignored_years))
    return replace(options, weights=weights if options.weights is None else weights * options.weights)


def _check_coverage(data: MortalityData, structure: Structure) -> None:
    """Without data for an age, an age effect has no value, and no forecast can be made."""
    for name in structure.free:
        effect = structure.effects[name]
        if effect.axis == "age":
            for group, age in (~structure.observed(name)).nonzero().tolist():
                raise MortorchError(
                    f"{effect.groups.labels[group]} has no exposure at age {data.ages[age]} in "
                    f"{data.years[0]}-{data.years[-1]}; narrow the ages (data.ages) or group them"
                )
