"""A user's nn.Module as a factor model: what it is built from, what it must offer, and how it is called."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor, nn
from torch.func import functional_call

from mortorch._utils.randomness import stream
from mortorch.data import Grid
from mortorch.data.observations import Observations
from mortorch.dynamics import Dynamics, RandomWalk
from mortorch.errors import MortorchError
from mortorch.models.declaration import (
    BOOTSTRAP,
    FORECASTING,
    GRADIENT_METHOD,
    LOGGING,
    ONE_DEVICE,
    WITH_COUNTING_LOSS,
    Condition,
    Declaration,
    losses_with_default,
    only_if,
    projected_indices,
    schedule_interval,
    uses,
)
from mortorch.models.factor.constraints import Constraints
from mortorch.models.factor.sharing import Groups
from mortorch.models.factor.structure import Effect, Structure, Values
from mortorch.models.neural.wrappers.member_stack import seeded
from mortorch.models.neural.wrappers.wrapper import WrapsModule

_Result = TypeVar("_Result")
_FILLING_SWEEPS = 5
_ROUNDING = 1e-7
_TAKES_STEPS = Condition(
    lambda given: given["trainer.optimizer"] not in (None, "lbfgs"),
    "it is fitted by L-BFGS; set trainer.optimizer=adam",
)
_CAN_STOP = Condition(lambda given: given["trainer.max_epochs"] != 1, "it trains for one epoch")


class Surface(NamedTuple):
    """The training data, as a parametric module sees it. All tensors are [population, age, year] in double precision.

    Args:
        grid: The populations, ages and years, with the `countries` and `sexes` of the populations.
        log_rates: The observed log rates. A missing cell holds the sum of its age's level and its year's.
        deaths: The deaths, 0 where a cell is missing. For data without exposures they are the rates.
        mask: Which cells are observed.
    """

    grid: Grid
    log_rates: Tensor
    deaths: Tensor
    mask: Tensor


def surface_of(grid: Grid, observed: Observations) -> Surface:
    mask = observed.weight > 0

    def mean(cells: Tensor, axis: int) -> Tensor:
        return torch.where(mask, cells, 0).sum(axis, True) / mask.sum(axis, True).clamp(min=1)

    of_year = torch.zeros_like(observed.log_rate)
    for _ in range(_FILLING_SWEEPS):
        of_age = mean(observed.log_rate - of_year, -1)
        of_year = mean(observed.log_rate - of_age, -2)
    log_rates = torch.where(mask, observed.log_rate, of_age + of_year)
    return Surface(grid, log_rates, torch.where(mask, observed.deaths, 0), mask)


class Template(nn.Module):
    """An instance of the user's class, to be run with any state: its parameters and buffers by name."""

    def __init__(self, module: Any) -> None:
        super().__init__()
        self.module = module.double().eval()

    def forward(self, task: Callable[[Any], _Result]) -> _Result:
        return task(self.module)

    def state(self) -> Values:
        return dict((*self.named_parameters(), *self.named_buffers()))

    def trained_names(self) -> list[str]:
        return [name for name, parameter in self.named_parameters() if parameter.requires_grad]

    def indices(self, state: Values, surface: Surface) -> Tensor:
        """The period indices [group, index, year]."""
        indices: Tensor = functional_call(self, state, (lambda module: module.indices(surface),))
        return indices

    def decode(self, state: Values, indices: Tensor) -> Tensor:
        """Log rates [population, age, year]."""
        log_rates: Tensor = functional_call(self, state, (lambda module: module(indices),))
        return log_rates

    @torch.no_grad()
    def constrained(self, state: Values, surface: Surface, constraints: Constraints) -> Values:
        """A copy of the state that meets the constraints, if the module offers any."""
        if hasattr(self.module, "constrain"):
            twin = self.with_state(state)
            twin.module.constrain(surface, constraints)
            state = twin.state()
        return {name: tensor.detach().clone() for name, tensor in state.items()}

    @torch.no_grad()
    def with_state(self, state: Values) -> Self:
        """A copy that holds this state."""
        twin = copy.deepcopy(self).to(next(iter(state.values())).device)
        for name, tensor in twin.state().items():
            tensor.copy_(state[name])
        return twin


def for_each(function: Callable[..., Tensor], *batches: Any) -> Tensor:
    """The results for all entries of tensors, or of dicts of them: under vmap if the user's module allows that."""
    first = batches[0]
    count = len(next(iter(first.values())) if isinstance(first, dict) else first)
    if count > 1:
        try:
            result: Tensor = torch.vmap(function)(*batches)
        except RuntimeError:  # a fault of the module itself comes again below
            pass
        else:
            return result
    return torch.stack([function(*(entry_of(batch, place) for batch in batches)) for place in range(count)])


def entry_of(batch: Any, place: int) -> Any:
    return {name: tensor[place] for name, tensor in batch.items()} if isinstance(batch, dict) else batch[place]


@dataclass(frozen=True, eq=False)
class DecodedStructure(Structure):
    """The only effects are period indices, which the module turns into log rates with a batch of `states`."""

    template: Template = field(kw_only=True)
    states: Values = field(kw_only=True, default_factory=dict)

    @classmethod
    def of(cls, template: Template, surface: Surface, indices: Tensor) -> Self:
        groups = Groups.of(getattr(template.module, "sharing", "individual"), surface.grid, surface.mask.device)
        count = indices.shape[1]
        names = ["period_index"] if count == 1 else [f"period_index_{number}" for number in range(1, count + 1)]
        effects = dict.fromkeys(names, Effect("year", groups, role="trend"))
        return cls(surface.grid, surface.mask, effects, (), link="module", template=template)

    def by_name(self, indices: Tensor) -> Values:
        """From [..., group, index, year] to effects."""
        return dict(zip(self.free, indices.unbind(-2), strict=True))

    def log_rates(self, values: Values) -> Tensor:
        indices = torch.stack([values[name] for name in self.free], -2)
        if indices.dim() == 4:
            return for_each(self.template.decode, self.states, indices)
        # Every year is decoded by itself, so paths can stand side by side as if they were years.
        decoded = for_each(self.template.decode, self.states, indices.movedim(0, -2).flatten(-2))
        return decoded.unflatten(-1, (len(indices), -1)).movedim(-2, 0)


class ParametricDescription(WrapsModule):
    """The user's class with its settings. `Parametric` adds the fit."""

    def declaration(self) -> Declaration:
        stepwise = {"trainer.weight_decay": GRADIENT_METHOD["trainer.weight_decay"]}
        settings = FORECASTING | BOOTSTRAP | ONE_DEVICE | LOGGING | GRADIENT_METHOD
        settings |= only_if(_TAKES_STEPS, stepwise | schedule_interval(by_default=False))
        settings |= uses("loss jump_off weights validation ensemble.size") | uses("shrink", WITH_COUNTING_LOSS)
        settings |= uses("trainer.tolerance", _CAN_STOP) | projected_indices(("dynamics", RandomWalk()))
        offered = Condition(lambda _: hasattr(self.kind, "constrain"), f"{self.kind.__name__} has no method constrain")
        return Declaration(
            settings | uses("constraints.age constraints.period", offered),
            losses=losses_with_default("poisson"),
            solver="L-BFGS",
            intervals="dynamics, bootstrap, members",
            gives_module=True,
        )

    def default_dynamics(self) -> dict[str, Dynamics]:
        """How the indices are projected unless the user says otherwise."""
        return {"trend": RandomWalk()}

    def template(self, surface: Surface, seed: int) -> Template:
        """A new instance of the user's class, on the device of the data.

        Args:
            surface: The training data.
            seed: That of the starting values.
        """
        on_cpu = Surface(surface.grid, *(cells.detach().to("cpu", copy=True) for cells in surface[1:]))
        with seeded(stream(seed, "parametric"), torch.device("cpu")), torch.inference_mode(False):
            return Template(self.trainable_instance(self.kind(on_cpu, **self.settings))).to(surface.mask.device)


@torch.no_grad()
def check_module(template: Template, surface: Surface) -> None:
    """Refuses a module that breaks the protocol in a way that would spoil a forecast unseen."""
    name, state, shape = type(template.module).__name__, template.state(), surface.grid.shape
    groups = Groups.of(getattr(template.module, "sharing", "individual"), surface.grid, surface.mask.device)
    indices = template.indices(state, surface)
    if not isinstance(indices, Tensor) or indices.dim() != 3 or indices.shape[::2] != (len(groups), shape[2]):
        raise MortorchError(
            f"{name}.indices must return [group, index, year], here [{len(groups)}, any, {shape[2]}], not "
            f'{_shape_of(indices)}; for indices that populations share, set an attribute such as sharing = "common"'
        )
    log_rates = template.decode(state, indices)
    if not isinstance(log_rates, Tensor) or log_rates.shape != shape:
        raise MortorchError(
            f"{name}.forward must return log rates [population, age, year], here {list(shape)}, "
            f"not {_shape_of(log_rates)}"
        )
    if not log_rates.isfinite().all():
        raise MortorchError(f"{name} gives log rates that are not finite; check its starting values")
    try:
        last = template.decode(state, indices[..., -1:])
    except RuntimeError:
        last = log_rates[..., :0]
    if last.shape != (*shape[:2], 1) or not torch.allclose(last, log_rates[..., -1:], 0, _ROUNDING):
        raise MortorchError(
            f"{name}.forward must decode each year from that year's indices alone, for any number of years; "
            "move whatever else changes over time into the indices"
        )
    constrained = template.constrained(state, surface, Constraints())
    moved = template.decode(constrained, template.indices(constrained, surface)) - log_rates
    if moved.abs().max() > _ROUNDING:
        raise MortorchError(f"{name}.constrain must keep the log rates, but moves one by {moved.abs().max():.2g}")


def _shape_of(result: object) -> str:
    return str(list(result.shape)) if isinstance(result, Tensor) else f"a {type(result).__name__}"
