"""Settles what depends on the hardware and not the result: the chunk, and the network's kernel."""

import math
from dataclasses import replace
from typing import Any

import lightning
import torch

from mortorch.errors import counted, warn
from mortorch.training.hardware import device_of
from mortorch.training.neural.bagging.saved_state import Training
from mortorch.training.neural.hardware import memory
from mortorch.training.neural.hardware.kernel_choice import PLAIN, HasKernels, KernelChoice, choose_kernel


def chunk_of(training: Training, given: int | None) -> int:
    """The `given` chunk, or else as many members as a GPU's free memory holds, or else the network's default."""
    network, examples, plan, settings = training.network, training.examples, training.plan, training.settings
    if device_of(settings).type == "cpu":
        return plan.chunk
    share = math.ceil(len(plan.members) / settings.processes)
    # The chunk affects the rounding, so a deterministic run must not take it from what happens to be free.
    if given is None and not settings.deterministic and (free := memory.device_memory(settings)) is not None:
        return min(share, memory.chunk_for(network, *examples, training.loss, plan.batch_size, free, len(plan.members)))
    wanted, most = min(plan.chunk, share), memory.indexable_members(network, examples, training.loss, plan.batch_size)
    if given and wanted > most:
        members = counted(most, "member trains at a time", "members train side by side")
        warn(f"ensemble.chunk={given} needs tensors beyond 32-bit indexing, so {members}")
    return min(wanted, most)


def kernel_of(training: Training, chunk: int, kept: str | None) -> KernelChoice:
    plan, settings = training.plan, training.settings
    return choose_kernel(
        training.network,
        training.examples,
        training.loss,
        members=min(chunk, len(plan.members)),
        batch_size=plan.batch_size,
        device=device_of(settings),
        precision=settings.precision,
        kept=kept,
        deterministic=settings.deterministic,
    )


class Agreement(lightning.Callback):
    """Processes that a launcher starts on unlike nodes each find their own chunk and kernel, but must share them.

    They take the smallest chunk, and the first process's kernel if it is right on all devices.
    """

    def __init__(self, training: Training, choice: KernelChoice) -> None:
        self.training, self.choice = training, choice

    def setup(self, trainer: lightning.Trainer, module: Any, stage: str) -> None:
        chunk, choice, network = min(_of_all(module.plan.chunk)), self.choice, self.training.network
        wanted, seconds = _of_all((choice.name, choice.seconds))[0]
        if choice.name != wanted:
            choice = kernel_of(self.training, chunk, wanted)
        if isinstance(network, HasKernels) and len(set(_of_all(choice.name))) > 1:
            choice = KernelChoice(network.with_kernel(PLAIN, device_of(self.training.settings)), PLAIN)
        if chunk != module.plan.chunk or choice is not self.choice:
            module.arrange(choice.network, replace(module.plan, chunk=chunk))
        module.kernel = kernel_record(replace(choice, seconds=seconds))


def kernel_record(choice: KernelChoice) -> dict[str, Any]:
    """The entries for the summary of a fit."""
    return {name: value for name, value in {"kernel": choice.name, "kernel_seconds": choice.seconds}.items() if value}


def _of_all(local: Any) -> list[Any]:
    """The value of each process, in the order of their ranks."""
    values = [local] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(values, local)
    return values
