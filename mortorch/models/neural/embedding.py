"""Age, country, sex and year as inputs of a network."""

from typing import Any

import torch
from torch import Tensor, nn

from mortorch.data import MortalityData
from mortorch.errors import MortorchError, listing
from mortorch.models.neural.layers import Generators, uniform_weights
from mortorch.models.neural.network import scaled, scaling_of


def vocabulary(data: MortalityData, scaling: str) -> dict[str, Any]:
    """The facts that `describe_cells` needs."""
    _, age, year = data.mask.nonzero().T
    seen = [name for name, cells in zip(data.populations, data.mask, strict=True) if cells.any()]
    grid = data.grid.locate(populations=seen)[0]
    return {
        "ages": data.ages,
        "countries": tuple(dict.fromkeys(grid.countries)),
        "sexes": tuple(dict.fromkeys(grid.sexes)),
        "numbers": scaling_of(torch.stack([year + data.years[0], age + data.ages[0]], -1).float(), scaling),
    }


def describe_cells(
    facts: dict[str, Any], data: MortalityData, population: Tensor, age: Tensor, year: Tensor
) -> tuple[Tensor, Tensor]:
    """Codes [cell, (age, country, sex)] and scaled numbers [cell, (year, age)] of grid positions."""
    grid, codes = data.grid, []
    for kind, labels in (("countries", grid.countries), ("sexes", grid.sexes)):
        if unknown := [name for name, label in zip(grid.populations, labels, strict=True) if label not in facts[kind]]:
            raise MortorchError(
                f"the network has no embedding for {listing(unknown)}: it was trained on the {kind} "
                f"{listing(facts[kind])}; train it again, or use model=anchored or model=cnn, which need none"
            )
        codes.append(population.new_tensor([facts[kind].index(label) for label in labels])[population])
    numbers = torch.stack([year + data.years[0], age + data.ages[0]], -1).float()
    return torch.stack([age, *codes], -1), scaled(numbers, facts["numbers"])


class Embeddings(nn.Module):
    """Embeds age, country and sex in one look-up and appends the year; with size 0, age is a number."""

    def __init__(self, generators: Generators, facts: dict[str, Any], sizes: tuple[int, int, int]) -> None:
        super().__init__()
        self.columns: list[tuple[int, int]] = []  # the field of each output, and where its table begins
        length = 0
        for field, (kind, size) in enumerate(zip(("ages", "countries", "sexes"), sizes, strict=True)):
            for _ in range(size):
                self.columns.append((field, length))
                length += len(facts[kind])
        self.weight = uniform_weights(generators, (length,), 0.05)
        self.numbers = 1 if sizes[0] else 2
        self.width = len(self.columns) + self.numbers

    def forward(self, codes: Tensor, numbers: Tensor) -> Tensor:
        fields, starts = codes.new_tensor(self.columns).view(-1, 2).T
        places = codes.gather(-1, fields.expand(*codes.shape[:-1], -1)) + starts
        embedded = self.weight.gather(1, places.flatten(1)).view(places.shape)
        return torch.cat([embedded, numbers[..., : self.numbers]], -1)
