"""Torch's global switches for how a GPU computes, each set for a block and then put back."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import torch

from mortorch.errors import MortorchError

_REFUSE_NONDETERMINISM = 2  # one of torch's debug modes
_WORKSPACE, _REPEATABLE_WORKSPACES = "CUBLAS_WORKSPACE_CONFIG", (":4096:8", ":16:8")


def is_deterministic() -> bool:
    return torch.get_deterministic_debug_mode() == _REFUSE_NONDETERMINISM


@contextmanager
def determinism(wanted: bool) -> Iterator[None]:
    """If it is `wanted`, torch takes deterministic algorithms, and refuses an operation that has none."""
    if not wanted:
        yield
        return
    with ExitStack() as undo:
        undo.callback(torch.set_deterministic_debug_mode, torch.get_deterministic_debug_mode())
        torch.set_deterministic_debug_mode(_REFUSE_NONDETERMINISM)
        _switch(undo, torch.backends.cudnn, "benchmark", False)
        _switch(undo, torch.backends.cudnn, "deterministic", True)
        if (workspace := os.environ.get(_WORKSPACE)) not in _REPEATABLE_WORKSPACES:
            os.environ[_WORKSPACE] = _REPEATABLE_WORKSPACES[0]
            if workspace is None:
                undo.callback(os.environ.pop, _WORKSPACE, None)
            else:
                undo.callback(os.environ.update, {_WORKSPACE: workspace})
        try:
            yield
        except RuntimeError as error:
            if isinstance(error, MortorchError) or "use_deterministic_algorithms" not in str(error):
                raise
            raise MortorchError(f"trainer.deterministic cannot be kept: {error}") from error


@contextmanager
def without_tf32() -> Iterator[None]:
    """True float32. By default, cuDNN rounds the factors of convolutions and recurrent layers to 10 bits."""
    products, cudnn = torch.backends.cuda.matmul, torch.backends.cudnn
    with ExitStack() as undo:
        if hasattr(cudnn, "conv"):  # torch 2.9 brought a switch for each kind of operation
            operations = [products, *(getattr(cudnn, kind) for kind in ("conv", "rnn"))]
            for operation in operations:
                undo.callback(setattr, operation, "fp32_precision", operation.fp32_precision)
            # `cudnn.flags` reads the old switch, which torch refuses while it disagrees with the new ones.
            with suppress(RuntimeError):
                _switch(undo, cudnn, "allow_tf32", False)
            for operation in operations:
                operation.fp32_precision = "ieee"
        else:
            _switch(undo, products, "allow_tf32", False)
            _switch(undo, cudnn, "allow_tf32", False)
        yield


def _switch(undo: ExitStack, owner: object, name: str, value: bool) -> None:
    if (before := getattr(owner, name)) != value:
        undo.callback(setattr, owner, name, before)
        setattr(owner, name, value)
