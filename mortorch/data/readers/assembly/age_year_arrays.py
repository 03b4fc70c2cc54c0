"""The quantities of one population as [age, year] arrays, with the rows that they came from."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mortorch.data.grid import Grid
from mortorch.data.readers.labelled_values import Array, Cells
from mortorch.errors import MortorchError


class Sheets:
    """`values` holds an array for each quantity, with NaN for missing cells."""

    def __init__(self, grid: Grid, parts: Sequence[Cells]) -> None:
        self.grid, self.parts, self.population = grid, parts, parts[0].population
        self.values: dict[str, Array] = {}
        for quantity in dict.fromkeys(part.quantity for part in parts):
            of_quantity = [part for part in parts if part.quantity == quantity]
            positions = np.concatenate([self._positions(part) for part in of_quantity])
            for repeated in np.flatnonzero(np.bincount(positions) > 1)[:1]:
                first, second, *_ = self._origins(repeated, quantity)
                raise MortorchError(f"{second}: {quantity} of {self._cell(repeated)} is also given in {first}")
            sheet = np.full(grid.shape[1:], np.nan)
            sheet.ravel()[positions] = np.concatenate([part.values for part in of_quantity])
            self.values[quantity] = sheet

    def place(self, cells: NDArray[np.bool_], quantity: str | None = None) -> str:
        """File, row, population, age and year of the first marked cell."""
        position = int(np.argmax(cells))
        origins = self._origins(position, quantity) or self._origins(position, None)
        return f"{origins[0]}: {self._cell(position)}"

    def _positions(self, part: Cells) -> NDArray[np.int64]:
        age = np.searchsorted(self.grid.ages, part.ages[:, 0])
        year = (part.years[:, 0] - self.grid.years[0]) // self.grid.year_step
        return np.asarray(age * len(self.grid.years) + year)

    def _origins(self, position: int, quantity: str | None) -> list[str]:
        of_quantity = [part for part in self.parts if quantity in (None, part.quantity)]
        return [part.place(cell) for part in of_quantity for cell in np.flatnonzero(self._positions(part) == position)]

    def _cell(self, position: int) -> str:
        age, year = divmod(position, len(self.grid.years))
        return f"{self.population}, age {self.grid.ages[age]}, year {self.grid.years[year]}"
