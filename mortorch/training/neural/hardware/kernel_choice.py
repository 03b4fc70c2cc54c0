"""Chooses among the ways in which a network can compute the same thing, by a trial on the user's device."""

from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import torch

from mortorch.errors import listing, warn
from mortorch.models.neural.network import Network
from mortorch.training.losses import Loss
from mortorch.training.neural.bagging.plan import Supervised
from mortorch.training.neural.hardware.kernel_trial import Trial

AUTO, PLAIN = "auto", "plain"


@runtime_checkable
class HasKernels(Protocol):
    """A network with several kernels. `kernel` is the user's setting: "auto" or the name of one."""

    kernel: str

    def kernels_for(self, device: torch.device) -> tuple[str, ...]:
        """The candidates. One is "plain", which is trusted. The CPU takes the first unless one is pinned."""

    def with_kernel(self, name: str, device: torch.device) -> Network:
        """A twin that runs this kernel on devices of this type, as do the networks that it spawns."""


@dataclass(frozen=True)
class KernelChoice:
    """`name` is None for a network without alternatives. `seconds` is a step's time for each candidate timed."""

    network: Network
    name: str | None = None
    seconds: dict[str, float] = field(default_factory=dict)


def choose_kernel(
    network: Network,
    examples: Supervised,
    loss: Loss,
    *,
    members: int,
    batch_size: int,
    device: torch.device,
    precision: str,
    kept: str | None = None,
    deterministic: bool = False,
) -> KernelChoice:
    """The kernel for steps of so many `members` at once. `kept` is the choice of a run that is being resumed.

    A pinned or kept kernel is checked but not timed. Nothing is tried on the CPU, where one seed must give one result.
    A `deterministic` run times nothing, and takes the plain kernel where it would have had to.
    """
    if not isinstance(network, HasKernels):
        return KernelChoice(network)
    candidates = network.kernels_for(device)
    wanted = kept if network.kernel == AUTO else network.kernel
    if wanted is not None and wanted not in candidates:
        warn(f"the kernel {wanted} does not run on the device {device}, so one of {listing(candidates)} is used")
        wanted = None
    if deterministic and device.type != "cpu":
        wanted = wanted or PLAIN
    if device.type == "cpu" or wanted == PLAIN:
        name = wanted or candidates[0]
        return KernelChoice(network.with_kernel(name, device), name)
    twins = {name: network.with_kernel(name, device) for name in candidates}
    trial = Trial(twins[PLAIN], examples, loss, members, batch_size, device, precision)
    seconds: dict[str, float] = {}
    for name in [wanted] if wanted else candidates:
        try:
            if name != PLAIN:
                trial.check(twins[name])
            if wanted:
                return KernelChoice(twins[name], name)
            seconds[name] = trial.seconds_per_step(twins[name])
        except Exception as error:  # a compiler or a driver can fail in any way
            cause = f"{type(error).__name__}: {error}".strip()
            warn(f"the kernel {name} failed its trial on the device {device}, so another is used ({cause})")
    name = min(seconds, key=seconds.__getitem__, default=PLAIN)
    return KernelChoice(twins[name], name, seconds)
