"""The algebra of factor models: a sum of products of effects.

An effect runs along one axis (age, year, cohort or none) and has one row per group of
populations. Its values are [..., group, position]; leading axes are a batch of fits.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import mul
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

from mortorch.data import Grid
from mortorch.data.probabilities import dying_within
from mortorch.models.factor.sharing import Groups

Values = dict[str, Tensor]


@dataclass(frozen=True, eq=False)
class Penalty:
    """Half of |rows @ effect - target|^2 per group. A `hard` one stands for an equality."""

    rows: Tensor
    target: float = 0.0
    hard: bool = False


@dataclass(frozen=True, eq=False)
class Effect:
    """`fixed` holds the values of an effect that is not estimated. `role` chooses an index's dynamics.

    The effect of a group that `active` leaves out stays 0.
    """

    axis: str
    groups: Groups
    fixed: Tensor | None = None
    role: str | None = None
    penalties: tuple[Penalty, ...] = ()
    active: Tensor | None = None


class Switch(NamedTuple):
    """After the year at `position`, a population's term effect x index moves as in another group."""

    population: int
    position: int
    effect: str
    trend: str
    old_group: int
    new_group: int


@dataclass(frozen=True, eq=False)
class Structure:
    """A model laid on a grid. With the "logit" link the sum is logit q, for q = 1 - exp(-m)."""

    grid: Grid
    mask: Tensor
    effects: Mapping[str, Effect]
    products: tuple[tuple[str, ...], ...]
    link: str = "log"
    switches: tuple[Switch, ...] = ()

    @cached_property
    def free(self) -> tuple[str, ...]:
        return tuple(name for name, effect in self.effects.items() if effect.fixed is None)

    @cached_property
    def separable(self) -> bool:
        """Whether the populations share no parameter."""
        return all(self.effects[name].groups.individual for name in self.free)

    def size(self, axis: str) -> int:
        _, ages, years = self.grid.shape
        return {"age": ages, "year": years, "cohort": ages + years - 1, "none": 1}[axis]

    def labels(self, axis: str) -> tuple[int, ...]:
        oldest = self.grid.years[0] - self.grid.ages[-1]
        cohorts = tuple(range(oldest, oldest + self.size("cohort")))
        return {"age": self.grid.ages, "year": self.grid.years, "cohort": cohorts, "none": (0,)}[axis]

    def positions(self, axis: str) -> Tensor:
        """Each cell's position on an axis, [age, year]."""
        count = torch.arange(self.size(axis), device=self.mask.device)
        return lay_out(count[None], axis, len(self.grid.ages))[0].expand(self.grid.shape[1:])

    def observed(self, name: str) -> Tensor:
        """Which values of an effect, [group, position], have data."""
        effect = self.effects[name]
        return effect.groups.total(self._cell_counts[effect.axis], -2) > 0

    @cached_property
    def _cell_counts(self) -> dict[str, Tensor]:
        cells = self.mask.double()
        return {axis: self.total(cells, axis) for axis in {effect.axis for effect in self.effects.values()}}

    def estimated(self, name: str) -> Tensor:
        """Which values of an effect are parameters of the fit."""
        active = self.effects[name].active
        return self.observed(name) if active is None else self.observed(name) & active[:, None]

    def total(self, cells: Tensor, axis: str) -> Tensor:
        """Sums [..., age, year] to [..., position]."""
        if axis == "cohort":
            empty = cells.new_zeros(*cells.shape[:-2], self.size(axis))
            return empty.index_add(-1, self.positions(axis).flatten(), cells.flatten(-2))
        return cells.sum(-1) if axis == "age" else cells.sum(-2) if axis == "year" else cells.sum((-2, -1))[..., None]

    def total_of_product(self, cells: Tensor, factor: Tensor | float, axis: str) -> Tensor:
        """The `total` of cells x factor. A factor that runs along the summed axis alone needs no product in memory."""
        if not isinstance(factor, Tensor):
            return self.total(cells if factor == 1 else cells * factor, axis)
        if axis == "age" and factor.shape[-2:] == (1, cells.shape[-1]):
            return (factor @ cells.mT).squeeze(-2)
        if axis == "year" and factor.shape[-2:] == (cells.shape[-2], 1):
            return (factor.mT @ cells).squeeze(-2)
        return self.total(cells * factor, axis)

    def spread(self, values: Values, name: str) -> Tensor:
        """An effect as a tensor that broadcasts to [..., population, age, year]."""
        effect = self.effects[name]
        by_group = values.get(name, effect.fixed)
        assert by_group is not None, name
        return lay_out(effect.groups.spread(by_group, -2), effect.axis, len(self.grid.ages))

    def predictor(self, values: Values, products: tuple[tuple[str, ...], ...] | None = None) -> Tensor:
        total: Tensor | None = None
        for names in products or self.products:
            *others, last = (self.spread(values, name) for name in names)
            if total is None:
                total = reduce(mul, others, last)
            else:
                total = torch.addcmul(total, reduce(mul, others), last) if others else total + last
        assert total is not None
        return total.expand(*total.shape[:-3], *self.grid.shape[:2], total.shape[-1])

    def log_rates(self, values: Values) -> Tensor:
        return self.to_log_rate(self.predictor(values))

    def to_log_rate(self, predictor: Tensor) -> Tensor:
        return log_rate_of(predictor, self.link)

    def derivative(self, values: Values, *names: str) -> Tensor | float:
        """The predictor's derivative in one effect, or in two different ones, cell by cell."""
        total: Tensor | float | None = None
        for product in self.products:
            if all(name in product for name in names):
                others = [self.spread(values, other) for other in product if other not in names]
                part: Tensor | float = reduce(mul, others) if others else 1.0
                total = part if total is None else total + part
        return 0.0 if total is None else total

    def window(self, axis: str, years: slice) -> slice:
        """The positions on an axis that the cells of some years use."""
        cohorts = slice(years.start, years.stop + len(self.grid.ages) - 1)
        return {"year": years, "cohort": cohorts}.get(axis, slice(None))

    def alone(self, years: slice | None = None) -> Self:
        """The structure of one population of a separable model, in all years or in those at some positions."""
        years = years or slice(0, len(self.grid.years))
        grid = replace(self.grid, populations=("one",), years=self.grid.years[years])
        groups, effects = Groups.of("individual", grid, self.mask.device), {}
        for name, effect in self.effects.items():
            fixed = None if effect.fixed is None else effect.fixed[..., self.window(effect.axis, years)]
            effects[name] = replace(effect, groups=groups, fixed=fixed)
        return replace(self, grid=grid, mask=self.mask[:1, :, years], effects=effects)


def log_rate_of(predictor: Tensor, link: str) -> Tensor:
    return predictor if link == "log" else functional.softplus(predictor.clamp(min=-700)).log()


def predictor_of(log_rate: Tensor, link: str) -> Tensor:
    return log_rate if link == "log" else log_rate.exp() + dying_within(log_rate.exp()).log()


def lay_out(values: Tensor, axis: str, ages: int) -> Tensor:
    """[..., position] to a shape that broadcasts to [..., age, year]."""
    if axis == "cohort":
        return values.unfold(-1, values.shape[-1] - ages + 1, 1).flip(-2)
    return values.unsqueeze(-1) if axis == "age" else values.unsqueeze(-2)
