"""Optimisers, schedulers and losses from outside the package, in a form that a checkpoint can hold."""

import hashlib
import inspect
import sys
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from mortorch._utils.storable import Storable
from mortorch.errors import MortorchError

_REBUILT_CLASSES = (torch.optim.Optimizer, torch.optim.lr_scheduler.LRScheduler, nn.modules.loss._Loss)
_DEPRECATED_BY_TORCH = ("size_average", "reduce")
_MOST_NESTING = 4


@dataclass(frozen=True)
class Foreign(Storable):
    """`value` is the user's object. A checkpoint keeps its name and, if they are plain values, its keywords.

    From those, a torch optimiser, scheduler or loss is rebuilt on demand. Anything else, such as a
    lambda, is known after loading only by `name` and `digest`: the model forecasts, but cannot train on.
    """

    name: str
    keywords: dict[str, Any] | None
    instance: bool
    digest: str

    @classmethod
    def of(cls, value: Any) -> "Foreign":
        if isinstance(value, Foreign):
            return value
        source, keywords = unwrapped(value)
        instance = not (inspect.isclass(source) or inspect.isroutine(source))
        if instance:
            # An argument that the object does not keep under its own name is not plain, so it is not rebuilt.
            keywords = {key: getattr(source, key, source) for key in _keywords_of(type(source))}
            source = type(source)
        name = f"{source.__module__}.{source.__qualname__}"
        rebuilt = _is_plain(list(keywords.values())) and _found(name) is source
        digest = "" if rebuilt else hashlib.sha256(_contents(value).encode()).hexdigest()[:16]
        foreign = cls(name, keywords if rebuilt else None, instance, digest)
        vars(foreign)["value"] = value
        return foreign

    @cached_property
    def value(self) -> Any:
        source = _found(self.name)
        if source is None or self.keywords is None:
            raise MortorchError(
                f"the model was trained with {self.name}, which a checkpoint cannot hold; "
                "it can forecast, but to train further, fit it again and pass that object"
            )
        return source(**self.keywords) if self.instance else partial(source, **self.keywords)


def live(setting: Any) -> Any:
    """The user's object behind a setting."""
    return setting.value if isinstance(setting, Foreign) else setting


def storable(setting: Any) -> Any:
    """A setting that is a name or a callable, for a checkpoint."""
    return Foreign.of(setting) if callable(setting) else setting


def unwrapped(value: Any) -> tuple[Any, dict[str, Any]]:
    """The callable behind a partial, and the keywords that the partial gives it."""
    return (value.func, dict(value.keywords)) if isinstance(value, partial) and not value.args else (value, {})


def _keywords_of(kind: type) -> list[str]:
    return [name for name in inspect.signature(kind).parameters if name not in _DEPRECATED_BY_TORCH]


def _found(name: str) -> Any:
    """Looks only among loaded modules and harmless kinds, since the name may come from a stranger's file."""
    module, _, attribute = name.rpartition(".")
    source = getattr(sys.modules.get(module), attribute, None)
    if inspect.isclass(source):
        return source if issubclass(source, _REBUILT_CLASSES) else None
    return source if module == "torch.nn.functional" and attribute.endswith("_loss") else None


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, bool | int | float | str)


def _contents(value: Any, depth: int = 0) -> str:
    """Text that changes with an object's code and settings, but not with its place in memory."""
    if _is_plain(value):
        return repr(value)
    if isinstance(value, Tensor):
        return repr(value.tolist())
    parts: list[Any] = []
    if isinstance(value, partial):
        parts = [value.func, value.args, value.keywords]
    elif inspect.isfunction(value):
        parts = [value.__code__, value.__defaults__, *(cell.cell_contents for cell in value.__closure__ or ())]
    elif inspect.iscode(value):
        parts = [value.co_code.hex(), value.co_names, *value.co_consts]
    elif isinstance(value, list | tuple | dict):
        parts = [*value, *value.values()] if isinstance(value, dict) else list(value)
    elif callable(value) and not inspect.isclass(value):
        parts = [getattr(type(value), "forward", None), *getattr(value, "__dict__", {}).values()]
    inner = [_contents(part, depth + 1) for part in parts] if depth < _MOST_NESTING else []
    return f"{getattr(value, '__qualname__', type(value).__qualname__)}({','.join(inner)})"
