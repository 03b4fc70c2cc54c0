"""Any torch loss module or function as a `Loss`."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from mortorch._utils.catalog import named
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError
from mortorch.models.neural.parts.device_and_precision import full_precision
from mortorch.training.losses import Loss
from mortorch.training.storage.foreign import Foreign

_LEAST_CURVATURE = 1e-8


@dataclass(frozen=True)
class TorchLoss(Loss):
    """`function(prediction, target)` of predicted and observed log rates, such as nn.HuberLoss().

    A function whose second argument is called `observed` gets deaths, exposures, log rates and weights
    there. A `reduction` is switched off, so that masks and weights apply. A function that still returns
    one number is called for each member on the cells that count, or for each cell of a factor model.
    """

    function: Foreign
    by_member: bool = False

    @property
    def takes_heads(self) -> bool:  # type: ignore[override]
        """A user's function may. Those of torch compare tensors."""
        return not (getattr(self.function.value, "__module__", None) or "").startswith("torch.")

    def for_members(self) -> Self:
        return replace(self, by_member=True)

    def __call__(self, log_rate: Any, observed: Observations) -> Tensor:
        if not isinstance(log_rate, Tensor):
            return self._checked(self._apply(log_rate, observed), observed.log_rate.shape)
        log_rate, *parts = torch.broadcast_tensors(log_rate, *observed)
        observed = Observations(*parts)
        cells = self._apply(log_rate, observed)
        if isinstance(cells, Tensor) and cells.dim() == 0:
            cells = self._of_members(log_rate, observed) if self.by_member else self._of_cells(log_rate, observed)
        return self._checked(cells, log_rate.shape)

    def derivatives(self, log_rate: Tensor, observed: Observations) -> tuple[Tensor, Tensor, Tensor]:
        # Where a robust loss is straight, reweighted least squares gives Newton's method its curvature.
        loss, slope, curvature = super().derivatives(log_rate, observed)
        residual = (log_rate - observed.log_rate).abs().clamp(min=_LEAST_CURVATURE)
        return loss, slope, torch.where(curvature > _LEAST_CURVATURE, curvature, slope.abs() / residual)

    @cached_property
    def _unreduced(self) -> tuple[Callable[..., Any], bool]:
        """The function without its reduction, and whether it wants all observations."""
        function = self.function.value
        try:
            names = list(
                inspect.signature(function.forward if isinstance(function, nn.Module) else function).parameters
            )
        except ValueError:  # a built-in function has no signature
            names = []
        if hasattr(function, "reduction"):
            function = copy.copy(function)
            function.reduction = "none"
        elif "reduction" in names:
            function = partial(function, reduction="none")
        return function, names[1:2] == ["observed"]

    def _apply(self, prediction: Any, observed: Observations) -> Any:
        function, wants_all = self._unreduced
        if isinstance(function, nn.Module):
            function.to(observed.log_rate.device)
        with full_precision(observed.log_rate.device):
            return function(prediction, observed if wants_all else observed.log_rate)

    def _of_members(self, log_rate: Tensor, observed: Observations) -> Tensor:
        """Each member's own number, repeated in its cells. Complete batches keep their shape."""
        losses = []
        for member, counted in enumerate(observed.weight > 0):
            if counted.any():
                cells = (member,) if counted.all() else (member, counted)
                losses.append(self._apply(log_rate[cells], Observations(*(part[cells] for part in observed))))
            else:
                losses.append(0 * log_rate[member].sum())
        return torch.stack(losses).view(-1, *[1] * (log_rate.dim() - 1)).expand_as(log_rate)

    def _of_cells(self, log_rate: Tensor, observed: Observations) -> Tensor:
        cells: Tensor = torch.vmap(self._apply)(log_rate.reshape(-1, 1), observed.map(lambda part: part.reshape(-1, 1)))
        return cells.view(log_rate.shape)

    def _checked(self, cells: Any, shape: torch.Size) -> Tensor:
        if not isinstance(cells, Tensor) or cells.shape != shape:
            found = list(cells.shape) if isinstance(cells, Tensor) else f"a {type(cells).__name__}"
            raise MortorchError(
                f"the loss {self.function.name} must return a value per cell, {list(shape)}, not {found}"
            )
        return cells


def as_loss(given: Any) -> Loss | None:
    """The loss that a name, a `Loss`, a torch module or a function stands for."""
    if isinstance(given, str):
        given = named("loss", given)
    if given is None or isinstance(given, Loss):
        return given
    if inspect.isclass(given):
        raise MortorchError(f"loss takes an instance, not a class: write {given.__name__}()")
    if not callable(given):
        raise MortorchError(f'loss must be a name such as "mse", a torch loss module or a function, not {given!r:.60}')
    if isinstance(given, nn.Module) and any(values.requires_grad for values in given.parameters()):
        raise MortorchError(
            f"the loss {type(given).__name__} has parameters, which would not be trained; "
            "put them in your module and return a distribution"
        )
    return TorchLoss(Foreign.of(given))
