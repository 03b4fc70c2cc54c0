"""Runs a trained ensemble on many examples, in batches on the training device."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from mortorch._utils.launch import joint_launch
from mortorch.errors import MortorchError
from mortorch.models.neural.network import Network
from mortorch.training.hardware import device_of
from mortorch.training.neural.hardware.memory import memory_share
from mortorch.training.numerics import determinism, without_tf32
from mortorch.training.options import Trainer
from mortorch.training.progress import delayed_bar

# A pass is some members on some examples. On a CPU it should stay in the cache, and on a GPU keep it busy.
_OUTPUTS_PER_PASS, _MOST_OUTPUTS_PER_PASS = 100_000, 4_000_000
_FREE_BYTES_PER_OUTPUT = 8192
_EXAMPLES_PER_PASS = 64  # with fewer, reading a member's weights takes longer than using them
_MOST_OUTPUTS_HELD = 16_000_000  # of all members on a batch


class Fit(NamedTuple):
    """The ensemble's mean and variance [example, output], and where at least two members had a say."""

    mean: Tensor
    variance: Tensor
    known: Tensor


def prediction_device(trainer: Trainer, data: Tensor) -> torch.device:
    """The GPU that holds the `data`, or else the training device. A machine that lacks that predicts on its CPU."""
    if data.device.type == "cpu":
        with suppress(MortorchError):
            return device_of(trainer, float64=True)
    return data.device


@contextmanager
def predicting(trainer: Trainer) -> Iterator[None]:
    """How networks compute after training: in true float32, and deterministically if the trainer says so."""
    with without_tf32(), determinism(trainer.deterministic):
        yield


def progress_bar(label: str, total: int, trainer: Trainer) -> "tqdm[Any]":
    """Quick work never shows it, and of the processes that train together only the first does."""
    launch = joint_launch(trainer.processes)
    return delayed_bar(label, total, trainer.progress and not (launch and launch.rank))


@torch.no_grad()
def ensemble_fit(
    network: Network,
    inputs: tuple[Tensor, ...],
    outputs: int,
    voters: Tensor | None = None,
    trainer: Trainer | None = None,
) -> Fit:
    """`voters` [member, example] says which members count for each example; by default all.

    `trainer` names the device that computes. The results are on that of the inputs.
    """
    trainer = trainer or Trainer(accelerator="cpu", progress=False)
    device, count = prediction_device(trainer, inputs[0]), len(inputs[0])
    members, examples = _pass_size(network.size, outputs, device, trainer)
    groups, parts = network.on_device(device).eval().groups(members), []
    with predicting(trainer), progress_bar("residuals", count, trainer) as bar:
        for first in range(0, count, examples):
            batch = [values[first : first + examples].to(device) for values in inputs]
            predicted = torch.cat([group.for_all_members(*batch) for group in groups])
            votes = None if voters is None else voters[:, first : first + examples, None].to(predicted)
            parts.append([values.to(inputs[0].device) for values in _moments(predicted, votes)])
            bar.update(len(batch[0]))
    return Fit(*map(torch.cat, zip(*parts, strict=True)))


@torch.no_grad()
def stated_variance(network: Network, inputs: tuple[Tensor, ...], outputs: int, trainer: Trainer) -> Tensor:
    """The variance [example, output] that the first member gives, for a network that `knows_its_noise`."""
    device = prediction_device(trainer, inputs[0])
    member, (_, examples) = network.groups(1)[0].on_device(device).eval(), _pass_size(1, outputs, device, trainer)
    batches = zip(*(values.split(examples) for values in inputs), strict=True)
    with predicting(trainer):
        parts = [member.with_variance(*(values[None].to(device) for values in batch))[1][0] for batch in batches]
    return torch.cat(parts).to(inputs[0].device)


def _pass_size(members: int, outputs: int, device: torch.device, trainer: Trainer) -> tuple[int, int]:
    """The members and the examples of one pass."""
    free = None if trainer.deterministic else memory_share(device, trainer)  # the size affects the rounding
    affordable = (free or 0) // _FREE_BYTES_PER_OUTPUT
    per_pass, per_example = min(max(affordable, _OUTPUTS_PER_PASS), _MOST_OUTPUTS_PER_PASS), members * outputs
    examples = max(1, per_pass // per_example, min(_EXAMPLES_PER_PASS, _MOST_OUTPUTS_HELD // per_example))
    return max(1, per_pass // (examples * outputs)), examples


def _moments(predicted: Tensor, votes: Tensor | None) -> Fit:
    """Overwrites `predicted` [member, example, output]."""
    count = predicted.new_full((), len(predicted)) if votes is None else votes.sum(0)

    def total(values: Tensor) -> Tensor:
        return (values if votes is None else values * votes).sum(0)

    mean = total(predicted) / count.clamp(min=1)
    variance = total(predicted.sub_(mean).square_()) / (count - 1).clamp(min=1)
    return Fit(mean, variance, (count >= (1 if votes is None else 2)).expand_as(mean))
