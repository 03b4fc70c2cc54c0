"""Sums of a forecast's populations: which belong together, and with what weights."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortorch._utils.arguments import Wanted
from mortorch.data.causes import causes_of_sums
from mortorch.data.grid import Grid, Labels, Summed
from mortorch.errors import MortorchError, counted, listing, warn
from mortorch.forecast.paths import Sampler, floored_log
from mortorch.forecast.transforms.transform import Transform

Groups = Annotated[
    Summed | Mapping[str, Labels],
    Wanted("regions, sexes, causes, or a mapping from new names to lists of populations"),
]
Grouping = dict[str, list[str]]
"""The populations by the name of their sum."""
_ROUNDED_EXPOSURE = 0.001


def grouping_of(groups: Groups | None, grid: Grid) -> Grouping:
    """The groups spelled out, as `MortalityData.pool` takes them too."""
    if isinstance(groups, Mapping):
        if not groups or not all(groups.values()):
            raise MortorchError("pooling needs at least one sum, and each sum at least one population")
        return {name: list(grid.locate(populations=parts)[0].populations) for name, parts in groups.items()}
    over: Summed = groups or ("causes" if grid.causes else "regions")
    if not has_sums(over, grid):
        raise MortorchError(f"there are no {over} to sum among {listing(grid.populations)}")
    grouping = grid.parts_by_whole(over)
    if over == "sexes" and (alone := [names[0] for names in grouping.values() if len(names) < 2]):
        raise MortorchError(f"the sexes cannot be summed, since the other one is missing for {listing(alone)}")
    return grouping


def has_sums(groups: Groups, grid: Grid) -> bool:
    """Whether the groups are named, or the grid has several of these regions, sexes or causes."""
    return isinstance(groups, Mapping) or any(len(names) > 1 for names in grid.parts_by_whole(groups).values())


def parts_of(whole: Grid, grid: Grid) -> Grouping:
    """For each population of a whole: its causes, its two sexes, or else the populations of its sex."""
    grouping, people_of = {}, grid.people_of
    labels = list(zip(grid.populations, grid.countries, grid.sexes, strict=True))
    for name, country, sex in zip(whole.populations, whole.countries, whole.sexes, strict=True):
        others = [label for label in labels if label[0] not in whole.populations]
        candidates = (
            [part for part, _, _ in others if people_of[part] == name],
            [part for part, of_part, _ in others if of_part == country and sex in ("total", None)],
            [part for part, _, of_part in others if (of_part or "total") == (sex or "total")],
            [part for part, _, _ in others if sex in ("total", None)],
        )
        if parts := next(filter(None, candidates), None):
            grouping[name] = parts
    if not grouping:
        raise MortorchError(
            f"none of {listing(grid.populations)} is a part of {listing(whole.populations)}; name the groups"
        )
    return grouping


@dataclass(frozen=True, eq=False)
class Sums:
    """`parts` holds the positions in `source` of each sum's populations.

    `weights` [part, age, year] has the parts of all sums one after another, and `exposure` is that of the sums.
    """

    source: Grid
    grid: Grid
    parts: list[list[int]]
    weights: Tensor
    exposure: Tensor | None

    @classmethod
    def of(cls, groups: Groups | None, source: Grid, exposure: Tensor | None, like: Tensor) -> Self:
        grouping = grouping_of(groups, source)
        position = {name: row for row, name in enumerate(source.populations)}
        parts = [[position[name] for name in names] for names in grouping.values()]
        people_of, cause_of = source.people_of, source.cause_of
        people = [list({people_of[name]: position[name] for name in names}.values()) for names in grouping.values()]
        for whole, names in grouping.items():
            if twice := [name for name in names if name in cause_of and people_of[name] in names]:
                raise MortorchError(f"{whole} would count the deaths of {twice[0]} twice, as it holds all causes too")
        if exposure is None and any(len(rows) > 1 for rows in people):
            raise MortorchError(
                "a sum of populations needs their exposures, which this forecast lacks; sum it before its old ages are "
                "closed or its table is changed, or give the exposure"
            )
        sizes = like.new_ones(source.shape) if exposure is None else _shared_by_causes(exposure, source)
        if exposure is not None:
            _warn_of_totals(source, people, sizes)
        weights = torch.cat(
            [_shares(sizes[rows], sizes[once].sum(0), len(once)) for rows, once in zip(parts, people, strict=True)]
        )
        total = None if exposure is None else torch.stack([sizes[rows].sum(0) for rows in people])
        grid = replace(source, populations=tuple(grouping), causes=causes_of_sums(source, grouping))
        return cls(source, grid, parts, weights, total)

    @property
    def transform(self) -> Transform:
        sums = listing(
            f"{name} of {self._names(rows)}" for name, rows in zip(self.grid.populations, self.parts, strict=True)
        )
        return Transform("summed", f"The populations are summed, each by its exposure: {sums}.")

    @property
    def reconciliation(self) -> Transform:
        if twice := [row for row, count in Counter(self._rows.tolist()).items() if count > 1]:
            raise MortorchError(
                f"{self.source.populations[twice[0]]} is a part of several of {listing(self.grid.populations)}, and "
                "can agree with only one; name the groups, or select from the whole"
            )
        parts, wholes = counted(len(self._rows), "population"), listing(self.grid.populations)
        description = f"{parts} are reconciled: in every path they sum to the forecast of {wholes}."
        return Transform("summed", description, parts=self._part_names)

    def adds_unreconciled(self, transforms: Sequence[Transform]) -> bool:
        """Whether some sum has several parts that have not taken their paths from a forecast of it."""
        return any(len(names) > 1 for names in self._part_names.difference(*(step.parts for step in transforms)))

    def of_year(self, rate: Tensor, year: int) -> Tensor:
        """From one year's rates [..., population, age] to those of the sums."""
        weighted = rate.index_select(-2, self._rows) * self.weights[..., year].to(rate)
        return rate.new_zeros(*rate.shape[:-2], len(self.parts), rate.shape[-1]).index_add(
            -2, self._sum_of_row, weighted
        )

    def of_cells(self, rate: Tensor) -> Tensor:
        """From rates [population, age, year] to those of the sums."""
        return torch.stack([self.of_year(of_year, year) for year, of_year in enumerate(rate.unbind(-1))], -1)

    def of_paths(self, simulate: Callable[[int, int], Iterator[Tensor]]) -> Sampler:
        """From a source of sampled rates to the sampler of the sums."""
        return lambda paths, seed: (self.of_year(rate, year).log() for year, rate in enumerate(simulate(paths, seed)))

    def matched_cells(self, rate: Tensor, whole: Tensor, jump_off: Sequence[int]) -> Tensor:
        """Rates [population, age, year], scaled so that their sums have the rates `whole`."""
        years = self._matched_years(floored_log(rate).unbind(-1), floored_log(whole).unbind(-1), jump_off)
        return torch.stack(list(years), -1).exp()

    def matched_paths(self, parts: Sampler, whole: Sampler, jump_off: Sequence[int]) -> Sampler:
        """Each path of the parts, scaled to the same path of the whole."""
        return lambda paths, seed: self._matched_years(parts(paths, seed), whole(paths, seed), jump_off)

    def _matched_years(
        self, parts: Iterable[Tensor], whole: Iterable[Tensor], jump_off: Sequence[int]
    ) -> Iterator[Tensor]:
        both = zip(parts, whole, strict=True)
        return (self._matched(log_rate, total, year, jump_off) for year, (log_rate, total) in enumerate(both))

    def _matched(self, log_rate: Tensor, log_whole: Tensor, year: int, jump_off: Sequence[int]) -> Tensor:
        """One year's log rates [..., population, age], moved so that their sums have the log rates `log_whole`.

        A sum is left alone up to the last `jump_off` of its parts, whose rates are given until then.
        """
        log_whole, calendar = log_whole.to(log_rate), self.source.years[year]
        shift = log_whole - floored_log(self.of_year(log_rate.exp(), year))
        sum_of = [len(self.parts)] * len(jump_off)  # the last row of the padded shift moves nothing
        for whole, rows in enumerate(self.parts):
            if all(jump_off[row] < calendar for row in rows):
                for row in rows:
                    sum_of[row] = whole
        moved = log_rate + pad(shift, (0, 0, 0, 1)).index_select(-2, self._rows.new_tensor(sum_of))
        for row, whole in self._totals:
            if jump_off[row] < calendar:
                moved[..., row, :] = log_whole[..., whole, :]
        return moved

    @cached_property
    def _totals(self) -> list[tuple[int, int]]:
        """The populations that stand beside their own parts: each one's position in `source` and in `grid`."""
        wholes, parts = {name: whole for whole, name in enumerate(self.grid.populations)}, set(self._rows.tolist())
        named = enumerate(self.source.populations)
        return [(row, wholes[name]) for row, name in named if name in wholes and row not in parts]

    @cached_property
    def _part_names(self) -> frozenset[frozenset[str]]:
        return frozenset(frozenset(self.source.populations[row] for row in rows) for rows in self.parts)

    @cached_property
    def _rows(self) -> Tensor:
        return torch.tensor([row for rows in self.parts for row in rows], device=self.weights.device)

    @cached_property
    def _sum_of_row(self) -> Tensor:
        return torch.tensor([whole for whole, rows in enumerate(self.parts) for _ in rows], device=self.weights.device)

    def _names(self, rows: list[int]) -> str:
        return " and ".join(self.source.populations[row] for row in rows) if len(rows) <= 2 else f"{len(rows)} parts"


def _shared_by_causes(exposure: Tensor, grid: Grid) -> Tensor:
    """The largest of each people's causes, since one that lacks a cell or ends in another year still counts fully."""
    if not grid.causes:
        return exposure
    people = list(grid.people_of.values())
    largest = {name: exposure[[one == name for one in people]].amax(0) for name in set(people)}
    return torch.stack([largest[name] for name in people])


def _warn_of_totals(source: Grid, people: list[list[int]], exposure: Tensor) -> None:
    """A nation among its regions has half of their joint exposure at every age."""
    for rows in (rows for rows in people if len(rows) > 2):
        sizes = exposure[rows, :, 0].detach()
        total = sizes.sum(0)
        for place in ((2 * sizes - total).abs().sum(1) < _ROUNDED_EXPOSURE * total.sum()).nonzero().flatten().tolist():
            warn(
                f"{source.populations[rows[place]]} has the exposure of all other parts of its sum together; if it is "
                "their total, it is counted twice, so leave it out of the groups"
            )


def _shares(exposure: Tensor, total: Tensor, people: int) -> Tensor:
    """[part, age, year]. An age at which nobody lives takes the shares of the nearest lower one, or else equal ones."""
    is_lived = total > 0
    shares = torch.where(is_lived, exposure / total.where(is_lived, 1), 1 / people)
    ages = torch.arange(len(total), device=total.device)[:, None]
    return shares.gather(1, (ages * is_lived).cummax(0).values.expand_as(shares))


def covering(sums: Sums, whole: Grid) -> dict[str, Any]:
    """The selection from the forecast of a whole that has the cells of the sums."""
    grid = sums.grid
    if not (set(grid.age_labels) <= set(whole.age_labels) and set(grid.year_labels) <= set(whole.year_labels)):
        extents = [
            f"ages {one.age_labels[0]} to {one.age_labels[-1]} and years {one.year_labels[0]} to {one.year_labels[-1]}"
            for one in (whole, grid)
        ]
        raise MortorchError(f"the whole has the {extents[0]}, but needs the same groups as its parts: {extents[1]}")
    ages, years = (grid.ages[0], grid.ages[-1]), (grid.years[0], grid.years[-1])
    return {"populations": grid.populations, "ages": ages, "years": years}
