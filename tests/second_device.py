"""A second device without a GPU: tensors on `meta` whose values lie in hidden CPU storage.

Like a GPU, it refuses operations that mix devices, and it notes every copy between host and device and
every synchronisation. Its tensors have values only while a `SecondDevice` is active.
"""

import sys
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from lightning.pytorch.accelerators import AcceleratorRegistry, CPUAccelerator
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import mortorch
from mortorch.training.neural.bagging.ensemble_module import Bagging

DEVICE, CPU = torch.device("meta"), torch.device("cpu")
_PACKAGE = str(Path(mortorch.__file__).parent)
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
aten = torch.ops.aten
_COPIES = (aten._to_copy.default, aten.copy_.default)
_INDEXING = (aten.index.Tensor, aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default)


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        assert device == DEVICE


class SecondDevice(TorchDispatchMode):
    """`copies` and `synchronisations` list the operations, each with the line of the package that caused it."""

    def __init__(self):
        super().__init__()
        self.operations, self.copies, self.synchronisations = 0, [], []

    def __enter__(self):
        self._exits = ExitStack()
        AcceleratorRegistry.register(DEVICE.type, _Accelerator, override=True)
        self._exits.callback(AcceleratorRegistry.remove, DEVICE.type)
        self._exits.enter_context(_PythonValues())
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self._exits.close()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        given = list(_leaves((*args, *kwargs.values())))
        tensors = [argument for argument in given if isinstance(argument, Tensor)]
        reads_device = any(tensor.is_meta for tensor in tensors)
        if not reads_device and not any(
            isinstance(argument, torch.device) and argument == DEVICE for argument in given
        ):
            return func(*args, **kwargs)
        is_composite, is_view, waits = _nature(func)
        if is_composite:  # inference mode hands these over whole
            TorchDispatchMode.__enter__(self)
            try:
                return func._op_dk(_COMPOSITE, *args, **kwargs)
            finally:
                TorchDispatchMode.__exit__(self, None, None, None)
        if is_view:
            return func(*args, **kwargs)
        self.operations += 1
        stays = (kwargs.get("device") or DEVICE) == DEVICE
        if func in _COPIES:
            source, stays = (args[1], args[0].is_meta) if func is aten.copy_.default else (args[0], stays)
            if source.is_meta != stays:
                self.copies.append(_place(func))
            waits = source.is_meta and not stays
        elif func in _INDEXING:
            waits = self._check_indexing(func, *args[:3])
        elif any(not tensor.is_meta and tensor.dim() for tensor in tensors) or (
            func._schema.is_mutable and isinstance(args[0], Tensor) and not args[0].is_meta
        ):
            raise RuntimeError(f"{_place(func)} mixes tensors on the CPU and on the device")
        if any(isinstance(argument, torch.Generator) for argument in given):
            raise RuntimeError(f"{_place(func)} draws on the device from a generator of the CPU")
        if waits:
            self.synchronisations.append(_place(func))
        return _computed(func, args, kwargs, stays)

    def _check_indexing(self, func, values, indices, new=None):
        """As on a GPU, indices may come from the host. Returns whether a mask makes the host wait."""
        indices = [index for index in indices if index is not None]
        if not values.is_meta or (new is not None and new.dim() and not new.is_meta):
            raise RuntimeError(f"{_place(func)} mixes tensors on the CPU and on the device")
        self.copies += [_place(func) for index in indices if not index.is_meta]
        return any(index.is_meta and index.dtype == torch.bool for index in indices)


class Step(NamedTuple):
    operations: int
    copies: list[str]
    synchronisations: list[str]


@contextmanager
def watch_optimiser_steps(device):
    """Yields a list that grows by what each optimiser step of a network does: forward, backward and update."""
    steps, descend = [], Bagging._descend

    def watched(module):
        operations, copies, waits = device.operations, len(device.copies), len(device.synchronisations)
        losses = descend(module)
        steps.append(Step(device.operations - operations, device.copies[copies:], device.synchronisations[waits:]))
        return losses

    with patch.object(Bagging, "_descend", watched):
        yield steps


@cache
def _nature(func):
    """Whether torch builds it from other operations, whether it touches no values, and whether the host waits."""
    waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(func.tags)
    return (
        torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), _COMPOSITE),
        func.is_view or torch.Tag.inplace_view in func.tags,
        bool(waits) or func is aten._linalg_check_errors.default,
    )


def _computed(func, args, kwargs, stays):
    """Runs the operation on the hidden values. With `stays`, its results are on the device."""
    originals = {}

    def to_host(value):
        if isinstance(value, Tensor) and value.is_meta:
            hidden = _hidden(value)
            originals[id(hidden)] = value, hidden
            return hidden
        return CPU if isinstance(value, torch.device) else value

    def to_device(value):
        if not isinstance(value, Tensor):
            return value
        if id(value) in originals:
            original = originals[id(value)][0]
            return original if original.shape == value.shape else _point_at(original, value)
        return _point_at(torch.empty(0, dtype=value.dtype, device=DEVICE), value) if stays else value

    result = func(*_mapped(to_host, args), **{name: _mapped(to_host, argument) for name, argument in kwargs.items()})
    return _mapped(to_device, result)


def _hidden(tensor):
    storage = tensor.untyped_storage()
    if not hasattr(storage, "hidden"):
        if tensor.numel():
            raise RuntimeError(f"{_place('an operation')} reads a tensor that was made without values")
        storage.hidden = torch.UntypedStorage(0)
    if storage.hidden.nbytes() < storage.nbytes():
        storage.hidden.resize_(storage.nbytes())
    hidden = torch.empty(0, dtype=tensor.dtype, device=CPU)
    return hidden.set_(storage.hidden, tensor.storage_offset(), tensor.shape, tensor.stride())


def _point_at(tensor, hidden):
    storage = torch.UntypedStorage(hidden.untyped_storage().nbytes(), device=DEVICE)
    storage.hidden = hidden.untyped_storage()
    return tensor.set_(storage, hidden.storage_offset(), hidden.shape, hidden.stride())


def _leaves(values):
    for value in values:
        if isinstance(value, list | tuple):
            yield from value
        else:
            yield value


def _mapped(function, value):
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_mapped(function, entry) for entry in value)
    return function(value)


def _place(operation):
    frame = sys._getframe()
    while frame and not frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
    return f"{operation} at {frame.f_code.co_filename}:{frame.f_lineno}" if frame else str(operation)


class _PythonValues(TorchFunctionMode):
    """Torch drops lists and numbers on their way to `meta`, before any dispatch. This sends them by the CPU."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is Tensor.new_tensor and args[0].is_meta:
            func, args, kwargs = torch.tensor, args[1:], {"dtype": args[0].dtype, "device": DEVICE} | kwargs
        if func in (torch.tensor, torch.as_tensor) and str(kwargs.get("device")) == DEVICE.type:
            if not isinstance(args[0], Tensor):
                return func(*args, **kwargs | {"device": CPU}).to(DEVICE)
        elif func in (Tensor.__getitem__, Tensor.__setitem__) and args[0].is_meta:
            values, index, *new = args
            index = tuple(map(_as_index, index)) if isinstance(index, tuple) else _as_index(index)
            args = values, index, *(entry if isinstance(entry, Tensor) else values.new_full((), entry) for entry in new)
        return func(*args, **kwargs)


def _as_index(index):
    if not isinstance(index, list | tuple | range | np.ndarray):
        return index
    return torch.as_tensor(index, device=CPU, dtype=None if len(index) else torch.long)
