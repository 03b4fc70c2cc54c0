"""Which populations `auto` reads as the parts of one whole, so that they inform each other."""

from typing import NamedTuple

import torch
from torch import Tensor

from mortorch.data import MortalityData


class Whole(NamedTuple):
    """The populations of one `cause` and `sex`. Sets of them that have no cell in common differ in their `number`."""

    cause: str | None
    sex: str | None
    number: int


def wholes_of(data: MortalityData) -> list[Whole]:
    """That of each population.

    Only cells that two populations both have tell how far apart they lie. Without any, each would be taken for the
    other's continuation, so they are kept apart.
    """
    causes, alike = data.grid.cause_of, dict[tuple[str | None, str | None], list[int]]()
    for row, (name, sex) in enumerate(zip(data.populations, data.grid.sexes, strict=True)):
        alike.setdefault((causes.get(name), sex), []).append(row)
    wholes = {
        row: Whole(cause, sex, number)
        for (cause, sex), rows in alike.items()
        for row, number in zip(rows, _linked_sets(data.mask[rows].flatten(1)), strict=True)
    }
    return [wholes[row] for row in range(len(wholes))]


def _linked_sets(observed: Tensor) -> list[int]:
    """A number for each row of `observed` [row, cell]. Rows share it if a chain of common cells links them."""
    left = observed.any(1)
    numbers, number = torch.zeros_like(left).long(), 0
    while left.any():
        cells = observed[int(left.int().argmax())]
        while True:
            linked = (observed & cells).any(1)
            if (reached := observed[linked].any(0)).equal(cells):
                break
            cells = reached
        numbers, left, number = numbers + number * linked, left & ~linked, number + 1
    return numbers.tolist()
