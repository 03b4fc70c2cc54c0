"""Fits any model."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import torch
from torch import nn

from mortorch._utils.arguments import Wanted
from mortorch._utils.catalog import choices_implied_by, named, names_in
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, by_number, check_choice, check_type, listed
from mortorch.models.declaration import Model
from mortorch.training.factor import fitted_hybrid  # noqa: F401  (registers FittedHybrid, so that it can be loaded)
from mortorch.training.factor.fitting import fit_factor_model
from mortorch.training.fitted import Fitted, no_module
from mortorch.training.hardware import device_type
from mortorch.training.idle_settings import idle_settings, reported_once, without_idle
from mortorch.training.module_settings import AsModule
from mortorch.training.neural.fitting import fine_tune, fit_ensemble
from mortorch.training.numerics import determinism
from mortorch.training.options import Options
from mortorch.training.procedure import made_by
from mortorch.training.storage.identity import identity_of_fit, provenance
from mortorch.training.storage.predictors import with_provenance
from mortorch.training.storage.provenance import Provenance
from mortorch.training.storage.shipped_weights import SHIPPED_NAMES, is_shipped, read_pretrained

if TYPE_CHECKING:
    from mortorch.training.lightning.trainable_module import TrainableModule

ModelOrName = Annotated[Model | Fitted | str, Wanted('a model, a fitted model or a name such as "lc"')]
"""What `resolved` takes, for the models that wrap others."""

GivenModel = ModelOrName
GivenData = MortalityData
if not TYPE_CHECKING:  # entry points leave these to `resolved`, which can tell what was meant, as with a swapped pair
    GivenModel = GivenData = Any

_inside_a_fit = ContextVar("inside_a_fit", default=False)


def resolved(model: Any, data: Any, options: Options) -> tuple[Model | Fitted, Options]:
    """The model and options that the arguments stand for, or an error that says what is wrong with them.

    Every entry point starts here. The name of shipped weights stands for what `mortorch.load` gives for it.
    """
    if isinstance(model, MortalityData):
        raise MortorchError("the model comes first and the data second, as in fit(model, data)")
    check_type("data", data, MortalityData, "MortalityData, as from mortorch.read(PATH_OR_TABLE)")
    if is_shipped(model):
        return read_pretrained(model), options
    if isinstance(model, str):
        check_choice("model", model, (*names_in("model"), *SHIPPED_NAMES))
        implied = {group: name for group, name in choices_implied_by(model).items() if getattr(options, group) is None}
        model, options = named("model", model), options.with_arguments(**implied)
    if isinstance(model, Model | Fitted):
        return model, options
    kind = model if isinstance(model, type) else type(model)
    if issubclass(kind, Model):
        raise MortorchError(f"the model must be an instance, not a class: write {kind.__name__}()")
    if hasattr(model, "predictor"):
        raise MortorchError("this module comes from to_module; mortorch.to_predictor(module) makes it a fitted model")
    if issubclass(kind, nn.Module):
        raise MortorchError(
            f"{kind.__name__} is no mortorch model; wrap your own class, as in mortorch.models.Neural({kind.__name__})"
        )
    raise MortorchError(f'{model!r:.60} is no mortorch model; take one from mortorch.models, or a name such as "lc"')


def prepared(data: MortalityData, options: Options) -> tuple[MortalityData, Options]:
    """Masks the cells of weight 0 and cuts off years without data."""
    weights = options.weights
    if weights is not None:
        try:
            weights = weights.to(data.deaths).expand(data.grid.shape)
        except RuntimeError:
            raise MortorchError(
                f"weights of shape {tuple(weights.shape)} do not fit data of shape {data.grid.shape}"
            ) from None
        data = data.masked(weights == 0)
    trimmed = data.trimmed()
    if empty := [name for name, cells in zip(data.populations, data.mask, strict=True) if not torch.any(cells)]:
        raise MortorchError(
            f"{listed(empty, 'has', 'have')} no data in {data.years[0]}-{data.years[-1]}; "
            f"leave {by_number(len(empty), 'it', 'them')} out (data.countries)"
        )
    return restricted(data, replace(options, weights=weights), years=(trimmed.years[0], trimmed.years[-1]))


def restricted(data: MortalityData, options: Options, **selection: Any) -> tuple[MortalityData, Options]:
    """A selection of the data, with the cell weights that go with it."""
    if options.weights is not None:
        options = replace(options, weights=options.weights.expand(data.grid.shape)[data.grid.locate(**selection)[1]])
    return data.select(**selection), options


@contextmanager
def settled(
    model: Model | Fitted | str, data: MortalityData, options: Options, as_module: bool = False
) -> Iterator[tuple[Any, Options]]:
    """The resolved model and the options that it can use. One warning names the others, for all fits inside."""
    model, options = resolved(model, data, options)
    _check_needs(model, data)
    if options.intervals.poisson:
        data.require_exposure("intervals.poisson")
    if as_module and not model.declaration().is_module:
        raise no_module(model)
    module = AsModule(model, options)
    idle = idle_settings(module if as_module else model, data, options)
    with reported_once(model, idle):
        if as_module:  # a module follows more than a fit, but no loss that its head cannot use
            options, idle = module.usable_options(), {name: idle[name] for name in idle.keys() & {"loss"}}
        yield model, without_idle(options, idle)


def _check_needs(model: Model | Fitted, data: MortalityData) -> None:
    """Refuses data that the model has declared it cannot take."""
    needs, name = model.declaration().data, type(model).__name__
    if needs.exposure:
        data.require_exposure(name)
    if needs.single_years:
        data.grid.require_single_years(name)
    if len(data.populations) < needs.least_populations:
        raise MortorchError(f"{name} needs at least {needs.least_populations} populations; add some, or try model=lc")


def provenance_of_fit(model: Model | Fitted, data: MortalityData, options: Options) -> Provenance:
    """It is taken before the fit, which may change a callback, and during which a file may be edited."""
    record = provenance(identity_of_fit(model, data, options), device_type(options.trainer.accelerator))
    return record | ({"start": model.provenance} if isinstance(model, Fitted) else {})


def fit_with(model: Model | Fitted | str, data: MortalityData, options: Options) -> Fitted:
    with settled(model, data, options) as (chosen, options), determinism(options.trainer.deterministic):
        if _inside_a_fit.get():  # a search makes hundreds, and the outer fit's provenance covers them
            return _fit_settled(chosen, data, options)
        record, token = provenance_of_fit(chosen, data, options), _inside_a_fit.set(True)
        try:
            fitted = _fit_settled(chosen, data, options)
        finally:
            _inside_a_fit.reset(token)
        return with_provenance(fitted, record) if isinstance(fitted, Fitted) else fitted


def _fit_settled(chosen: Any, data: MortalityData, options: Options) -> Fitted:
    counted, options = prepared(data, options)
    if isinstance(options.validation, MortalityData):
        options = replace(options, validation=options.validation.trimmed())
    unweighted = data if counted is data else data.select(years=(counted.years[0], counted.years[-1]))
    if isinstance(chosen, Fitted):
        return chosen.tuned(counted, options) or fine_tune(chosen, counted, options, unweighted)
    match chosen.declaration().family:
        case "factor":
            return fit_factor_model(chosen, counted, options)
        case "hybrid":
            from mortorch.training.factor.gradient.hybrid import fit_hybrid  # imports Lightning

            return fit_hybrid(chosen, counted, options)
        case "network":
            return fit_ensemble(chosen, counted, options, unweighted)
    return made_by(chosen, chosen.fit(counted, options))


def module_with(model: Model | Fitted | str, data: MortalityData, options: Options) -> "TrainableModule":
    """What `mortorch.to_module` gives. One warning names the settings that a module cannot follow."""
    # These import Lightning, for which a plain fit does not wait.
    from mortorch.training.factor.gradient.module import factor_module
    from mortorch.training.neural.plain.module import network_module

    with settled(model, data, options, as_module=True) as (chosen, options):
        record = provenance_of_fit(chosen, data, options)
        counted, options = prepared(data, options)
        module: TrainableModule
        match chosen.declaration().family:
            case "factor" | "hybrid":
                module = factor_module(chosen, counted, options)
            case "network":
                module = network = network_module(chosen, counted, options)
                network.unweighted = data.select(years=(counted.years[0], counted.years[-1]))
            case _:
                module = chosen.trainable(counted, options)
        module.provenance = record
        return module
