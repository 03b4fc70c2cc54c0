"""Finds a user's module in which one example of a batch informs another."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from mortorch._utils.randomness import stream
from mortorch.errors import warn
from mortorch.models.neural.wrappers.member_stack import seeded

_ROUNDING = 1e-5
_DISTURBANCE = 0.1

Central = Callable[[nn.Module, list[Tensor]], Tensor]
"""Calls a module on some inputs [example, ...], and gives its central prediction [example, ...]."""


def warn_of_mixing(module: nn.Module, inputs: Sequence[Tensor], central: Central) -> None:
    """Warns if an example's prediction moves with the other examples. It spoils the weights of `module`."""
    with torch.no_grad(), seeded(stream("mixing"), torch.device("cpu")):
        for values in module.parameters():  # a layer that starts at 0 would hide what comes before it
            if values.requires_grad:
                values.add_(_DISTURBANCE * torch.randn_like(values))
        mixes = any(_mixes(module.train(training), inputs, central) for training in (False, True))
    if mixes:
        warn(
            f"{type(module).__name__} mixes the examples of a batch, so in training it can read its own targets in "
            "the windows of later examples, and its losses will look too good; to let populations inform each "
            "other, use models.Panel and mix only along its population axis"
        )


def _mixes(module: nn.Module, inputs: Sequence[Tensor], central: Central) -> bool:
    """The first example stays as it is, between disturbed copies of all. Both calls draw the same dropout."""
    kept = len(inputs[0])
    plain = [torch.cat([values, values]).cpu() for values in inputs]
    disturbed = [values.clone() for values in plain]
    for values, original in zip(disturbed, plain, strict=True):
        if values.is_floating_point():
            values.mul_(1 + _DISTURBANCE * torch.rand_like(values))[kept] = original[kept]
    predictions = []
    with suppress(Exception), _WithoutBatchNorm():  # a fault of the module shows in training, with its own message
        for given in (plain, disturbed):
            with seeded(stream("mixing"), torch.device("cpu")):
                predictions.append(central(module, given)[kept])
        return bool((predictions[0] - predictions[1]).abs().max() > _ROUNDING)
    return False


class _WithoutBatchNorm(TorchFunctionMode):
    """Batch normalisation shares only a mean and a variance between examples, which is harmless."""

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), named: Any = None) -> Any:
        if function is functional.batch_norm:
            return arguments[0]
        return function(*arguments, **(named or {}))
