"""The bilinear term: a free age effect times a period index."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Tensor

from mortorch._utils.arguments import (
    Count,
    NonNegative,
    checked,
)
from mortorch.data import Grid
from mortorch.data.mortality_data import log_rates_of
from mortorch.errors import MortorchError
from mortorch.models.factor.constraints import Constraints, rescale
from mortorch.models.factor.decomposition import common_principal_axes, principal_axes, regress
from mortorch.models.factor.sharing import Groups, Sharing
from mortorch.models.factor.structure import Effect, Penalty, Structure, Values
from mortorch.models.factor.terms import DYNAMICS_OF_ROLE, Role, Start, Term

Pooling = Literal["equal", "exposure"]


@checked("model")
@dataclass(frozen=True)
class AgePeriod(Term):
    """The sum of `order` products age_effect[x] period_index[t].

    Args:
        age: Which populations share the age effects: "individual", "common", "country", "region", "subregion", "sex",
            or lists of names.
        period: Which populations share the period indices.
        order: The number of products.
        role: A "trend" is projected by `dynamics`. A "deviation" from one reverts to its mean, by
            `deviation_dynamics`.
        pooling: Whether an SVD takes a shared index from the mean of the log rates ("equal") or from the rates of the
            pooled populations ("exposure").
        smoothing: Adds smoothing / 2 times the squared second differences of an age effect that sums to 1 to the
            loss.
        within: Groups in which a population that is alone does not get the term.
        without: Further populations that do not get the term, if `within` is given.
        tags: Set by the model, to keep the names of effects apart.
    """

    family: ClassVar[str] = "period"
    age: Sharing = "individual"
    period: Sharing = "individual"
    order: Count = 1
    role: Role = "trend"
    pooling: Pooling = "equal"
    smoothing: NonNegative = 0.0
    within: Sharing | None = None
    without: Sequence[str] = ()

    @property
    def components(self) -> int:
        return self.order

    @property
    def needs_exposure(self) -> bool:
        return self.pooling == "exposure"

    def settings(self) -> set[str]:
        return {DYNAMICS_OF_ROLE[self.role], "constraints.age"}

    def products(self) -> tuple[tuple[str, ...], ...]:
        return tuple((f"age_effect{tag}", f"period_index{tag}") for tag in self.tags)

    def effects(self, grid: Grid, mask: Tensor) -> dict[str, Effect]:
        if self.order > min(grid.shape[1:]):
            raise MortorchError(f"a model of order {self.order} needs at least as many ages and years")
        ages, periods = Groups.of(self.age, grid, mask.device), Groups.of(self.period, grid, mask.device)
        penalties: tuple[Penalty, ...] = ()
        if self.smoothing:
            identity = torch.eye(len(grid.ages), dtype=torch.float64, device=mask.device)[None]
            roughness = Penalty(identity.diff(n=2, dim=1) * self.smoothing**0.5)
            # Without a fixed sum the effect would escape the penalty by shrinking.
            penalties = roughness, Penalty(identity.sum(1, keepdim=True), target=1.0, hard=True)
        effects, active = {}, None
        if self.within is not None:
            groups = Groups.of(self.within, grid, mask.device)
            named = mask.new_tensor([name in self.without for name in grid.populations])
            active = (groups.index.bincount()[groups.index] > 1) & ~named
        for age_effect, index in self.products():
            effects[age_effect] = Effect("age", ages, penalties=penalties, active=active)
            effects[index] = Effect("year", periods, role=self.role, active=active)
        return effects

    def start(self, start: Start) -> Values:
        ages, periods = self._groups(start.structure)
        mask = (start.weight > 0).to(start.weight)
        # Weights that are constant within an age keep the closed form of the SVD.
        by_age = (ages.total(start.weight.sum(-1), -2) / ages.total(mask.sum(-1), -2).clamp(min=1))[..., None]
        root = torch.where(by_age > 0, by_age, 1).sqrt()
        if periods.refines(ages):
            pooled = self._pooled(start, periods, mask)
            rows = pooled * mask * ages.spread(root, -3)
            find = common_principal_axes if start.method == "cpca" else principal_axes
            effect = find(rows, ages, self.order) / root
            index = regress(pooled, start.weight, ages.spread(effect, -3), periods)
        else:
            index = principal_axes((start.residual * mask * ages.spread(root, -3)).mT, periods, self.order)
            effect = regress(start.residual.mT, start.weight.mT, periods.spread(index, -3), ages)
        if (active := start.structure.effects[self.products()[0][0]].active) is not None:
            effect, index = effect * active[:, None, None], index * active[:, None, None]
        values = self._named(effect, index)
        return self._rescaled(start.structure, values, "sum") if self.smoothing else values

    def normalise(self, structure: Structure, values: Values, constraints: Constraints) -> Values:
        ages, periods = self._groups(structure)
        if self.order > 1 and periods.refines(ages):
            # Any rotation fits equally well; take orthogonal effects in the order of their weight.
            effect, index = (
                torch.stack([values[name] for name in names], -1) for names in zip(*self.products(), strict=True)
            )
            basis, triangle = torch.linalg.qr(effect * structure.observed(self.products()[0][0])[..., None])
            index = periods.spread(index * structure.observed(self.products()[0][1])[..., None], -3)
            index = index @ ages.spread(triangle, -3).mT
            rotation = principal_axes(index.mT, ages, self.order)
            values = values | self._named(basis @ rotation, periods.mean(index @ ages.spread(rotation, -3), -3))
        return self._rescaled(structure, values, constraints.age)

    def _pooled(self, start: Start, periods: Groups, mask: Tensor) -> Tensor:
        """Each population's residual replaced by that of its group."""
        if periods.individual:
            return start.residual
        pooled = periods.mean(start.residual, -3, mask)
        if self.pooling == "exposure":
            deaths = periods.total(start.observed.deaths, -3)
            exposure = periods.total(start.observed.exposure * _exposure_weights(start, periods), -3)
            change = log_rates_of(deaths, exposure) - periods.mean(start.observed.log_rate, -3, mask)
            seen = exposure > 0
            pooled = pooled + change - (change * seen).sum(-1, True) / seen.sum(-1, True).clamp(min=1)
        return periods.spread(pooled, -3)

    def _groups(self, structure: Structure) -> tuple[Groups, Groups]:
        age_effect, index = self.products()[0]
        return structure.effects[age_effect].groups, structure.effects[index].groups

    def _named(self, effect: Tensor, index: Tensor) -> Values:
        pairs = enumerate(self.products())
        return {name: side[..., i] for i, names in pairs for name, side in zip(names, (effect, index), strict=True)}

    def _rescaled(self, structure: Structure, values: Values, kind: str) -> Values:
        for age_effect, index in self.products():
            values = rescale(structure, values, age_effect, index, kind)
        return values


def _exposure_weights(start: Start, groups: Groups) -> Tensor:
    """[population, 1, 1], so that people count equally in a group, however many of their causes of death it holds.

    A factor that is common to all changes no index, since the pooled log rates are centred.
    """
    people = list(zip(groups.index.tolist(), start.structure.grid.people_of.values(), strict=True))
    causes = Counter(people)
    counts = start.observed.exposure.new_tensor([causes[whose] for whose in people])
    return (counts.max() / counts)[:, None, None]
