"""Terms in which each population mixes, or scales, common age effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.arguments import (
    Count,
    checked,
)
from mortorch.data import Grid
from mortorch.errors import MortorchError, listing
from mortorch.models.factor.constraints import Constraints, rescale, scale_of
from mortorch.models.factor.decomposition import principal_axes, regress
from mortorch.models.factor.membership import farthest_apart, variance_maximising
from mortorch.models.factor.sharing import Groups
from mortorch.models.factor.structure import Effect, Structure, Values
from mortorch.models.factor.terms import Start, Term

Identification = Literal["nnvm", "imi"]


def _mixed_start(start: Start, k: int, periods: Groups) -> tuple[Tensor, Tensor, Tensor]:
    """Weights [batch, population, k], age effects [batch, age, k] and indices [batch, group, year].

    The age effects span what best explains each population's own first factor.
    """
    grid, device, weight = start.structure.grid, start.weight.device, start.weight
    individual, common = Groups.of("individual", grid, device), Groups.of("common", grid, device)
    by_age = weight.mean((1, 3), keepdim=True).sqrt().clamp(min=1e-12)
    by_population = weight.mean((2, 3), keepdim=True).sqrt()
    rows = start.residual * (weight > 0) * by_age * by_population
    index = periods.spread(principal_axes(rows.mT, periods, 1), -3)
    effects = principal_axes(rows @ index, common, k) / by_age
    individual_effects = regress(start.residual.mT, weight.mT, index, individual)
    mixture = regress(individual_effects, weight @ index**2, effects, individual)
    return mixture[..., 0, :], effects[:, 0], periods.mean(index[..., 0], -2)


@checked("model")
@dataclass(frozen=True)
class FuzzyAgePeriod(Term):
    """A period index whose age effect mixes those of k clusters (Schnürch 2022, section 3.1.4).

        (sum over l of membership[p, l] cluster_effect[l, x]) period_index[p, t]

    A population's memberships sum to 1, and so does each cluster effect.

    Args:
        k: The number of clusters.
        identification: With "imi", k prototypes each have a cluster to themselves, and other memberships may be
            negative. With "nnvm", memberships are not negative and vary as much as they can. For k > 2 that is found
            numerically, with as many clusters as possible being the main one of some population, and uniqueness is
            unproven.
        prototypes: The names of those k populations; by default the ones whose age effects differ most.
        tags: Set by the model, to keep the names of effects apart.
    """

    family: ClassVar[str] = "period"
    k: Count = 2
    identification: Identification = "nnvm"
    prototypes: Sequence[str] | None = None

    def settings(self) -> set[str]:
        return {"dynamics"}

    def products(self) -> tuple[tuple[str, ...], ...]:
        tag = self.tags[0]
        clusters = range(1, self.k + 1)
        return tuple((f"membership{tag}_{i}", f"cluster_effect{tag}_{i}", f"period_index{tag}") for i in clusters)

    def effects(self, grid: Grid, mask: Tensor) -> dict[str, Effect]:
        if self.k > min(grid.shape[:2]):
            raise MortorchError(f"{self.k} fuzzy clusters need at least {self.k} populations and ages")
        if self.prototypes is not None and len(set(self.prototypes) & set(grid.populations)) != self.k:
            raise MortorchError(f"model.prototypes must be {self.k} of {listing(grid.populations, 12)}")
        individual, common = Groups.of("individual", grid, mask.device), Groups.of("common", grid, mask.device)
        effects = {}
        for membership, effect, index in self.products():
            effects[membership], effects[effect] = Effect("none", individual), Effect("age", common)
            effects[index] = Effect("year", individual, role="trend")
        return effects

    def start(self, start: Start) -> Values:
        return self._named(*_mixed_start(start, self.k, start.structure.effects[self.products()[0][2]].groups))

    def normalise(self, structure: Structure, values: Values, constraints: Constraints) -> Values:
        memberships, effects, indices = zip(*self.products(), strict=True)
        weights = torch.cat([values[name] for name in memberships], -1)
        mixed = weights @ torch.cat([values[name] for name in effects], -2)
        scale = scale_of(mixed, "sum")
        mixed = mixed / scale
        if self.prototypes is None:
            chosen = farthest_apart(mixed, self.k)
        else:
            rows = [structure.grid.populations.index(name) for name in self.prototypes]
            chosen = torch.tensor(rows, device=mixed.device).expand(*mixed.shape[:-2], -1)
        # These weights depend on the rates alone, so equivalent parameters end the same.
        clusters = mixed.take_along_dim(chosen[..., None], -2)
        weights = mixed @ torch.linalg.pinv(clusters)
        if self.identification == "nnvm":
            change = variance_maximising(weights)
            weights, clusters = weights @ change, torch.linalg.solve(change, clusters)
        return values | self._named(weights, clusters.mT, values[indices[0]] * scale)

    def arrange_tables(self, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        names = [membership for membership, _, _ in self.products()]
        parts = [tables[name].assign(cluster=number) for number, name in enumerate(names, 1)]
        memberships = pd.concat(parts, ignore_index=True).rename(columns={"value": "weight"})
        memberships.insert(1, "cluster", memberships.pop("cluster"))
        if (earlier := tables.get("memberships")) is not None:  # of another such term
            later = memberships.assign(cluster=memberships["cluster"] + earlier["cluster"].max())
            memberships = pd.concat([earlier, later], ignore_index=True)
        return {name: table for name, table in tables.items() if name not in names} | {"memberships": memberships}

    def _named(self, weights: Tensor, effects: Tensor, index: Tensor) -> Values:
        values: Values = {}
        for i, names in enumerate(self.products()):
            values |= dict(zip(names, (weights[..., i : i + 1], effects[..., None, :, i], index), strict=True))
        return values


@checked("model")
@dataclass(frozen=True)
class ThreeWay(Term):
    """The product population_effect[p] age_effect[x] period_index[t]; the population effects have mean 1.

    Args:
        tags: Set by the model, to keep the names of effects apart.
    """

    family: ClassVar[str] = "period"

    def settings(self) -> set[str]:
        return {"dynamics", "constraints.age"}

    def products(self) -> tuple[tuple[str, ...], ...]:
        return (tuple(name + self.tags[0] for name in ("population_effect", "age_effect", "period_index")),)

    def effects(self, grid: Grid, mask: Tensor) -> dict[str, Effect]:
        individual, common = Groups.of("individual", grid, mask.device), Groups.of("common", grid, mask.device)
        effects = Effect("none", individual), Effect("age", common), Effect("year", common, role="trend")
        return dict(zip(self.products()[0], effects, strict=True))

    def start(self, start: Start) -> Values:
        names = self.products()[0]
        weights, effects, index = _mixed_start(start, 1, start.structure.effects[names[2]].groups)
        return dict(zip(names, (weights, effects.mT, index), strict=True))

    def normalise(self, structure: Structure, values: Values, constraints: Constraints) -> Values:
        population, age, index = self.products()[0]
        return rescale(structure, rescale(structure, values, population, index, "sum"), age, index, constraints.age)
