"""Refits of a factor model to many next years, as batches that start from one of them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import torch

from mortorch.data.observations import Observations
from mortorch.errors import warn
from mortorch.models.declaration import Model
from mortorch.models.factor.constraints import Constraints
from mortorch.training.factor.estimation import estimate, problem_of
from mortorch.training.factor.few_deaths import runs_away
from mortorch.training.factor.fitted import FittedFactorModel
from mortorch.training.factor.newton.chunks import CELLS_PER_CHUNK
from mortorch.training.factor.newton.fitting import NewtonFit
from mortorch.training.options import Options
from mortorch.training.refits import FITTED_AGAIN, NextYears, Refit, Refits, in_chunks, options_for_refits, plain_refit


def factor_refits(fitted: FittedFactorModel, model: Model, years: NextYears, horizon: int) -> Refits:
    """`model` is the whole one, with any network that it has."""
    # It may be one member of an ensemble.
    options = options_for_refits(fitted.options, fitted.data).with_settings({"ensemble.size": None})
    assert options.loss is not None
    if fitted.displaced:
        warn("these parameters were changed or stopped early, and refits are not; the one-year view holds that gap too")
    by_newton = model.declaration().family == "factor" and options.trainer.optimizer in (None, "newton")
    if not by_newton or options.loss.n_parameters:
        return Refits(FITTED_AGAIN, map(plain_refit(model, options, horizon), years.appended_to(fitted.data)))
    kept = ", but its learned dynamics keep their weights" if fitted.train_dynamics() else ""
    return Refits(FITTED_AGAIN + kept, _in_batches(fitted, options, years, horizon))


def _in_batches(fitted: FittedFactorModel, options: Options, years: NextYears, horizon: int) -> Iterator[Refit]:
    """A path on which the batch fails gets a whole fit, which knows the remedies."""
    model = fitted.model
    assert options.loss is not None
    data_sets = years.appended_to(fitted.data)
    first = next(data_sets)
    newton = NewtonFit(model, first, options)
    newton.run()
    template = replace(
        newton.predictor(), trained_dynamics=fitted.train_dynamics(), standard_projection=fitted.standard_projection
    )
    structure, whole_fit = template.structure, plain_refit(model, options, horizon)
    start = model.constrain(structure, template.batch_values, Constraints())
    for chunk in in_chunks(chain([first], data_sets), max(1, CELLS_PER_CHUNK // first.deaths.numel())):
        observed = Observations(*map(torch.stack, zip(*map(options.observations, chunk), strict=True)))
        problem = problem_of(structure, observed, options)
        solution = estimate(model, problem, options, start)
        good = solution.converged.all(1)
        if options.loss.needs_exposure:
            good = good & ~runs_away(structure.log_rates(solution.values), problem.observed).any(1)
        values = model.constrain(structure, solution.values, options.constraints)
        for path, data in enumerate(chunk):
            if not good[path]:
                yield whole_fit(data)
                continue
            refit = replace(template, data=data, values={name: effect[path] for name, effect in values.items()})
            vars(refit)["structure"] = structure
            yield Refit(refit.central_forecast(horizon, None))
