"""The terms from which factor models are composed."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Literal, get_args

import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.arguments import (
    checked,
)
from mortorch._utils.storable import Storable
from mortorch.data import Grid
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError, check_choice, counted
from mortorch.models.factor.constraints import Constraints, rescale
from mortorch.models.factor.sharing import Groups, Sharing
from mortorch.models.factor.structure import Effect, Penalty, Structure, Values

Role = Literal["trend", "deviation"]
AgeShape = Literal["constant", "linear", "falling", "young", "quadratic"]
ROLES = get_args(Role)
DYNAMICS_OF_ROLE = {
    "trend": "dynamics",
    "deviation": "deviation_dynamics",
    "cohort": "cohort_dynamics",
    "stationary_cohort": "cohort_dynamics",
}
"""The setting that projects the indices of each role."""


@dataclass(frozen=True, eq=False)
class Start:
    """What earlier terms leave of the observations, [batch, population, age, year], and its weights."""

    structure: Structure
    observed: Observations
    residual: Tensor
    weight: Tensor
    method: str

    def regress(self, name: str) -> Values:
        """The weighted least-squares values of an effect that only fixed shapes multiply."""
        structure, effect = self.structure, self.structure.effects[name]
        shape = structure.derivative({}, name)
        moment, mass = (
            effect.groups.total(structure.total(self.weight * shape * other, effect.axis), -2)
            for other in (self.residual, shape)
        )
        return {name: moment / mass.clamp(min=1e-300)}


@dataclass(frozen=True)
class Term(Storable):
    """A summand of the log rates.

    Args:
        tags: The endings that keep the names of effects apart, one for each component. The model sets them.
    """

    family: ClassVar[str] = ""
    _: KW_ONLY
    tags: tuple[str, ...] = ("",)

    @property
    def components(self) -> int:
        return 1

    def effects(self, grid: Grid, mask: Tensor) -> dict[str, Effect]:
        """The vectors over age, year or cohort that the term brings, by name.

        Args:
            grid: The populations, ages and years of the data.
            mask: Which cells have data, [population, age, year].
        """
        raise NotImplementedError

    def products(self) -> tuple[tuple[str, ...], ...]:
        """The names of the effects that are multiplied, for each product that the term adds to the log rates."""
        raise NotImplementedError

    def start(self, start: Start) -> Values:
        """Starting values. By default the term is linear in the first effect of its product.

        Args:
            start: What the earlier terms leave of the observations.
        """
        return start.regress(self.products()[0][0])

    @property
    def needs_exposure(self) -> bool:
        """Whether it cannot be fitted to rates alone, whatever the loss."""
        return False

    def settings(self) -> set[str]:
        """The dynamics and constraints that act on the term. A term that does not say may use any of them."""
        return {*DYNAMICS_OF_ROLE.values(), "constraints.age", "constraints.period"}

    def normalise(self, structure: Structure, values: Values, constraints: Constraints) -> Values:
        """Fixes what the term leaves open within itself, such as the scale of its age effect.

        Args:
            structure: The model laid on the data's grid.
            values: The effects by name, each [..., group, position].
            constraints: The constraints to meet.
        """
        return values

    def arrange_tables(self, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """The tables of a fit, one per effect, with those of this term joined where that reads better.

        Args:
            tables: The tables by the name of their effect.
        """
        return tables


def _fixed(axis: str, values: Tensor, grid: Grid) -> Effect:
    return Effect(axis, Groups.of("common", grid, values.device), values[None])


def age_shape(shape: str | Sequence[float], grid: Grid, device: torch.device) -> Effect:
    """A fixed function of x, the age less the mean age, by name or as one number per age."""
    x = torch.tensor(grid.mid_ages, dtype=torch.float64, device=device)
    x = x - x.mean()
    if isinstance(shape, str):
        named = {
            "constant": x**0,
            "linear": x,
            "falling": -x,
            "young": (-x).clamp(min=0),
            "quadratic": x**2 - (x**2).mean(),
        }
        check_choice("an age loading", shape, named)
        return _fixed("age", named[shape], grid)
    if len(shape) != len(x):
        raise MortorchError(
            f"an age loading has {counted(len(shape), 'value')}, but the data has {counted(len(x), 'age')}"
        )
    return _fixed("age", x.new_tensor(shape), grid)


@checked("model")
@dataclass(frozen=True)
class Level(Term):
    """The age profile level[x].

    Args:
        sharing: Which populations share it: "individual", "common", "country", "region", "subregion", "sex", or lists
            of names.
        tags: Set by the model, to keep the names of effects apart.
    """

    family: ClassVar[str] = "level"
    sharing: Sharing = "individual"

    def effects(self, grid: Grid, mask: Tensor) -> dict[str, Effect]:
        return {self.products()[0][0]: Effect("age", Groups.of(self.sharing, grid, mask.device))}

    def settings(self) -> set[str]:
        return {"constraints.period"}

    def products(self) -> tuple[tuple[str, ...], ...]:
        return ((f"level{self.tags[0]}",),)


@checked("model")
@dataclass(frozen=True)
class AgeTrend(Term):
    """A linear improvement for each age, age_trend[x] (t - mean t).

    Args:
        sharing: Which populations share it, as in `Level`.
        tags: Set by the model, to keep the names of effects apart.
    """

    family: ClassVar[str] = "age_trend"
    sharing: Sharing = "individual"

    def effects(self, grid: Grid, mask: Tensor) -> dict[str, Effect]:
        slope, time = self.products()[0]
        years = torch.tensor(grid.years, dtype=torch.float64, device=mask.device)
        return {
            slope: Effect("age", Groups.of(self.sharing, grid, mask.device)),
            time: _fixed("year", years - years.mean(), grid),
        }

    def settings(self) -> set[str]:
        return set()

    def products(self) -> tuple[tuple[str, ...], ...]:
        return ((f"age_trend{self.tags[0]}", f"time{self.tags[0]}"),)


@checked("model")
@dataclass(frozen=True)
class Period(Term):
    """A period index with a fixed loading, f(x) period_index[t].

    Args:
        loading: f, as one number per age or by name. With x the age less the mean age, "constant" is 1, "linear" x,
            "falling" -x, "young" max(-x, 0) and "quadratic" x^2 - mean x^2.
        sharing: Which populations share the index, as in `Level`.
        role: A "trend" is projected by `dynamics`. A "deviation" from one reverts to its mean, by
            `deviation_dynamics`.
        tags: Set by the model, to keep the names of effects apart.
    """

    family: ClassVar[str] = "period"
    loading: AgeShape | Sequence[float] = "constant"
    sharing: Sharing = "individual"
    role: Role = "trend"

    def effects(self, grid: Grid, mask: Tensor) -> dict[str, Effect]:
        index, loading = self.products()[0]
        return {
            index: Effect("year", Groups.of(self.sharing, grid, mask.device), role=self.role),
            loading: age_shape(self.loading, grid, mask.device),
        }

    def settings(self) -> set[str]:
        return {DYNAMICS_OF_ROLE[self.role]}

    def products(self) -> tuple[tuple[str, ...], ...]:
        return ((f"period_index{self.tags[0]}", f"age_effect{self.tags[0]}"),)


@checked("model")
@dataclass(frozen=True)
class Cohort(Term):
    """An effect of the year of birth, f(x) cohort_effect[t - x].

    Args:
        loading: f, fixed as in `Period`, or "free" to estimate it.
        sharing: Which populations share the effect, as in `Level`.
        trend_free: Rules out a linear trend in the effect (Hunt and Villegas 2015), for all populations or for those
            named. In a Renshaw-Haberman model that restricts the fit, and steadies it.
        stationary: Whether the effect is projected by an AR(1) process by default, or else by ARIMA(1,1,0).
        tags: Set by the model, to keep the names of effects apart.
    """

    family: ClassVar[str] = "cohort"
    loading: Literal[AgeShape, "free"] | Sequence[float] = "constant"
    sharing: Sharing = "individual"
    trend_free: bool | str | Sequence[str] | None = False
    stationary: bool = True

    def effects(self, grid: Grid, mask: Tensor) -> dict[str, Effect]:
        grid.require_single_years("a cohort term")
        name, loading = self.products()[0]
        groups = Groups.of(self.sharing, grid, mask.device)
        penalties: tuple[Penalty, ...] = ()
        if self.trend_free:
            observed = Structure(grid, mask, {name: Effect("cohort", groups)}, ()).observed(name).double()
            cohort = torch.arange(observed.shape[-1], device=mask.device)
            centred = (cohort - (cohort * observed).sum(-1, True) / observed.sum(-1, True)) * observed
            if isinstance(self.trend_free, Sequence):
                named = groups.index.new_zeros(len(grid.populations))
                named[grid.locate(self.trend_free)[1][0]] = 1
                centred = centred * (groups.total(named, 0) > 0)[:, None]
            penalties = (Penalty(torch.nn.functional.normalize(centred, dim=-1)[:, None], hard=True),)
        role = "stationary_cohort" if self.stationary else "cohort"
        return {
            name: Effect("cohort", groups, role=role, penalties=penalties),
            loading: Effect("age", groups) if self.loading == "free" else age_shape(self.loading, grid, mask.device),
        }

    def settings(self) -> set[str]:
        return {"cohort_dynamics", "constraints.age"} if self.loading == "free" else {"cohort_dynamics"}

    def products(self) -> tuple[tuple[str, ...], ...]:
        return ((f"cohort_effect{self.tags[0]}", f"cohort_loading{self.tags[0]}"),)

    def start(self, start: Start) -> Values:
        name, loading = self.products()[0]
        shape = len(start.residual), len(start.structure.effects[name].groups)
        values = {name: start.residual.new_zeros(*shape, start.structure.size("cohort"))}
        if self.loading == "free":
            values[loading] = start.residual.new_ones(*shape, start.structure.size("age"))
        return values

    def normalise(self, structure: Structure, values: Values, constraints: Constraints) -> Values:
        name, loading = self.products()[0]
        return rescale(structure, values, loading, name, constraints.age) if self.loading == "free" else values
