"""Optimisers and schedulers for stacked members, which must not learn from each other."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from mortorch.training.neural.bagging.chunk import Chunk
from mortorch.training.neural.bagging.plan import Plan
from mortorch.training.optimisation import Schedule, is_elementwise, make_optimizer, make_schedule, needs_closure
from mortorch.training.options import Trainer
from mortorch.training.storage.foreign import live, unwrapped

_VECTOR = 64  # numbers; no processor's vectors are longer

Reevaluate = Callable[[Chunk], Tensor]
"""Computes a chunk's losses and gradients again, on the present batch."""


class Updates:
    """`optimizer` is the one that Lightning and its callbacks see. A step of it moves every member."""

    optimizer: Optimizer
    schedules: list[Schedule | None]

    def connect(self, chunk: Chunk) -> None:
        """Makes the chunk's gradients those of the optimiser, in shared memory."""
        raise NotImplementedError

    def state_of(self, chunk: Chunk) -> dict[str, Any]:
        raise NotImplementedError

    def load(self, chunk: Chunk, state: dict[str, Any]) -> None:
        raise NotImplementedError

    def for_lightning(self) -> Any:
        return self.optimizer

    def after_step(self) -> None:
        for schedule in filter(None, self.schedules):
            schedule.after_step()

    def after_epoch(self, losses: Tensor) -> None:
        """`losses` are those of the members. Only a schedule of a single member reads its own."""
        for schedule, loss in zip(self.schedules, losses.tolist(), strict=False):
            if schedule:
                schedule.after_epoch(loss)


def updates_for(chunks: Sequence[Chunk], trainer: Trainer, plan: Plan, batches: int, again: Reevaluate) -> Updates:
    default = plan.schedule if isinstance(plan.schedule, str) else "constant"
    optimizer = partial(make_optimizer, trainer, learning_rate=plan.learning_rate, weight_decay=plan.weight_decay)
    schedule = partial(make_schedule, trainer, epochs=plan.epochs, steps_per_epoch=batches, default=default)
    if is_elementwise(trainer) and _follows_the_clock(trainer):
        return _Shared(chunks, optimizer, schedule)
    return _Separate(chunks, optimizer, schedule, again)


def _follows_the_clock(trainer: Trainer) -> bool:
    """Whether the schedule is known to depend on the step alone, and so is the same for all members."""
    chosen = live(trainer.schedule)
    if chosen is None or isinstance(chosen, str):
        return True
    kind = unwrapped(chosen)[0]
    return isinstance(kind, type) and not issubclass(kind, torch.optim.lr_scheduler.ReduceLROnPlateau)


class _Shared(Updates):
    """One optimiser that treats each element on its own, with one flat tensor per chunk.

    That tensor is padded to whole vectors. Adam rounds a ragged tail differently, which would make a
    member's result depend on its place in the chunk.
    """

    def __init__(
        self, chunks: Sequence[Chunk], optimizer: Callable[..., Optimizer], schedule: Callable[..., Schedule | None]
    ) -> None:
        self.flat: dict[Chunk, nn.Parameter] = {}
        self.connected: dict[Chunk, list[Tensor]] = {}
        for chunk in chunks:
            flat = self.flat[chunk] = nn.Parameter(_joined([values.detach() for values in chunk.trained]))
            for values, view in zip(chunk.trained, _views(flat.detach(), chunk.trained), strict=True):
                values.data = view
        self.optimizer = optimizer(self.flat.values())
        self.schedules = [schedule(self.optimizer)]

    def for_lightning(self) -> Any:
        if (schedule := self.schedules[0]) is None:
            return self.optimizer
        config = {"scheduler": schedule.scheduler, "interval": schedule.interval}
        return {"optimizer": self.optimizer, "lr_scheduler": config}

    def connect(self, chunk: Chunk) -> None:
        pairs = zip(chunk.trained, self.connected.get(chunk, ()), strict=False)
        if self.flat[chunk].grad is not None and all(values.grad is view for values, view in pairs):
            return
        gradient = _joined([torch.zeros_like(part) if part.grad is None else part.grad for part in chunk.trained])
        self.flat[chunk].grad, self.connected[chunk] = gradient, _views(gradient, chunk.trained)
        for values, view in zip(chunk.trained, self.connected[chunk], strict=True):
            values.grad = view

    def state_of(self, chunk: Chunk) -> dict[str, Any]:
        (group,) = self.optimizer.param_groups
        settings = {key: value for key, value in group.items() if key != "params"}
        return {"state": {0: self.optimizer.state[self.flat[chunk]]}, "param_groups": [settings]}

    def load(self, chunk: Chunk, state: dict[str, Any]) -> None:
        whole = self.optimizer.state_dict()
        whole["state"] |= {list(self.flat).index(chunk): saved for saved in state["state"].values()}
        # A file of release 0.1.0 holds the last rate that was used, so the schedule's own is the one to keep.
        ignored = ("params", "lr") if self.schedules[0] else ("params",)
        whole["param_groups"][0] |= {
            key: value for key, value in state["param_groups"][0].items() if key not in ignored
        }
        self.optimizer.load_state_dict(whole)


def regrouped_optimizers(
    states: Sequence[dict[str, Any]], sizes: Sequence[int], chunks: Sequence[Chunk]
) -> list[dict[str, Any]]:
    """From what `state_of` gave for chunks of these `sizes` to what `load` takes for other chunks of the members."""
    if "members" in states[0]:
        members = [member for state in states for member in state["members"]]
        return [{"members": members[chunk.rows]} for chunk in chunks]
    saved: list[dict[str, Any]] = [next(iter(state["state"].values()), {}) for state in states]
    # A chunk whose members have all stopped takes no more steps, so its counters lag behind.
    latest = max(saved, key=lambda state: float(state.get("step", 0)))
    widths = [values[0].numel() for values in chunks[0].trained]
    regrouped: list[dict[str, Any]] = [{} for _ in chunks]
    for key, value in latest.items():
        if isinstance(value, Tensor) and value.dim():
            parts = [_by_member(state[key], size, widths) for state, size in zip(saved, sizes, strict=True)]
            whole = list(map(torch.cat, zip(*parts, strict=True)))
            values = [_joined([part[chunk.rows] for part in whole]) for chunk in chunks]
        else:
            values = [copy.deepcopy(value) for _ in chunks]
        for state, regrouped_value in zip(regrouped, values, strict=True):
            state[key] = regrouped_value
    return [{"state": {0: state}, "param_groups": states[0]["param_groups"]} for state in regrouped]


def _by_member(flat: Tensor, members: int, widths: Sequence[int]) -> list[Tensor]:
    """Each parameter's part [member, width] of a chunk's flat tensor."""
    sizes = [members * width for width in widths]
    return [part.view(members, -1) for part in flat[: sum(sizes)].split(sizes)]


def _joined(parts: Sequence[Tensor]) -> Tensor:
    padding = parts[0].new_zeros(-sum(part.numel() for part in parts) % _VECTOR)
    return torch.cat([*(part.flatten() for part in parts), padding])


def _views(flat: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    sizes = [values.numel() for values in like]
    return [part.view(values.shape) for part, values in zip(flat[: sum(sizes)].split(sizes), like, strict=True)]


class _Separate(Updates):
    """An optimiser and a schedule for each member, on views of its weights in their own shapes."""

    def __init__(
        self,
        chunks: Sequence[Chunk],
        optimizer: Callable[..., Optimizer],
        schedule: Callable[..., Schedule | None],
        again: Reevaluate,
    ) -> None:
        self.again = again
        self.views = {
            chunk: [
                [nn.Parameter(values.detach()[row]) for values in chunk.trained] for row in range(len(chunk.members))
            ]
            for chunk in chunks
        }
        self.optimizers = {chunk: list(map(optimizer, views)) for chunk, views in self.views.items()}
        every = [single for optimizers in self.optimizers.values() for single in optimizers]
        self.optimizer, self.schedules = PerMember(every, self._step), list(map(schedule, every))

    def connect(self, chunk: Chunk) -> None:
        for row, views in enumerate(self.views[chunk]):
            for view, values in zip(views, chunk.trained, strict=True):
                view.grad = None if values.grad is None else values.grad[row]

    def _step(self) -> None:
        for chunk, optimizers in self.optimizers.items():
            if any(values.grad is not None for values in chunk.trained):
                for row, optimizer in enumerate(optimizers):
                    optimizer.step(*[partial(self._loss, chunk, row)] if needs_closure(optimizer) else [])

    def _loss(self, chunk: Chunk, row: int) -> Any:
        return self.again(chunk)[row]

    def state_of(self, chunk: Chunk) -> dict[str, Any]:
        return {"members": [optimizer.state_dict() for optimizer in self.optimizers[chunk]]}

    def load(self, chunk: Chunk, state: dict[str, Any]) -> None:
        for optimizer, saved in zip(self.optimizers[chunk], state["members"], strict=True):
            optimizer.load_state_dict(saved)


class PerMember(Optimizer):
    """The members' own optimisers as one, with a parameter group for each."""

    def __init__(self, optimizers: Sequence[Optimizer], step_all: Callable[[], None]) -> None:
        # Optimizer.__init__ would make groups of its own.
        self.optimizers, self.step_all = optimizers, step_all
        self.defaults, self.state = optimizers[0].defaults, {}  # type: ignore[assignment]

    @property
    def param_groups(self) -> list[dict[str, Any]]:  # type: ignore[override]
        return [group for optimizer in self.optimizers for group in optimizer.param_groups]

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        self.step_all()
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        for optimizer in self.optimizers:
            optimizer.zero_grad(set_to_none)

    def state_dict(self) -> dict[str, Any]:
        return {"members": [optimizer.state_dict() for optimizer in self.optimizers]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for optimizer, saved in zip(self.optimizers, state_dict["members"], strict=True):
            optimizer.load_state_dict(saved)
