"""Cuts a batch of fits into chunks that suit the processor's cache, without the years in which they have no data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mortorch._utils.allocator import keep_freed_memory
from mortorch.models.factor.structure import Values
from mortorch.training.factor.newton.problem import Problem, is_built_in

CELLS_PER_CHUNK = 200_000
_MOST_PADDING = 20_000  # so many empty cells cost a step as much as one more chunk does


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some fits of the `whole` batch.

    `place` indexes them in a tensor [batch, population, ...], and gives [fit, population, ...].
    If the populations are taken `apart`, each fit is of one population, and in the `years` alone.
    """

    whole: Problem
    place: tuple[Tensor, Tensor] | tuple[slice, slice]
    years: slice
    apart: bool

    def problem(self) -> Problem:
        whole = self.whole
        return replace(
            whole,
            structure=whole.structure.alone(self.years) if self.apart else whole.structure,
            observed=whole.observed.map(lambda cells: cells[..., self.years][self.place]),
            penalties={name: rows[self.place] for name, rows in whole.penalties.items()},
        )

    def take(self, values: Values) -> Values:
        return {name: self._window(name, effect)[self.place] for name, effect in values.items()}

    def put(self, values: Values, part: Values) -> None:
        """The reverse of `take`, in place."""
        for name, effect in values.items():
            self._window(name, effect)[self.place] = part[name]

    def _window(self, name: str, values: Tensor) -> Tensor:
        structure = self.whole.structure
        return values[..., structure.window(structure.effects[name].axis, self.years)]


def chunks_of(problem: Problem) -> Iterator[Chunk]:
    """Populations that share nothing are fits of their own."""
    keep_freed_memory()
    structure, batch = problem.structure, len(problem)
    populations, ages, years = structure.grid.shape
    if populations == 1 or not structure.separable:
        size = max(1, CELLS_PER_CHUNK // structure.mask.numel())
        for first in range(0, batch, size):
            yield Chunk(problem, (slice(first, first + size), slice(None)), slice(0, years), apart=False)
        return
    spans = _spans(problem)
    order = sorted(range(populations), key=spans.__getitem__)
    fits = torch.tensor(
        [(row, population) for population in order for row in range(batch)], device=structure.mask.device
    )
    for part, window in _runs([spans[population] for population in order for _ in range(batch)], ages):
        yield Chunk(problem, (fits[part, :1], fits[part, 1:]), window, apart=True)


def _spans(problem: Problem) -> list[tuple[int, int]]:
    """For each population, the position of the first year that its fit needs, and that after the last."""
    structure = problem.structure
    populations, _, years = structure.grid.shape
    # A penalty over time, or a user's loss with a weight for each year, needs the whole axis.
    over_time = any(structure.effects[name].axis in ("year", "cohort") for name in problem.penalties)
    if over_time or not (problem.weighted and is_built_in(problem.loss)):
        return [(0, years)] * populations
    used = (problem.observed.weight.sum(2).sum(0) > 0).int()
    return list(zip(used.argmax(1).tolist(), (years - used.flip(1).argmax(1)).tolist(), strict=True))


def _runs(spans: list[tuple[int, int]], ages: int) -> Iterator[tuple[slice, slice]]:
    """Divides sorted spans into runs of like ones. Gives each run, and the years that cover it."""
    first, end, needed = 0, 0, 0
    for position, (own_start, own_end) in enumerate(spans):
        cells = (position + 1 - first) * ages * (max(end, own_end) - spans[first][0])
        own_cells = ages * (own_end - own_start)
        if position > first and (cells > CELLS_PER_CHUNK or cells - needed - own_cells > _MOST_PADDING):
            yield slice(first, position), slice(spans[first][0], end)
            first, end, needed = position, 0, 0
        end, needed = max(end, own_end), needed + own_cells
    yield slice(first, len(spans)), slice(spans[first][0], end)
