"""From a factor model's parameters to a predictor with its summary and its warnings."""

from dataclasses import replace
from typing import Any

from mortorch.data import MortalityData
from mortorch.errors import MortorchError, by_number, counted, listed, warn
from mortorch.models.factor.constraints import sums_to_nearly_zero
from mortorch.models.factor.model import FactorModel
from mortorch.models.factor.structure import Values
from mortorch.training.factor.estimation import are_finite, structure_of
from mortorch.training.factor.few_deaths import with_some_deaths
from mortorch.training.factor.fitted import FittedFactorModel
from mortorch.training.losses import NegativeBinomial
from mortorch.training.options import Options


def predictor_with(model: FactorModel, data: MortalityData, options: Options, values: Values) -> FittedFactorModel:
    """A predictor with constrained copies of the values [group, position], and an empty summary."""
    if not are_finite(values):
        raise MortorchError(
            f"the fit of {type(model).__name__} broke down; "
            "try trainer.optimizer=newton, a lower learning rate or fewer ages"
        )
    values = {name: effect.detach().to(data.deaths, copy=True) for name, effect in values.items()}
    values = model.constrain(structure_of(model, data, options), values, options.constraints)
    options = replace(options, validation=None).detached()
    return FittedFactorModel(data.grid, options, {}, model, data, values, standard_projection=True)


def summarise(fitted: FittedFactorModel, run: dict[str, Any]) -> None:
    """Fills in the summary of a new predictor, with what its training `run` found."""
    options, summary = fitted.options, fitted.summary
    summary |= fitted.statistics(fitted.count_parameters()) | run | _report_substitutes(fitted)
    if options.shrink:
        summary["shrunk"] = list(options.shrink)
        warn(
            f"{listed(options.shrink, 'has', 'have')} too few deaths at some ages for plain maximum likelihood, "
            "so cells with few deaths get half a death at a plain trend's rate; "
            "grouping or narrowing the ages avoids that"
        )
    first = fitted.values.get("age_effect", fitted.values.get("age_effect_1"))
    if first is not None and options.constraints.age == "sum" and sums_to_nearly_zero(first).any():
        warn("an age effect sums to nearly zero, so it is scaled to norm 1; the rates are not affected")
    if isinstance(options.loss, NegativeBinomial):
        summary["dispersion"] = options.loss.dispersion
    fitted.train_dynamics()
    if replicates := fitted.replicates(options.intervals, options.seed):
        summary |= {"bootstrap_replicates": options.intervals.replicates, "bootstrap_failed": replicates.failed}


def _report_substitutes(fitted: FittedFactorModel) -> dict[str, int]:
    assert fitted.options.loss is not None
    observed, counts = fitted.observations, fitted.options.loss.needs_exposure
    cells = (
        with_some_deaths(fitted.structure, observed)[1] if counts else (observed.weight > 0) & (observed.deaths == 0)
    )
    if not cells.any():
        return {}
    count = int(cells.sum())
    if counts:
        rule = by_number(count, "belongs", "belong")
        rule += " to an age, year or cohort with next to no deaths, which gets half a death more"
    else:
        rule = by_number(count, "has no deaths and counts half a death", "have no deaths and count half a death each")
        rule += "; a Poisson fit needs no substitute"
    warn(f"{counted(count, 'cell')} (first: {fitted.data.place(cells)}) {rule}")
    return {"substituted_cells": count}
