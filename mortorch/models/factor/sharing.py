"""Which populations share an effect."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import torch
from torch import Tensor

from mortorch._utils.arguments import Wanted
from mortorch.data import Grid
from mortorch.data.regions import region_of, subregion_of
from mortorch.errors import MortorchError, check_choice, listing

Sharing = Annotated[
    Literal["individual", "common", "country", "region", "subregion", "sex"]
    | Sequence[Sequence[str]]
    | Mapping[Any, Sequence[str]],
    Wanted("one of individual, common, country, region, subregion, sex, or lists of names as in [[AUS,NZL_NP],[SWE]]"),
]
"""Which populations share an effect: by a rule, or as groups of population or country names."""


@dataclass(frozen=True, eq=False)
class Groups:
    """`index[p]` is the group of population p. Groups are numbered by their first population."""

    index: Tensor
    labels: tuple[str, ...]

    @classmethod
    def of(cls, sharing: Sharing, grid: Grid, device: torch.device) -> Self:
        labels = _labels(sharing, grid)
        numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
        return cls(torch.tensor([numbers[label] for label in labels], device=device), tuple(numbers))

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def individual(self) -> bool:
        return len(self.labels) == len(self.index)

    def spread(self, values: Tensor, dim: int) -> Tensor:
        """From groups to populations; a single group is left to broadcast."""
        return values if self.individual or len(self) == 1 else values.index_select(dim, self.index)

    def total(self, values: Tensor, dim: int) -> Tensor:
        """From populations to groups."""
        shape = list(values.shape)
        shape[dim] = len(self.index)
        values = values.expand(shape)
        if self.individual:
            return values
        shape[dim] = len(self)
        return values.new_zeros(shape).index_add(dim, self.index, values)

    def mean(self, values: Tensor, dim: int, weights: Tensor | None = None) -> Tensor:
        weights = torch.ones_like(values) if weights is None else weights
        return self.total(values * weights, dim) / self.total(weights, dim).clamp(min=1e-300)

    def refines(self, other: "Groups") -> bool:
        """Whether each of these groups lies within one of the other's."""
        return len((self.index * len(other) + other.index).unique()) == len(self)


def _labels(sharing: Sharing, grid: Grid) -> Sequence[str]:
    if isinstance(sharing, str):
        named = {
            "individual": grid.populations,
            "common": ("all",) * len(grid.populations),
            "country": grid.countries,
            "region": tuple(map(region_of, grid.countries)),
            "subregion": tuple(map(subregion_of, grid.countries)),
            "sex": tuple(sex or "all" for sex in grid.sexes),
        }
        check_choice("the sharing of an effect", sharing, named)
        return named[sharing]
    groups = sharing if isinstance(sharing, Mapping) else {f"group {i}": names for i, names in enumerate(sharing, 1)}
    for names in groups.values():
        if isinstance(names, str) or not isinstance(names, Sequence):
            raise MortorchError(f"groups are lists of names, as in [[AUS,NZL_NP],[SWE]], not {names!r}")
        if unknown := [name for name in names if name not in grid.populations + grid.countries]:
            raise MortorchError(f"the groups name {listing(unknown)}, which the data does not have")
    labels = []
    for population, country in zip(grid.populations, grid.countries, strict=True):
        homes = [str(label) for label, names in groups.items() if population in names or country in names]
        if len(homes) != 1:
            raise MortorchError(f"{population} must be in exactly one group, but is in {len(homes)}")
        labels += homes
    return labels
