"""Puts the cells of all files on one grid."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray

from mortorch import limits
from mortorch.data.grid import Grid
from mortorch.data.mortality_data import MortalityData
from mortorch.data.readers.cells import Array
from mortorch.data.readers.cells import Cells as Cells
from mortorch.data.readers.labels import OPEN
from mortorch.errors import MortorchError, listing, warn


def assemble(parts: Sequence[Cells], simulated: bool = False, log=None, wanted=None) -> MortalityData:
    by_population: dict[str, list[Cells]] = defaultdict(list)
    for part in parts:
        by_population[part.population].append(part)
    ages, last_age = _age_groups(parts)
    years, step = _periods(parts)
    grid = Grid(tuple(by_population), ages, years, last_age, step, simulated)
    limits.check_limit("the number of cells", int(np.prod(grid.shape)), limits.CELLS, "; select fewer populations")
    sheets = [_Sheets(grid, own) for own in by_population.values()]
    lacking = [sheet.population for sheet in sheets if not sheet.has_counts]
    if 0 < len(lacking) < len(sheets):
        warn(f"{listing(lacking)} have rates only, so the exposures of the other populations are not used")
    pairs = [sheet.rates() if lacking else sheet.counts() for sheet in sheets]
    deaths, exposure = (torch.from_numpy(np.stack(side)) for side in zip(*pairs, strict=True))
    return MortalityData(grid, deaths, exposure, ~(deaths + exposure).isnan(), not lacking)


class _Sheets:
    """The quantities of one population as [age, year] arrays with NaN for missing."""

    def __init__(self, grid: Grid, parts: list[Cells]) -> None:
        self.grid, self.parts, self.population = grid, parts, parts[0].population
        self.values: dict[str, Array] = {}
        for quantity in dict.fromkeys(part.quantity for part in parts):
            own = [part for part in parts if part.quantity == quantity]
            positions = np.concatenate([self._positions(part) for part in own])
            repeated = np.flatnonzero(np.bincount(positions) > 1)
            if len(repeated):
                first, second, *_ = self._origins(quantity, repeated[0])
                raise MortorchError(f"{second}: {quantity} of {self._cell(repeated[0])} is also given in {first}")
            sheet = np.full(grid.shape[1:], np.nan)
            sheet.ravel()[positions] = np.concatenate([part.values for part in own])
            self.values[quantity] = sheet
        known = set(self.values)
        self.has_counts = len({name.removeprefix("initial_") for name in known}) > 1
        if not self.has_counts and "rate" not in known:
            has, needs = ("deaths", "exposures") if "deaths" in known else ("exposures", "deaths")
            raise MortorchError(
                f"{parts[0].source}: {self.population} has {has} but neither {needs} nor rates; "
                "give a folder or table that holds both"
            )

    def rates(self) -> tuple[Array, Array]:
        if "rate" in self.values:
            return self.values["rate"], np.ones(self.grid.shape[1:])
        deaths, exposure = self.counts()
        return deaths / np.where(exposure > 0, exposure, np.nan), np.ones_like(deaths)

    def counts(self) -> tuple[Array, Array]:
        deaths, exposure, initial, rate = map(self.values.get, ("deaths", "exposure", "initial_exposure", "rate"))
        if exposure is None and initial is not None:
            exposure = initial - deaths / 2 if deaths is not None else initial / (1 + self.values["rate"] / 2)
        if deaths is None:
            assert exposure is not None
            assert rate is not None
            return np.where(exposure == 0, 0, rate * exposure), exposure
        if exposure is None:
            assert rate is not None
            # No deaths and no rate is how the HMD writes a cell without people.
            exposure = np.where((deaths == 0) & np.isnan(rate), 0, deaths / np.where(rate > 0, rate, np.nan))
        stranded = (deaths > 0) & (exposure <= 0)
        # From age 100 on, official tables round tiny exposures to zero.
        for position in np.flatnonzero(stranded & (np.array(self.grid.ages) < 100)[:, None])[:1]:
            raise MortorchError(
                f"{self._origins('deaths', position)[0]}: {self._cell(position)} has deaths but no exposure"
            )
        self._report("deaths", stranded | (~np.isnan(deaths) & np.isnan(exposure)), "deaths but no exposure")
        given = "exposure" if "exposure" in self.values else "initial_exposure"
        self._report(given, np.isnan(deaths) & (exposure > 0), "exposure but no deaths")
        return deaths, exposure.clip(0)

    def _report(self, quantity: str, cells: NDArray[np.bool_], cause: str) -> None:
        for position in np.flatnonzero(cells)[:1]:
            warn(
                f"{self._origins(quantity, position)[0]}: {self._cell(position)} has {cause} on record; "
                f"such cells ({cells.sum()}) count as missing"
            )

    def _positions(self, part: Cells) -> NDArray[np.int64]:
        age = np.searchsorted(self.grid.ages, part.ages[:, 0])
        year = (part.years[:, 0] - self.grid.years[0]) // self.grid.year_step
        return np.asarray(age * len(self.grid.years) + year)

    def _origins(self, quantity: str, position: int) -> list[str]:
        own = [part for part in self.parts if part.quantity == quantity]
        return [f"{part.source}, row {row}" for part in own for row in part.rows[self._positions(part) == position]]

    def _cell(self, position: int) -> str:
        age, year = divmod(position, len(self.grid.years))
        return f"{self.population}, age {self.grid.ages[age]}, year {self.grid.years[year]}"


def _distinct(parts: Sequence[Cells], axis: str) -> dict[tuple[int, int], str]:
    """Each span of ages or years, in order, with the first place that has it. None may overlap."""
    spans: dict[tuple[int, int], str] = {}
    for part in parts:
        pairs = getattr(part, axis)
        _, firsts = np.unique(pairs[:, 0] * 10_000 + pairs[:, 1], return_index=True)
        for (low, high), row in zip(pairs[firsts].tolist(), part.rows[firsts].tolist(), strict=True):
            if (low, high) not in spans:
                spans[low, high] = f"{part.source}, row {row}"
    for early, late in pairwise(sorted(spans)):
        if late[0] <= early[1]:
            raise MortorchError(
                f"{spans[late]}: {axis} {_text(late)} overlap {_text(early)} of {spans[early]}; "
                "all populations need the same groups, without subtotals"
            )
    return dict(sorted(spans.items()))


def _text(span: tuple[int, int]) -> str:
    return f"{span[0]}+" if span[1] == OPEN else str(span[0]) if span[0] == span[1] else f"{span[0]}-{span[1]}"


def _age_groups(parts: Sequence[Cells]) -> tuple[tuple[int, ...], int | None]:
    spans = list(_distinct(parts, "ages"))
    firsts, last = [first for first, _ in spans], spans[-1][1]
    if all(high in (low, OPEN) for low, high in spans):
        steps = np.diff(firsts)
        if 2 * (steps > 1).sum() > len(steps) > 1:  # 0, 1, 5, 10, ... are the first ages of groups
            return tuple(firsts), None if last == OPEN else last + int(steps[-1]) - 1
        firsts = list(range(firsts[0], firsts[-1] + 1))
    else:
        firsts = sorted({*firsts, *(high + 1 for _, high in spans[:-1])})  # a gap is a missing group
    return tuple(firsts), None if last == OPEN else last


def _periods(parts: Sequence[Cells]) -> tuple[tuple[int, ...], int]:
    spans = _distinct(parts, "years")
    step = max(last - first + 1 for first, last in spans)
    whole = [first for first, last in spans if last - first + 1 == step]
    for (first, last), place in spans.items():
        if last - first + 1 != step or (first - whole[0]) % step:
            raise MortorchError(f"{place}: {_text((first, last))} does not fit periods of {step} years from {whole[0]}")
    return tuple(range(whole[0], whole[-1] + 1, step)), step
