"""Predictors that store plain tensors, and hand them out as a module on demand."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from mortorch.dynamics import Dynamics
from mortorch.dynamics.fitting import TrainedDynamics, needs_training
from mortorch.training.fitted import Fitted


@dataclass(frozen=True, eq=False, repr=False)
class FittedTensors(Fitted):
    """The module holds copies of some fields. When it changes, the fields are replaced, never written to.

    So a forecast that was made earlier, whose paths are drawn only when asked for, stays as it was.

    `trained_dynamics` holds the weights of learned dynamics. Twins from `replace` share it, and so never train again.
    """

    trained_dynamics: list[TrainedDynamics] = field(default_factory=list, kw_only=True)

    _caches: ClassVar[tuple[str, ...]] = ("processes",)
    """The cached properties that depend on the parameters."""

    def __post_init__(self) -> None:
        """There is nothing to watch until the module is handed out."""

    @property
    def dynamics(self) -> dict[str, Dynamics]:
        """The dynamics of its indices, by role."""
        return {}

    def _fit_processes(self) -> None:
        """Fits the dynamics, unless that is done."""

    def train_dynamics(self) -> list[TrainedDynamics]:
        """The weights of its learned dynamics, which are trained now if they have none."""
        dynamics = self.dynamics
        if any(map(needs_training, dynamics.values())):
            self._fit_processes()
        return [entry for entry in self.trained_dynamics if dynamics.get(entry.role) == entry.dynamics]

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments() | {"trained_dynamics": self.train_dynamics()}
        if not arguments["trained_dynamics"]:  # other checkpoints and their fingerprints stay those of earlier releases
            del arguments["trained_dynamics"]
        return arguments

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
