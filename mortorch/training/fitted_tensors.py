"""Predictors that store plain tensors, and hand them out as a module on demand."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from mortorch.training.fitted import Fitted


@dataclass(frozen=True, eq=False, repr=False)
class FittedTensors(Fitted):
    """The module holds copies of some fields. When it changes, the fields are replaced, never written to.

    So a forecast that was made earlier, whose paths are drawn only when asked for, stays as it was.
    """

    _caches: ClassVar[tuple[str, ...]] = ("processes",)
    """The cached properties that depend on the parameters."""

    def __post_init__(self) -> None:
        """There is nothing to watch until the module is handed out."""

    def _new_module(self) -> nn.Module:
        """A module with copies of the fitted parameters."""
        raise NotImplementedError

    def _fields_from_module(self) -> dict[str, Any]:
        """The fields that hold parameters, as clones of the module's."""
        raise NotImplementedError

    @cached_property
    def module(self) -> Any:
        """The nn.Module with the fitted parameters. Whatever changes them changes this predictor."""
        with torch.inference_mode(False):
            module = self._new_module()
        self._remember(list(module.parameters()))
        return module

    def _learned_tensors(self) -> list[Tensor]:
        return list(self.module.parameters())

    def _adopt_change(self) -> None:
        vars(self).update(self._fields_from_module())
        for name in self._caches:
            vars(self).pop(name, None)

    def _on_graph(self) -> Self:
        """With autograd on, a twin whose tensors hang on the module by a graph of their own."""
        return replace(self, **self._fields_from_module()) if torch.is_grad_enabled() else self
