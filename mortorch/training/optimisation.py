"""From the trainer's settings to torch's optimisers and schedulers."""

import inspect
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer, lr_scheduler

from mortorch.errors import MortorchError, warn
from mortorch.training.options import OPTIMIZERS, Trainer
from mortorch.training.storage.foreign import live, unwrapped

# These treat every element on its own, so one of them can serve many members without mixing them.
_ELEMENTWISE = frozenset(
    OPTIMIZERS[name] for name in "adadelta adagrad adamw adamax asgd nadam radam rmsprop rprop sgd".split()
) | {torch.optim.Adam}
_DEVICES_WITH_FUSED_ADAM = ("cpu", "cuda")
_KERAS_RMSPROP_DECAY = 0.9
_FIRST_SHARE, _WARM_UP = 0.04, 0.15  # one_cycle: the share of the rate at the start; of the steps until its peak


def make_optimizer(
    trainer: Trainer, parameters: Iterable[Tensor], learning_rate: float, weight_decay: float = 0.0
) -> Optimizer:
    """`learning_rate` and `weight_decay` are the model's defaults. The latter goes with the default optimiser only."""
    parameters = list(parameters)
    kind, keywords = _kind_of(trainer)
    accepted = _parameters_of(kind)
    for key, setting in (("lr", "learning_rate"), ("weight_decay", "weight_decay")):
        if (value := getattr(trainer, setting)) is None:
            continue
        if keywords.get(key, value) != value:
            raise MortorchError(f"trainer.{setting} is {value}, but the optimiser has {key}={keywords[key]}; give one")
        if optimizer_takes(trainer, key):
            keywords[key] = value
        elif value:  # a fit has named the setting and dropped it before; a module for a user's loop has not
            warn(f"trainer.{setting} has no effect on {_name_of(kind)}, since it takes no {key}")
    defaults: dict[str, Any] = {"lr": learning_rate} if "lr" in accepted else {}
    if trainer.optimizer in (None, "adam"):
        # A fused step would undo the scaling of float16 gradients only after they are clipped.
        fused = parameters[0].device.type in _DEVICES_WITH_FUSED_ADAM and trainer.precision != "16-mixed"
        defaults |= {"weight_decay": weight_decay, "fused": fused}
    elif trainer.optimizer == "rmsprop":
        defaults["alpha"] = _KERAS_RMSPROP_DECAY
    return _made("trainer.optimizer", Optimizer, kind, parameters, defaults | keywords)


def optimizer_takes(trainer: Trainer, keyword: str) -> bool:
    """Whether the torch optimiser has such an argument. Where Newton's method is asked for in vain, Adam trains."""
    if trainer.optimizer == "newton":
        return True
    accepted = _parameters_of(_kind_of(trainer)[0])
    return keyword in accepted or any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())


def is_elementwise(trainer: Trainer) -> bool:
    return _kind_of(trainer)[0] in _ELEMENTWISE


def needs_closure(optimizer: Optimizer) -> bool:
    """Whether it evaluates the loss itself, as L-BFGS does."""
    closure = inspect.signature(optimizer.step).parameters.get("closure")
    return closure is not None and closure.default is closure.empty


@dataclass(frozen=True)
class Schedule:
    """A scheduler, which moves on after each "step" or "epoch"."""

    scheduler: lr_scheduler.LRScheduler
    interval: str

    @property
    def watches_loss(self) -> bool:
        return isinstance(self.scheduler, lr_scheduler.ReduceLROnPlateau)

    def after_step(self) -> None:
        if self.interval == "step":
            self.scheduler.step()

    def after_epoch(self, loss: Any) -> None:
        if self.interval == "epoch":
            self.scheduler.step(*[float(loss)] if self.watches_loss else [])  # type: ignore[arg-type]


def make_schedule(
    trainer: Trainer, optimizer: Optimizer, epochs: int, steps_per_epoch: int, default: str = "constant"
) -> Schedule | None:
    """A torch scheduler that lacks its length (`T_max`, `total_steps`) gets that of the training."""
    chosen = live(trainer.schedule) or default
    if chosen == "constant":
        return None
    kind, keywords = unwrapped(chosen)
    by_step = isinstance(chosen, str) or kind in (lr_scheduler.OneCycleLR, lr_scheduler.CyclicLR)
    interval = trainer.schedule_interval or ("step" if by_step else "epoch")
    length = epochs * steps_per_epoch if interval == "step" else epochs
    if isinstance(chosen, str):
        shape = {"one_cycle": _one_cycle, "cosine": _cosine}[chosen]
        return Schedule(lr_scheduler.LambdaLR(optimizer, partial(shape, length=length)), interval)
    lacking = {"T_max", "total_steps"} & set(_parameters_of(kind)) - set(keywords)
    lengths = {} if "steps_per_epoch" in keywords else dict.fromkeys(lacking, length)
    schedule = Schedule(
        _made("trainer.schedule", lr_scheduler.LRScheduler, kind, optimizer, keywords | lengths), interval
    )
    if schedule.watches_loss and interval == "step":
        raise MortorchError("ReduceLROnPlateau watches the loss of an epoch; leave trainer.schedule_interval unset")
    return schedule


def _one_cycle(step: int, length: int) -> float:
    progress = step / length
    warm_up = _FIRST_SHARE + (1 - _FIRST_SHARE) * progress / _WARM_UP
    return min(warm_up, (1 + math.cos(math.pi * max(progress - _WARM_UP, 0) / (1 - _WARM_UP))) / 2)


def _cosine(step: int, length: int) -> float:
    return (1 + math.cos(math.pi * step / length)) / 2


def _kind_of(trainer: Trainer) -> tuple[Any, dict[str, Any]]:
    chosen = live(trainer.optimizer) or "adam"
    if chosen == "newton":
        raise MortorchError("trainer.optimizer=newton is for factor models; choose a torch optimiser such as adam")
    return (OPTIMIZERS[chosen], {}) if isinstance(chosen, str) else unwrapped(chosen)


def _parameters_of(kind: Any) -> dict[str, inspect.Parameter]:
    return dict(inspect.signature(kind).parameters)


def _name_of(kind: Any) -> str:
    return str(getattr(kind, "__name__", kind))


def _made(setting: str, wanted: type, kind: Any, first: Any, keywords: dict[str, Any]) -> Any:
    try:
        made = kind(first, **keywords)
    except (TypeError, ValueError) as error:
        raise MortorchError(f"{setting}: {_name_of(kind)}: {error}") from error
    if not isinstance(made, wanted):
        raise MortorchError(f"{setting} must make a torch {wanted.__name__}, but made a {type(made).__name__}")
    return made
