"""Puts a network's tensors on the device and in the precision that a computation needs."""

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Module = TypeVar("Module", bound=nn.Module)


def constants(values: tuple[Any, ...], like: Tensor) -> Tensor:
    """`like.new_tensor(values)`, but copied from the host only once. The result is shared, so never change it."""
    if torch.compiler.is_exporting():  # its tensors hold no values, and must not stay in the cache
        return like.new_tensor(values)
    return _constants(values, like.dtype, like.device)


@lru_cache(maxsize=256)
def _constants(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # a later call may need gradients
        return torch.tensor(values, dtype=dtype, device=device)


def with_tensors(module: Module, change: Callable[[Tensor], Tensor]) -> Module:
    """A twin whose parameters and buffers have gone through `change`. Gradients reach the original's."""
    twin = copy.copy(module)
    for kind in ("_parameters", "_buffers"):
        vars(twin)[kind] = {
            name: tensor if tensor is None else change(tensor) for name, tensor in vars(module)[kind].items()
        }
    twin._modules = {
        name: child if child is None else with_tensors(child, change) for name, child in module._modules.items()
    }
    return twin


def in_mixed_precision(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Suspends mixed precision. In bfloat16, a log rate near -6 moves in steps of 0.03, more than a year's change."""
    return torch.autocast(device.type, enabled=False) if in_mixed_precision(device) else nullcontext()
