"""What training minimises for a user's module: the loss of its output, and the terms that the module adds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mortorch._utils.randomness import stream
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError
from mortorch.models.neural.wrappers.heads import Head, WithLoss, head_of, name_of, over_cells, term_of
from mortorch.models.neural.wrappers.member_stack import seeded

TRAINING_LOSS = "training_loss"
"""The module's optional method that training calls in place of `forward`. Nothing else gets the targets."""

NO_OUTPUT = "no output"


class Objective(NamedTuple):
    """The `output` that the fit's loss scores, if there is one, and the module's `term` in each cell."""

    output: Tensor | Head | None
    term: Tensor

    @property
    def kind(self) -> str | None:
        """The name of the head, None for plain log rates, or `NO_OUTPUT`."""
        return NO_OUTPUT if self.output is None else name_of(self.output)


def objective_of(member: Callable[..., Any], kind: type[nn.Module], batch: Any, targets: Observations) -> Objective:
    """Runs one member of the class `kind` for training. `targets` have the shape of the cells."""
    cells = targets.log_rate
    if hasattr(kind, TRAINING_LOSS):
        result = member(batch, _without_uncounted(targets, batch), method=TRAINING_LOSS)
        if not isinstance(result, WithLoss):
            return Objective(None, over_cells(result, cells, f"the result of {TRAINING_LOSS}, unless a WithLoss,"))
    else:
        result = member(batch)
    *leading, ages, horizon = cells.shape
    return Objective(head_of(result, ages, horizon, leading, batch.has_exposure), term_of(result, cells))


def calling(module: nn.Module) -> Callable[..., Any]:
    """A plain instance as a member."""
    return lambda *given, method="": (getattr(module, method) if method else module)(*given)


def trial_objective(module: nn.Module, batch: Any) -> Objective:
    """The objective for targets that repeat the window's last year, so that a fault shows before training."""
    name, shape = type(module).__name__, (*batch.log_rates.shape[:-1], batch.future_years.shape[-1])
    fields = batch.deaths, batch.exposure, batch.log_rates, batch.mask.float()
    targets = Observations(*(values[..., -1:].expand(shape) for values in fields))
    try:
        with torch.no_grad(), seeded(stream("trial"), batch.mask.device):
            objective = objective_of(calling(module.to(batch.mask.device).eval()), type(module), batch, targets)
            if not objective.term.isfinite().all():
                raise MortorchError("its loss term is not finite; look for a division by 0 or the logarithm of 0")
    except MortorchError as error:
        raise MortorchError(f"{name}: {error}") from None
    except Exception as error:
        raise MortorchError(
            f"{name}.{TRAINING_LOSS}(batch, targets) fails on targets of shape {list(shape)}: "
            f"{type(error).__name__}: {error}"
        ) from error
    return objective


def _without_uncounted(targets: Observations, batch: Any) -> Observations:
    """A cell of weight 0 may hold anything, even a year that is held out. It gets the window's last log rate."""
    counts = targets.weight > 0
    log_rate = torch.where(counts, targets.log_rate, batch.log_rates[..., -1:])
    return Observations(targets.deaths * counts, targets.exposure * counts, log_rate, targets.weight)
