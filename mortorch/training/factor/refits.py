"""Refits of a factor model to data sets that differ only in their deaths, as batches that start from one of them."""

from collections.abc import Iterator
from itertools import chain

import torch

from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.models.factor.constraints import Constraints
from mortorch.models.factor.model import FactorModel
from mortorch.models.factor.structure import Structure, Values
from mortorch.training.factor.estimation import estimate, problem_of, single_problem
from mortorch.training.factor.few_deaths import runs_away
from mortorch.training.factor.newton.chunks import CELLS_PER_CHUNK
from mortorch.training.options import Options
from mortorch.training.refits import in_chunks


def estimates(
    model: FactorModel, data_sets: Iterator[MortalityData], options: Options
) -> Iterator[tuple[MortalityData, Structure, Values | None]]:
    """Each data set with its structure and its constrained values, which are None where the batch finds no maximum."""
    assert options.loss is not None
    first = next(data_sets)
    problem = single_problem(model, first, options)
    structure = problem.structure
    start = model.constrain(structure, estimate(model, problem, options).values, Constraints())
    for chunk in in_chunks(chain([first], data_sets), max(1, CELLS_PER_CHUNK // first.deaths.numel())):
        observed = Observations(*map(torch.stack, zip(*map(options.observations, chunk), strict=True)))
        problem = problem_of(structure, observed, options)
        solution = estimate(model, problem, options, start)
        good = solution.converged.all(1)
        if options.loss.needs_exposure:
            good = good & ~runs_away(structure.log_rates(solution.values), problem.observed).any(1)
        values = model.constrain(structure, solution.values, options.constraints)
        for path, data in enumerate(chunk):
            yield data, structure, {name: effect[path] for name, effect in values.items()} if good[path] else None
