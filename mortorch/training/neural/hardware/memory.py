"""How many members can train side by side on a device."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mortorch._utils.launch import joint_launch
from mortorch._utils.randomness import stream
from mortorch.data.observations import Observations
from mortorch.models.neural.network import Network
from mortorch.training.hardware import device_of, devices_of, tasks_on
from mortorch.training.losses import Loss
from mortorch.training.neural.bagging.plan import Supervised
from mortorch.training.options import Trainer

_MEMORY_SHARE = 0.6
_LARGEST_INDEX = 2**31 - 1  # many GPU kernels count a tensor's numbers in 32 bits
_COPIES_IN_A_STEP = 3  # gradients take as much as the values that are kept, and so may a kernel's workspace
# Weights, their gradients in two forms, Adam's two moments, the best epoch, and the last epoch's state for resuming.
_COPIES_OF_THE_WEIGHTS = 10
_BYTES_PER_PLACE = 4  # in a member's order of the examples


def free_memory(device: torch.device) -> int | None:
    """The bytes that other programs leave on a GPU, with those that torch holds in reserve; None for other devices."""
    if device.type != "cuda":
        return None
    return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


def memory_share(device: torch.device, trainer: Trainer) -> int | None:
    """This task's part of the free bytes. Tasks that start together would otherwise each count on all of them."""
    free = free_memory(device)
    return None if free is None else free // tasks_on(device, trainer)


def device_memory(trainer: Trainer) -> int | None:
    """This task's bytes on the fullest GPU on which it trains, or starts a process; None without a GPU."""
    devices = [device_of(trainer)] if joint_launch(trainer.processes) else devices_of(trainer)
    shares = (memory_share(device, trainer) for device in devices)
    return min((share for share in shares if share is not None), default=None)


class Footprint(NamedTuple):
    """What one member's step keeps for its backward pass: all bytes, and the numbers in the largest tensor."""

    size: int
    largest: int

    @classmethod
    def of(cls, one_step: Callable[[], object]) -> "Footprint":
        kept: list[Tensor] = []

        def keep(values: Tensor) -> Tensor:
            kept.append(values.detach())
            return kept[-1]

        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(keep, lambda values: values):
            one_step()
        storages = {values.untyped_storage().data_ptr(): values.untyped_storage().nbytes() for values in kept}
        return cls(sum(storages.values()), max(values.numel() for values in kept))

    @property
    def indexable(self) -> int:
        """The most members whose tensors a 32-bit index can address."""
        return max(1, _LARGEST_INDEX // self.largest)

    def members_in(self, memory: int, reserved: int) -> int:
        fitting = int((_MEMORY_SHARE * memory - reserved) / (_COPIES_IN_A_STEP * self.size))
        return max(1, min(fitting, self.indexable))


def members_that_fit(one_step: Callable[[], object], reserved: int, memory: int) -> int:
    """How many members can train at once, judged by what one member's step keeps for its backward pass."""
    return Footprint.of(one_step).members_in(memory, reserved)


def chunk_for(
    network: Network,
    inputs: tuple[Tensor, ...],
    targets: Observations,
    loss: Loss,
    batch: int,
    memory: int,
    members: int = 0,
) -> int:
    """The members that train at once in so many bytes, beside the data and the state of all `members`."""
    probe = _probe(network)
    weight_bytes = sum(values.nbytes for values in probe.parameters())
    state = _COPIES_OF_THE_WEIGHTS * weight_bytes + _BYTES_PER_PLACE * len(inputs[0])
    reserved = sum(values.nbytes for values in (*inputs, *targets)) + members * state
    return members_that_fit(_one_step(probe, Supervised(inputs, targets), loss, batch), reserved, memory)


def indexable_members(network: Network, examples: Supervised, loss: Loss, batch: int) -> int:
    """The largest chunk that stays within 32-bit indexing, whatever the memory."""
    return Footprint.of(_one_step(_probe(network), examples, loss, batch)).indexable


def _probe(network: Network) -> Network:
    return network.unfused().spawn([stream("probe")]).eval()


def _one_step(probe: Network, examples: Supervised, loss: Loss, batch: int) -> Callable[[], Tensor]:
    rows = torch.arange(min(batch, examples.size), device=examples.inputs[0].device)
    inputs, targets = examples.take(rows[None]).to(torch.device("cpu"))
    return lambda: probe.cell_losses(list(inputs), targets, loss.for_members())
