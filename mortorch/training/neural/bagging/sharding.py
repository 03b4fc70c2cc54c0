"""Spreads an ensemble's chunks over devices and nodes. Members share no gradients."""

from collections.abc import Sequence
from typing import Any

from lightning.pytorch.strategies import DDPStrategy, Strategy
from lightning.pytorch.utilities import move_data_to_device

from mortorch._utils.launch import joint_launch
from mortorch._utils.launch import launched_rank as launched_rank
from mortorch.errors import MortorchError
from mortorch.training.hardware import devices_of
from mortorch.training.lightning import engine
from mortorch.training.lightning.processes import OneMachine, Spawner, check_can_spawn, environment_of
from mortorch.training.neural.bagging.chunk import Chunk
from mortorch.training.neural.bagging.optimisers import Updates
from mortorch.training.neural.hardware.memory import device_memory as device_memory
from mortorch.training.neural.hardware.memory import members_that_fit as members_that_fit
from mortorch.training.options import Trainer


class _Apart(DDPStrategy):
    """Lightning's process group, without its averaging of gradients."""

    def configure_ddp(self) -> None:
        pass

    def setup_distributed(self) -> None:
        with engine.quiet():
            super().setup_distributed()


class _Spawned(_Apart):
    """The same in processes that it starts itself."""

    def _configure_launcher(self) -> None:
        self._launcher = Spawner(self, start_method="spawn")


def hardware(trainer: Trainer) -> dict[str, Any]:
    """The arguments of Lightning's trainer for these settings."""
    settings: dict[str, Any] = {"precision": trainer.precision}
    if trainer.processes == 1:
        return settings
    devices = devices_of(trainer)
    numbers = [device.index for device in devices] if devices[0].type == "cuda" else len(devices)
    settings |= {"devices": numbers, "num_nodes": trainer.num_nodes}
    if launch := joint_launch(trainer.processes):
        return settings | {"strategy": _Apart(), "plugins": [environment_of(launch)]}
    if trainer.num_nodes > 1:
        raise MortorchError(
            f"trainer.num_nodes={trainer.num_nodes} needs a process per device, {trainer.processes} in all, "
            "started by torchrun or srun"
        )
    check_can_spawn()
    return settings | {"strategy": _Spawned(start_method="spawn"), "plugins": [OneMachine()]}


def share_chunks(strategy: Strategy, chunks: Sequence[Chunk], updates: Updates) -> None:
    """Gives every process all chunks as their owners have trained them. Processes own the chunks in turn."""
    processes = getattr(strategy, "world_size", 1)
    for place, chunk in enumerate(chunks if processes > 1 else ()):
        own = move_data_to_device((chunk.state_dict(), chunk.kept, updates.state_of(chunk)), "cpu")
        weights, chunk.kept, optimizer = strategy.broadcast(own, place % processes)
        chunk.load_state_dict(weights)
        updates.load(chunk, optimizer)
