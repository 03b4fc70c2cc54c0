"""How an ensemble is trained: the settled settings, and the examples that each member sees.

Everything random about a member (weights, bootstrap sample, batch order, dropout) is a function of
the seed, the member's number and the epoch. So grouping, sharding and resuming change nothing.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mortorch._utils.randomness import stream
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError
from mortorch.models.neural.network import Network
from mortorch.models.neural.parts.lazy_batch import rows_of
from mortorch.training.hardware import device_of
from mortorch.training.options import Options, Trainer
from mortorch.training.storage.foreign import Foreign, storable


@dataclass(frozen=True)
class Plan:
    """The options with every default settled."""

    members: range
    chunk: int
    bootstrap: bool
    optimizer: str | Foreign
    epochs: int
    batch_size: int
    learning_rate: float
    schedule: str | Foreign
    weight_decay: float
    patience: int | None
    seed: int

    @classmethod
    def of(cls, network: Network, options: Options) -> "Plan":
        recipe, trainer, ensemble = network.recipe, options.trainer, options.ensemble
        if trainer.optimizer == "newton":
            raise MortorchError("a network's trainer.optimizer must be a torch optimiser such as adam, not 'newton'")
        size, processes = ensemble.size or recipe.members, trainer.processes
        chunk = ensemble.chunk or recipe.chunk
        return cls(
            range(ensemble.first_member, ensemble.first_member + size),
            chunk if processes == 1 else min(chunk, math.ceil(size / processes)),
            recipe.bootstrap if ensemble.bootstrap is None else ensemble.bootstrap,
            storable(trainer.optimizer) or "adam",
            trainer.max_epochs or recipe.max_epochs,
            trainer.batch_size or recipe.batch_size,
            trainer.learning_rate or recipe.learning_rate,
            storable(trainer.schedule) or recipe.schedule,
            recipe.weight_decay if trainer.weight_decay is None else trainer.weight_decay,
            trainer.early_stopping or None,
            options.seed,
        )

    def order(self, member: int, epoch: int, examples: int) -> Tensor:
        """The examples that a member sees in an epoch, in turn."""
        order = torch.randperm(examples, generator=stream(self.seed, "order", member, epoch), device="cpu")
        return bootstrap_sample(self.seed, member, examples)[order] if self.bootstrap else order


def alone(trainer: Trainer, **settings: Any) -> Trainer:
    """A trainer for this process's device alone. Of the given one it keeps only the precision and determinism."""
    index = device_of(trainer).index
    devices = 1 if index is None else [index]
    kept: dict[str, Any] = {"precision": trainer.precision, "deterministic": trainer.deterministic}
    return Trainer(accelerator=trainer.accelerator, devices=devices, **kept, **settings)


def bootstrap_sample(seed: int, member: int, examples: int) -> Tensor:
    return torch.randint(examples, (examples,), generator=stream(seed, "sample", member), device="cpu")


class Supervised(NamedTuple):
    """A network's inputs [example, ...] with their targets [example, output]."""

    inputs: tuple[Tensor, ...]
    targets: Observations

    @property
    def size(self) -> int:
        return len(self.inputs[0])

    def to(self, device: torch.device) -> "Supervised":
        return Supervised(
            tuple(part.to(device) for part in self.inputs), self.targets.map(lambda part: part.to(device))
        )

    def take(self, rows: Tensor) -> "Supervised":
        """The examples in `rows`, whose shape takes the place of the example axis."""
        return Supervised(tuple(rows_of(values, rows) for values in self.inputs), self.targets_in(rows))

    def targets_in(self, rows: Tensor) -> Observations:
        return self.targets.map(lambda values: rows_of(values, rows) if values.dim() else values)
