"""Identifiability constraints: pure transforms of the parameters that keep the fitted rates."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from mortorch._utils.arguments import (
    checked,
)
from mortorch._utils.storable import Storable
from mortorch.models.factor.sharing import Groups
from mortorch.models.factor.structure import Structure, Values, lay_out

_NEARLY_ZERO = 1e-2


@checked("constraints")
@dataclass(frozen=True)
class Constraints(Storable):
    """Picks one of the parameter sets of a factor model that give the same rates.

    Args:
        period: Whether the sum of each period index is 0, or its first value.
        age: Whether the sum of each age effect is 1, or its norm. One whose sum is below 1% of its absolute sum gets
            norm 1 in either case.
    """

    period: Literal["sum", "first"] = "sum"
    age: Literal["sum", "norm"] = "sum"


def sums_to_nearly_zero(age_effect: Tensor) -> Tensor:
    return age_effect.sum(-1).abs() < _NEARLY_ZERO * age_effect.abs().sum(-1)


def scale_of(effect: Tensor, kind: str) -> Tensor:
    """What to divide [..., position] by, for a sum or a norm of 1."""
    total, flat = effect.sum(-1, keepdim=True), sums_to_nearly_zero(effect)[..., None]
    peak = effect.gather(-1, effect.abs().argmax(-1, keepdim=True))
    norm = effect.norm(dim=-1, keepdim=True) * torch.where(flat, peak, total).sign()
    scale = torch.where(flat | (kind == "norm"), norm, total)
    return torch.where(scale == 0, 1, scale)


def rescale(structure: Structure, values: Values, loading: str, index: str, kind: str) -> Values:
    """Fixes the scale of a loading and moves it into the index that it multiplies.

    Where several loadings share one index, their mean has the stated sum or norm.
    """
    loading_groups, index_groups = structure.effects[loading].groups, structure.effects[index].groups
    coarse = index_groups if loading_groups.refines(index_groups) else loading_groups
    if not index_groups.refines(coarse):
        coarse = Groups.of("common", structure.grid, loading_groups.index.device)
    effect = coarse.mean(loading_groups.spread(values[loading] * structure.observed(loading), -2), -2)
    scale = coarse.spread(scale_of(effect, kind), -2)
    return values | {
        loading: values[loading] / loading_groups.mean(scale, -2),
        index: values[index] * index_groups.mean(scale, -2),
    }


def centre_period_indices(structure: Structure, values: Values, kind: str) -> Values:
    """Moves each index's mean or first value into the level, and its slope into an age trend."""
    time_shapes = _linear_effects(structure, "age")
    if not time_shapes:
        return values
    basis = torch.stack(list(time_shapes.values()), -1)
    for name in _indices(structure, "year"):
        observed, index = structure.observed(name), values[name]
        part = _regression(index, basis, observed)
        if kind == "first":
            first = observed.int().argmax(-1, keepdim=True).expand(*index.shape[:-1], 1)
            part = part + (index - part).gather(-1, first)
        # A level that populations share can only take what their indices have in common.
        level, index_groups = structure.effects[next(iter(time_shapes))].groups, structure.effects[name].groups
        shared = index_groups.mean(level.spread(level.mean(index_groups.spread(part, -2), -2), -2), -2)
        values = _moved(structure, values, name, part) or _moved(structure, values, name, shared) or values
    return values


def detrend_cohort_effects(structure: Structure, values: Values, highest: int = 2) -> Values:
    """Removes the polynomial of the highest degree, up to `highest`, that the other terms can take over."""
    for name in _indices(structure, "cohort"):
        effect = values[name]
        cohort = torch.linspace(-1, 1, effect.shape[-1], dtype=effect.dtype, device=effect.device)
        for degree in range(highest, -1, -1):
            basis = torch.stack([cohort**power for power in range(degree + 1)], -1)
            # The probe makes the degree a property of the model, not of the values at hand.
            if _moved(structure, values, name, basis.sum(-1).expand_as(effect)):
                part = _regression(effect, basis, structure.observed(name))
                values = _moved(structure, values, name, part) or values
                break
    return values


def _indices(structure: Structure, axis: str) -> list[str]:
    return [name for name in structure.free if structure.effects[name].axis == axis]


def _regression(index: Tensor, basis: Tensor, observed: Tensor) -> Tensor:
    """The least-squares fit of [..., group, n] by a basis [n, k], from the observed positions."""
    solver = torch.linalg.pinv(basis * observed[..., None])
    return (basis @ (solver @ (index * observed)[..., None])).squeeze(-1)


def _linear_effects(structure: Structure, axis: str) -> dict[str, Tensor]:
    """The free effects on an axis that only fixed shapes multiply, each with its shape."""
    shapes = {}
    for product in structure.products:
        free = [name for name in product if name in structure.free]
        if len(free) == 1 and structure.effects[free[0]].axis == axis:
            cells = structure.derivative({}, free[0]) * torch.ones_like(structure.mask[:1], dtype=torch.float64)
            shapes[free[0]] = cells[0, 0] if axis == "age" else cells[0, :, 0]
    return shapes


def _moved(structure: Structure, values: Values, name: str, part: Tensor) -> Values | None:
    """The values with `part` of an effect moved into linear terms; None if they cannot hold it."""
    surface = structure.derivative(values, name) * structure.spread({name: part}, name)
    surface = surface.expand(*surface.shape[:-3], *structure.grid.shape)
    allowed = 1e-10 * (1 + _largest_size(surface))
    moved = values | {name: values[name] - part}
    for axis in ("age", "year"):
        if shapes := _linear_effects(structure, axis):
            solver = torch.linalg.pinv(torch.stack(list(shapes.values())))
            shares = (surface if axis == "age" else surface.mT) @ solver
            for (taker, shape), share in zip(shapes.items(), shares.unbind(-1), strict=True):
                share = structure.effects[taker].groups.mean(share, -2)
                moved[taker] = moved[taker] + share
                across = lay_out(shape, "year" if axis == "age" else "age", 0)
                surface = torch.addcmul(surface, structure.spread({taker: share}, taker), across, value=-1)
    return moved if _largest_size(surface) <= allowed else None


def _largest_size(cells: Tensor) -> Tensor:
    return torch.maximum(cells.amax(), -cells.amin())  # without a copy of all cells, as abs would make
