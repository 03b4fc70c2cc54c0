"""Spreads an ensemble's chunks over devices and nodes. Members share no gradients."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import torch
from lightning.pytorch.strategies import DDPStrategy, Strategy
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor

from mortorch.errors import MortorchError
from mortorch.training import engine
from mortorch.training.neural.chunk import Chunk
from mortorch.training.neural.updates import Updates
from mortorch.training.options import Trainer

_MEMORY_SHARE = 0.6


class _Apart(DDPStrategy):
    """Lightning's process group, without its averaging of gradients."""

    def configure_ddp(self) -> None:
        pass

    def setup_distributed(self) -> None:
        with engine.quiet():
            super().setup_distributed()


def launched_rank() -> int | None:
    """This process's rank if torchrun or srun started several; otherwise None."""
    for size, rank in (("WORLD_SIZE", "RANK"), ("SLURM_NTASKS", "SLURM_PROCID")):
        if int(os.environ.get(size, 1)) > 1 and rank in os.environ:
            return int(os.environ[rank])
    return None


def hardware(trainer: Trainer) -> dict[str, Any]:
    """The arguments of Lightning's trainer for these settings."""
    settings: dict[str, Any] = {"precision": trainer.precision}
    if trainer.devices * trainer.num_nodes == 1:
        return settings
    settings |= {"devices": trainer.devices, "num_nodes": trainer.num_nodes}
    if launched_rank() is not None:
        return settings | {"strategy": _Apart(), "plugins": []}
    if trainer.num_nodes > 1:
        raise MortorchError("trainer.num_nodes above 1 needs a process per device, started by torchrun or srun")
    return settings | {"strategy": _Apart(start_method="spawn")}


def share_chunks(strategy: Strategy, chunks: Sequence[Chunk], updates: Updates) -> None:
    """Gives every process all chunks as their owners have trained them. Processes own the chunks in turn."""
    processes = getattr(strategy, "world_size", 1)
    for place, chunk in enumerate(chunks if processes > 1 else ()):
        own = move_data_to_device((chunk.state_dict(), chunk.kept, updates.state_of(chunk)), "cpu")
        weights, chunk.kept, optimizer = strategy.broadcast(own, place % processes)
        chunk.load_state_dict(weights)
        updates.load(chunk, optimizer)


def device_memory(trainer: Trainer) -> int | None:
    """The bytes of a GPU that training will use; None for any other device."""
    on_gpu = torch.cuda.is_available() and trainer.accelerator in ("auto", "gpu", "cuda")
    return torch.cuda.get_device_properties(0).total_memory if on_gpu else None


def members_that_fit(one_step: Callable[[], object], reserved: int, memory: int) -> int:
    """How many members can train at once, judged by what one member's step keeps for its backward pass."""
    kept: dict[int, int] = {}

    def keep(values: Tensor) -> Tensor:
        kept[values.untyped_storage().data_ptr()] = values.untyped_storage().nbytes()
        return values

    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(keep, lambda values: values):
        one_step()
    # Gradients take as much again, and so may a kernel's workspace.
    return max(1, int((_MEMORY_SHARE * memory - reserved) / (3 * sum(kept.values()))))
