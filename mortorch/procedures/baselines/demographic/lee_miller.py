"""The Lee-Carter variant of Lee and Miller (2001)."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortorch._utils.arguments import (
    Natural,
    checked,
)
from mortorch.actuarial.tables.life_table import LifeExpectancy
from mortorch.data import Grid, MortalityData
from mortorch.dynamics.random_walk import RandomWalk
from mortorch.errors import listing, warn
from mortorch.models.declaration import Declaration
from mortorch.procedures.baselines.demographic.components import Components, completed
from mortorch.procedures.baselines.demographic.fitted import FittedComponents
from mortorch.procedures.baselines.demographic.model import ComponentModel, individual_part
from mortorch.training.options import Options

_MOST_STEPS = 25
_TOLERANCE = 1e-8  # years of life
_NUDGE = 1e-5  # of the index, for the slope
_LONGEST_STEP = 0.5  # of a log rate


@checked("model")
class LeeMiller(ComponentModel):
    """The Lee-Carter variant of Lee and Miller (2001), whose index is refitted to each year's life expectancy.

    The life expectancy is that at the lowest age, up to the highest if the last group is closed.
    Forecasts always start from the last observed rates.

    Args:
        first_year: The first year to fit; None takes all.
    """

    def __init__(self, first_year: Natural | None = 1950) -> None:
        super().__init__(first_year)

    def declaration(self) -> Declaration:
        return replace(super().declaration(), withheld={"jump_off": "it always starts from the observed rates"})

    def fit(self, data: MortalityData, options: Options) -> FittedComponents:
        data = self.usable(data, options)
        log_rates = completed(data.log_rates, data.mask)
        components = Components.of(log_rates, data.mask.any(1), 1)
        rates = torch.where(data.mask, data.rates, log_rates.exp())
        rates[:, -1] = log_rates[:, -1].exp()  # an open group without deaths would live for ever
        components = replace(components, scores=_matched_index(components, rates, data.grid))
        part = individual_part(data, components, options.dynamics or RandomWalk())
        return self.predictor(data, replace(options, jump_off="observed"), part)


def _life_expectancy(rates: Tensor, grid: Grid) -> Tensor:
    """[population, 1, year] from rates [population, age, year]."""
    by_year, count = rates.movedim(-1, 0), len(grid.ages)
    if grid.last_age is not None:  # a life table needs an open group, whose years are not counted
        grid = replace(grid, ages=(*grid.ages, grid.last_age + 1), last_age=None)
        by_year = pad(by_year, (0, 1), value=1.0)
    return LifeExpectancy(grid.ages[0]).columns(by_year, grid)["Lx"][..., :count].sum(-1).T[:, None]


def _matched_index(components: Components, rates: Tensor, grid: Grid) -> Tensor:
    """By Newton's method. Loadings of both signs can leave a year without a root.

    Such a population keeps its whole index, since a mixture of both kinds would jump from year to year.
    """
    target, index, seen = _life_expectancy(rates, grid), components.scores, components.seen[:, None]
    longest = _LONGEST_STEP / components.loadings.abs().amax(1, keepdim=True)

    def gap_at(index: Tensor) -> Tensor:
        return torch.where(seen, _life_expectancy(replace(components, scores=index).fitted.exp(), grid) - target, 0)

    for _ in range(_MOST_STEPS):
        gap = gap_at(index)
        solved = gap.abs() < _TOLERANCE
        if solved.all():
            break
        step = gap * _NUDGE / (gap_at(index + _NUDGE) - gap)
        index = torch.where(solved, index, index - step.clamp(-longest, longest))
    matched = solved.all(-1, keepdim=True)
    if names := [name for name, is_matched in zip(grid.populations, matched, strict=True) if not is_matched]:
        warn(
            f"no index gives every year's life expectancy of {listing(names)}, as rates rose at some ages and fell "
            "at others; they keep the index of the SVD"
        )
    return torch.where(matched, index, components.scores)
