"""Tries a user's module on a few examples, so that a fault shows before training, and in plain words."""

from collections.abc import Mapping
from typing import NoReturn

import torch
from torch import Tensor, nn

from mortorch._utils.randomness import stream
from mortorch.errors import MortorchError
from mortorch.models.neural.parts.batch import Batch
from mortorch.models.neural.wrappers.heads import Head, head_of, median_of
from mortorch.models.neural.wrappers.member_stack import seeded

_TRIAL_EXAMPLES = 3


def trial(module: nn.Module, batch: Batch, refusals: Mapping[str, str] | None = None) -> Tensor | Head:
    """The checked output for the first examples. Reading a field that `refusals` names raises its message."""
    name, guards = type(module).__name__, {field: _refusing(text) for field, text in (refusals or {}).items()}
    few = type("Batch", (type(batch),), guards)(*(values[:_TRIAL_EXAMPLES] for values in batch))
    *examples, ages, _ = few.log_rates.shape
    try:
        with torch.no_grad(), seeded(stream("trial"), few.mask.device):
            output = module.to(few.mask.device).eval()(few)
    except MortorchError:
        raise
    except Exception as error:
        raise MortorchError(
            f"{name}.forward(batch) fails on a mortorch.{type(batch).__name__} with log_rates of shape "
            f"{list(few.log_rates.shape)}: {type(error).__name__}: {error}"
        ) from error
    try:
        head = head_of(output, ages, few.future_years.shape[-1], examples)
        if not median_of(head).isfinite().all():
            raise MortorchError(
                "its output is not finite; look for a division by 0, the logarithm of a count of 0, "
                "or a dispersion that is not positive"
            )
    except MortorchError as error:
        raise MortorchError(f"{name}: {error}") from None
    return head


def _refusing(message: str) -> property:
    def refuse(_: Batch) -> NoReturn:
        raise MortorchError(message)

    return property(refuse)


def check_registered(first: nn.Module, second: nn.Module) -> None:
    """Two instances from different seeds may differ only in parameters and buffers, since a member keeps no more."""
    for (path, one), other in zip(first.named_modules(), second.modules(), strict=True):
        for name, values in vars(one).items():
            if isinstance(values, Tensor) and values.grad_fn is None and not _same(values, getattr(other, name)):
                raise MortorchError(
                    f"{type(first).__name__} draws the tensor {'.'.join(filter(None, (path, name)))} at random, "
                    "but it would not be kept; make it an nn.Parameter, or use register_buffer"
                )


def _same(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and torch.allclose(first, second, rtol=0, atol=0, equal_nan=True)
