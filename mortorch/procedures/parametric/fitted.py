"""A fitted parametric module, and an ensemble of them."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor, nn

from mortorch._utils.randomness import derive_seed
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, warn
from mortorch.forecast import Forecast, sample_quantiles
from mortorch.forecast.checks import Basis
from mortorch.models.declaration import Declaration
from mortorch.models.factor.constraints import Constraints
from mortorch.models.factor.parametric import (
    DecodedStructure,
    ParametricDescription,
    Surface,
    Template,
    check_module,
    surface_of,
)
from mortorch.models.factor.structure import Structure, Values
from mortorch.procedures.averaging import FittedAverage, blend
from mortorch.procedures.parametric.objective import Objective
from mortorch.training.factor.bootstrap import Replicates, replicated_observations
from mortorch.training.factor.estimation import are_finite, as_batch
from mortorch.training.factor.fitted import FittedFactorModel
from mortorch.training.factor.fitting import without_ignored_years
from mortorch.training.factor.gradient.learner import Learner
from mortorch.training.fitted import Holdings
from mortorch.training.losses import AbsoluteError
from mortorch.training.options import Intervals, Options

_INDICES = "indices"  # among a state, whose names all begin with "module."
_MOST_LOG_DRIFT_OF_UNITS = 1.5


@dataclass(frozen=True, eq=False, repr=False)
class FittedParametric(FittedFactorModel):
    """`values` are the module's parameters and buffers under the default constraints, and `module` is the user's."""

    model: ParametricDescription  # type: ignore[assignment]

    def basis(self, given: MortalityData | None) -> Basis:
        return Basis(
            self.data,
            one_trend=True,
            can_anchor=self.options.jump_off == "fitted",
            learns_shocks=bool(self.options.dynamics and self.options.dynamics.shock_parameters),
        )

    @cached_property
    def surface(self) -> Surface:
        return surface_of(self.grid, self.observations)

    @cached_property
    def template(self) -> Template:
        return self.model.template(self.surface, self.options.seed)

    @cached_property
    def structure(self) -> DecodedStructure:
        return DecodedStructure.of(self.template, self.surface, self.indices)

    @property
    def indices(self) -> Tensor:
        """The period indices [group, index, year]."""
        return self.template.indices(self.values, self.surface)

    @property
    def log_rates(self) -> Tensor:
        return self.template.decode(self.values, self.indices)

    @property
    def batch_values(self) -> Values:
        return as_batch(self.values | {_INDICES: self.indices} | self.structure.by_name(self.indices))

    @property
    def objective(self) -> Objective:
        return Objective(self.structure, self.values, self.observations, self.options)

    def to_project(self, values: Values) -> tuple[Structure, Values]:
        states = {name: values[name] for name in self.values}
        return replace(self.structure, states=states), self.structure.by_name(values[_INDICES])

    def _new_module(self) -> nn.Module:
        module: nn.Module = self.template.with_state(self.values).module
        return module

    def _fields_from_module(self) -> dict[str, Any]:
        tensors = (*self.module.named_parameters("module"), *self.module.named_buffers("module"))
        return {"values": {name: tensor.clone() for name, tensor in tensors}}

    def _adopt_change(self) -> None:
        super()._adopt_change()
        self._bootstraps.clear()

    def verdict(self) -> dict[str, bool]:
        objective = self.objective
        vector = objective.vector()
        return {"converged": objective.promised_gain(vector, objective.errors(vector)) < objective.tolerance}

    def count_parameters(self) -> int:
        """All trained parameters, since those that the data leaves open are not known."""
        return len(self.objective.vector()) + self.objective.loss.n_parameters

    def tracking_parameters(self) -> tuple[Self, dict[str, Tensor]]:
        trained = {name: self.values[name].detach().requires_grad_() for name in self.template.trained_names()}
        named = {name.removeprefix("module."): tensor for name, tensor in trained.items()}
        return replace(self, values=self.values | trained), named

    def tracking_deaths(self, deaths: Tensor) -> Self | None:
        if self.displaced or isinstance(self.options.loss, AbsoluteError) or not self.summary.get("converged"):
            return None
        twin = replace(self, data=replace(self.data, deaths=deaths))
        return replace(twin, values=twin.objective.following())

    def trainable(self, data: MortalityData, options: Options) -> nn.Module:
        from mortorch.training.factor.gradient.module import FactorModule, continuing  # imports Lightning

        return FactorModule(ParametricLearner(self.model, data, continuing(self, data, options), self.values))

    def _parameter_tables(self) -> dict[str, pd.DataFrame]:
        def constrained(values: Values) -> Values:
            return self.template.constrained(values, self.surface, self.options.constraints)

        state, replicates = constrained(self.values), self.replicates(self.options.intervals, self.options.seed)
        columns = {"value": self.template.indices(state, self.surface)}
        if replicates and self.options.constraints == Constraints():  # the refits' indices are kept under those only
            tail = (1 - self.options.intervals.level) / 2
            columns["lower"], columns["upper"] = sample_quantiles(replicates.values[_INDICES], [tail, 1 - tail])
        return {
            name: self.effect_table(name, **{column: indices[:, place] for column, indices in columns.items()})
            for place, name in enumerate(self.structure.free)
        }

    def replicates(self, intervals: Intervals, seed: int) -> Replicates | None:
        if not (intervals.bootstrap and intervals.parameters):
            return None
        key = intervals.bootstrap, intervals.replicates, seed
        if key not in self._bootstraps:
            with torch.no_grad():
                self._bootstraps[key] = self._refits(*key), {}
        refits, present = self._bootstraps[key][0], self.batch_values
        # The refits move with the fit, which gives their paths a gradient.
        moves = {name: tensor - tensor.detach() for name, tensor in present.items() if tensor.requires_grad}
        values = {name: tensor + moves[name] if name in moves else tensor for name, tensor in refits.values.items()}
        return replace(refits, values=values)

    def _refits(self, kind: str, count: int, seed: int) -> Replicates:
        objective, refits, unfinished = self.objective, [], 0
        errors = objective.errors(objective.vector())
        for replicated in replicated_observations(self.data, self.log_rates, self.options, kind, count, seed):
            vectors, converged = objective.refits(replicated, errors)
            unfinished += int((~converged).sum())
            surfaces = surface_of(self.grid, replicated)
            for vector, log_rates, deaths in zip(vectors, surfaces.log_rates, surfaces.deaths, strict=True):
                surface = self.surface._replace(log_rates=log_rates, deaths=deaths)
                state = self.template.constrained(objective.state_at(vector), surface, Constraints())
                refits.append(state | {_INDICES: self.template.indices(state, surface)})
        values = {name: torch.stack([refit[name] for refit in refits]) for name in refits[0]}
        if not all(tensor.isfinite().all() for tensor in values.values()):
            raise MortorchError(f"the bootstrap refits of {self.model.kind.__name__} broke down; try fewer ages")
        if unfinished:
            warn(f"{unfinished} of {count} bootstrap refits were still improving, and count as they stand")
        return Replicates(values, 0)


@dataclass(frozen=True, eq=False, repr=False)
class FittedParametricEnsemble(FittedAverage):
    """Members that differ in their starting values. Each has its own indices and dynamics."""

    def declaration(self) -> Declaration:
        return replace(self.parts[0].declaration(), gives_module=False)

    def holdings(self) -> Holdings:
        return replace(super().holdings(), continues="fit", has_fitted_rates=True)

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        size, graph = len(self.parts), torch.is_grad_enabled()
        return blend(
            [
                member.forecast(
                    horizon, data, shared_out(intervals, number, size), derive_seed(seed, number), differentiable=graph
                )
                for number, member in enumerate(self.parts)
            ]
        )

    def in_sample(self, data: MortalityData) -> tuple[Tensor, Tensor]:
        log_rates, known = zip(*(member.in_sample(data) for member in self.parts), strict=True)
        return torch.stack(log_rates).mean(0), known[0]

    def tables(self) -> dict[str, pd.DataFrame]:
        return _by_member([member.tables() for member in self.parts])

    def projected_tables(self, horizon: int, intervals: Intervals, seed: int) -> dict[str, pd.DataFrame]:
        """Those of the first member, since each member's indices have a scale of their own."""
        return self.parts[0].projected_tables(horizon, intervals, seed)


def shared_out(intervals: Intervals, member: int, size: int) -> Intervals:
    """The intervals of one member, which makes its share of the bootstrap's refits."""
    share = max(len(range(member, intervals.replicates, size)), 1)
    return replace(intervals, replicates=share) if intervals.bootstrap else intervals


def _by_member(tables: list[dict[str, pd.DataFrame]]) -> dict[str, pd.DataFrame]:
    return {
        name: pd.concat([held[name].assign(member=number) for number, held in enumerate(tables)], ignore_index=True)
        for name in tables[0]
    }


class ParametricLearner(Learner):
    """The module's parameters are origin + unit x move, with their standard errors as units."""

    default_epochs = 40
    origin: Tensor
    unit: Tensor

    def __init__(
        self, model: ParametricDescription, data: MortalityData, options: Options, start: Values | None = None
    ) -> None:
        nn.Module.__init__(self)  # Learner's own start needs a model of terms
        self.model, self.data, self.options = model, data, settled_options(data, options)
        observed = self.options.observations(data)
        surface = surface_of(data.grid, observed)
        template = model.template(surface, options.seed)
        check_module(template, surface)
        state = {name: tensor.detach() for name, tensor in (start or template.state()).items()}
        structure = DecodedStructure.of(template, surface, template.indices(state, surface))
        self._objective = objective = Objective(structure, state, observed, self.options)
        self.register_buffer("origin", objective.vector())
        self.register_buffer("unit", objective.errors(self.origin))
        self.move = nn.Parameter(torch.zeros_like(self.origin))
        self._last_loss = float(objective(self.origin))

    @property
    def objective(self) -> Objective:
        """On the device to which the learner has been moved."""
        if self._objective.structure.mask.device != self.move.device:
            with torch.inference_mode(False):
                self._objective = self._objective.to(self.move.device)
        return self._objective

    def vector(self) -> Tensor:
        return self.origin + self.unit * self.move

    def forward(self) -> Tensor:
        return self.objective.log_rates(self.vector())

    def loss(self) -> Tensor:
        return self.objective(self.vector())

    @torch.no_grad()
    def refine_loss(self) -> bool:
        objective = self.objective
        loss = objective.loss.refined(self()[None], objective.targets.map(lambda cells: cells[None]))
        if loss is objective.loss:
            return False
        self.options = replace(self.options, loss=loss)
        self._objective = replace(objective, options=self.options)
        return True

    @torch.no_grad()
    def rescale(self) -> bool:
        errors = self.objective.errors(vector := self.vector())
        if (errors / self.unit).log().abs().max() < _MOST_LOG_DRIFT_OF_UNITS:
            return False
        self.origin, self.unit = vector, errors
        self.move.zero_()
        return True

    @torch.no_grad()
    def has_converged(self) -> bool:
        """Whether the last epoch gained less than the tolerance, and the gradient promises no more."""
        objective, before, self._last_loss = self.objective, self._last_loss, float(self.loss())
        if abs(before - self._last_loss) >= objective.tolerance:
            return False
        is_smooth = not isinstance(objective.loss, AbsoluteError)
        return not is_smooth or objective.promised_gain(self.vector(), self.unit) < objective.tolerance

    def snapshot(self) -> FittedParametric:
        objective, device = self.objective, self.data.deaths.device
        state = objective.structure.template.constrained(
            objective.state_at(self.vector()), objective.surface, Constraints()
        )
        if not are_finite(state):
            raise MortorchError(f"the fit of {self.model.kind.__name__} broke down; try a lower learning rate")
        values = {name: tensor.to(device) for name, tensor in state.items()}
        options = replace(self.options, validation=None).detached()
        return FittedParametric(self.data.grid, options, {}, self.model, self.data, values, displaced=True)


def settled_options(data: MortalityData, options: Options) -> Options:
    """With the default loss, and with the populations shrunk that have an age with deaths in fewer than two years."""
    options = without_ignored_years(data, options).with_loss("poisson", "log", data)
    assert options.loss is not None
    mask = options.observations(data).weight > 0
    for population, age in (~mask.any(-1)).nonzero().tolist():
        raise MortorchError(
            f"{data.populations[population]} has no exposure at age {data.ages[age]} in "
            f"{data.years[0]}-{data.years[-1]}; narrow the ages (data.ages) or group them"
        )
    is_sparse = ((mask & (data.deaths > 0)).sum(-1) < mask.sum(-1).clamp(max=2)).any(-1) & options.loss.needs_exposure
    added = [name for name in compress(data.populations, is_sparse.tolist()) if name not in options.shrink]
    return replace(options, shrink=[*options.shrink, *added]) if added else options
