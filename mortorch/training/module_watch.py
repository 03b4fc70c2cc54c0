"""Notices that the parameters of a predictor's module were changed, and renews what was derived from them."""

from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor


class FollowsModule:
    """A subclass names the tensors to watch, and says how its summary and its caches follow them."""

    _follows_module: ClassVar[frozenset[str]] = frozenset({"summary"})
    """The attributes that are brought up to date with the module whenever they are read."""

    def __post_init__(self) -> None:
        self._remember(self._learned_tensors())

    if not TYPE_CHECKING:  # a type checker would take it to mean that every attribute exists

        def __getattribute__(self, name: str) -> Any:
            if name in type(self)._follows_module:
                self._follow_module()
            return object.__getattribute__(self, name)

    def _learned_tensors(self) -> list[Tensor]:
        """What is watched for changes."""
        return []

    def _adopt_change(self) -> None:
        """Renews whatever else was derived from the module's former parameters."""

    def _summary_after_change(self, summary: dict[str, Any]) -> dict[str, Any]:
        """The summary for the module's present parameters, from the former one."""
        return summary

    def _remember(self, tensors: list[Tensor]) -> None:
        # Copies, since a tensor's version counter misses what is written through `.data`.
        vars(self)["_remembered"] = [tensor.detach().clone() for tensor in tensors]

    def _follow_module(self) -> None:
        state = vars(self)
        if "_remembered" not in state:
            return
        before = state.pop("_remembered")  # while it is away, the hooks read attributes without coming back here
        try:
            now = self._learned_tensors()
            if len(now) != len(before) or not all(map(_same, now, before)):
                with torch.inference_mode(False), torch.no_grad():
                    self._adopt_change()
                    state["summary"] = self._summary_after_change(state["summary"])
                self._remember(now)
        finally:
            state.setdefault("_remembered", before)


def _same(first: Tensor, second: Tensor) -> bool:
    return torch.equal(first, second.to(first.device))
