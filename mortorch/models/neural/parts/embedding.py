"""Age, country, sex and year as inputs of a network."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mortorch.data import MortalityData
from mortorch.errors import MortorchError, listing
from mortorch.models.neural.parts.batch import Batch, Layout
from mortorch.models.neural.parts.device_and_precision import constants
from mortorch.models.neural.parts.layers import Generators, uniform_weights
from mortorch.models.neural.parts.scaling import scaled, scaling_of


def vocabulary(data: MortalityData, scaling: str) -> dict[str, Any]:
    """The facts that `describe_cells` needs."""
    _, age, year = data.mask.nonzero().T
    seen = data.observed_populations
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
    country, sex = (
        population.new_tensor(_codes_of(facts, kind, labels, data.populations))[population]
        for kind, labels in (("countries", data.grid.countries), ("sexes", data.grid.sexes))
    )
    return _described(facts, age + data.ages[0], country, sex, year + data.years[0])


def describe_next_year(facts: dict[str, Any], batch: Batch, layout: Layout) -> tuple[Tensor, Tensor]:
    """Like `describe_cells`, for each age of each example in the year after its window."""
    labelled = []
    for kind, labels, positions in (("countries", layout.countries, batch.country), ("sexes", layout.sexes, batch.sex)):
        if not torch.compiler.is_exporting() and (positions >= len(labels)).any():
            raise MortorchError(
                f"the batch has other {kind} than {listing(labels)}, which the network has embeddings for"
            )
        labelled.append(positions.new_tensor(_codes_of(facts, kind, labels, labels))[positions, None])
    cells = torch.broadcast_tensors(batch.ages, *labelled, batch.future_years[:, :1])
    return _described(facts, *(part.flatten() for part in cells))


def _codes_of(facts: dict[str, Any], kind: str, labels: Sequence[object], names: Sequence[object]) -> list[int]:
    """The rows of the labels in an embedding. `names` stand for them in an error."""
    if unknown := [name for name, label in zip(names, labels, strict=True) if label not in facts[kind]]:
        raise MortorchError(
            f"the network has no embedding for {listing(unknown)}: it was trained on the {kind} "
            f"{listing(facts[kind])}; train it again, or use model=anchored or model=cnn, which need none"
        )
    return [facts[kind].index(label) for label in labels]


def _described(facts: dict[str, Any], age: Tensor, country: Tensor, sex: Tensor, year: Tensor) -> tuple[Tensor, Tensor]:
    numbers = torch.stack([year, age], -1).float()
    return torch.stack([age - facts["ages"][0], country, sex], -1), scaled(numbers, facts["numbers"])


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
        fields, starts = constants(tuple(self.columns), codes).view(-1, 2).T
        places = codes.gather(-1, fields.expand(*codes.shape[:-1], -1)) + starts
        embedded = self.weight.gather(1, places.flatten(1)).view(places.shape)
        return torch.cat([embedded, numbers[..., : self.numbers]], -1)
