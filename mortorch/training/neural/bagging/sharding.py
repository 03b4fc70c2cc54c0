"""Spreads an ensemble's chunks over devices and nodes. Members share no gradients."""

from collections.abc import Sequence
from typing import Any

from lightning.pytorch.strategies import Strategy
from lightning.pytorch.utilities import move_data_to_device

from mortorch._utils.launch import joint_launch
from mortorch.errors import MortorchError
from mortorch.training.hardware import devices_of
from mortorch.training.lightning.processes import (
    OneMachine,
    ProcessGroup,
    SpawnedGroup,
    check_can_spawn,
    environment_of,
)
from mortorch.training.neural.bagging.chunk import Chunk
from mortorch.training.neural.bagging.optimisers import Updates
from mortorch.training.options import Trainer


def hardware(trainer: Trainer) -> dict[str, Any]:
    """The arguments of Lightning's trainer for these settings."""
    settings: dict[str, Any] = {"precision": trainer.precision}
    if trainer.processes == 1:
        return settings
    devices = devices_of(trainer)
    numbers = [device.index for device in devices] if devices[0].type == "cuda" else len(devices)
    settings |= {"devices": numbers, "num_nodes": trainer.num_nodes}
    if launch := joint_launch(trainer.processes):
        return settings | {"strategy": ProcessGroup(), "plugins": [environment_of(launch)]}
    if trainer.num_nodes > 1:
        raise MortorchError(
            f"trainer.num_nodes={trainer.num_nodes} needs a process per device, {trainer.processes} in all, "
            "started by torchrun or srun"
        )
    check_can_spawn()
    return settings | {"strategy": SpawnedGroup(start_method="spawn"), "plugins": [OneMachine()]}


def share_chunks(strategy: Strategy, chunks: Sequence[Chunk], updates: Updates) -> None:
    """Gives every process all chunks as their owners have trained them. Processes own the chunks in turn."""
    processes = getattr(strategy, "world_size", 1)
    for place, chunk in enumerate(chunks if processes > 1 else ()):
        state = move_data_to_device((chunk.state_dict(), chunk.kept, updates.state_of(chunk)), "cpu")
        weights, chunk.kept, optimizer = strategy.broadcast(state, place % processes)
        chunk.load_state_dict(weights)
        updates.load(chunk, optimizer)
