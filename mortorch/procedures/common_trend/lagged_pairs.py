"""Batches of two-population models with a common trend and a lag (Diao, Meng and Weng 2021).

Both populations are laid on one axis of stages: the first is at stage t in year t, the second in
year t + lag. A positive lag puts the first ahead.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mortorch._utils.storable import Storable
from mortorch.data import Grid, MortalityData
from mortorch.data.mortality_data import log_rates_of
from mortorch.data.observations import Observations
from mortorch.dynamics import Dynamics, Process, Series
from mortorch.dynamics.fitting import TrainedDynamics, fit_dynamics
from mortorch.models import FactorModel, Period
from mortorch.models.factor.decomposition import principal_axes, regress
from mortorch.models.factor.sharing import Groups
from mortorch.models.factor.structure import predictor_of
from mortorch.training.factor.estimation import estimate, problem_of
from mortorch.training.losses import Binomial
from mortorch.training.options import Options

LINKS = {"acf": "log", "cbd": "logit"}
PARAMETERS = ("level", "trend_effect", "trend", "effect", "index")
_CELLS_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class PairFits(Storable):
    """For member j of pair n: level[n, j, x] + trend_effect[n, x] trend[n, s] + effect[n, j, x] index[n, j, t].

    The stage is s = offset[n, j] + t. `members` [pair, 2] are rows of the data, `seen` marks the
    years that they have, and `misfit` [pair, 2, age] is the root mean square of their residuals.
    """

    members: Tensor
    offset: Tensor
    level: Tensor
    trend_effect: Tensor
    trend: Tensor
    trend_seen: Tensor
    effect: Tensor
    index: Tensor
    seen: Tensor
    converged: Tensor
    misfit: Tensor

    @property
    def lag(self) -> Tensor:
        return self.offset[:, 0] - self.offset[:, 1]

    def relative_scale(self) -> Tensor:
        """The mean absolute yearly change of the specific terms over that of the common one."""

        def movement(effect: Tensor, index: Tensor, seen: Tensor) -> Tensor:
            both = seen[..., 1:] & seen[..., :-1]
            return effect.abs().mean(-1) * (index.diff().abs() * both).sum(-1) / both.sum(-1).clamp(min=1)

        common = movement(self.trend_effect, self.trend, self.trend_seen)
        return movement(self.effect, self.index, self.seen).mean(1) / common.clamp(min=1e-300)

    def processes(
        self,
        names: tuple[str, ...],
        trend: Dynamics,
        specific: Dynamics,
        seed: int = 0,
        trained: list[TrainedDynamics] | None = None,
    ) -> tuple[Process, Process]:
        trained = [] if trained is None else trained
        pairs = [f"{names[i]} with {names[j]}" for i, j in self.members.tolist()]
        sides = [f"{pair}, member {side}" for pair in pairs for side in (1, 2)]

        def series(values: Tensor, seen: Tensor, labels: list[str]) -> Series:
            unique = tuple(f"{label} (pair {row})" for row, label in enumerate(labels))
            return Series(values[None], seen, tuple(range(seen.shape[1])), unique, unique)

        return (
            fit_dynamics(trend, series(self.trend, self.trend_seen, pairs), "trend", seed, trained),
            fit_dynamics(
                specific, series(self.index.flatten(0, 1), self.seen.flatten(0, 1), sides), "deviation", seed, trained
            ),
        )

    def indices(
        self, processes: tuple[Process, Process], futures: list[Tensor], years: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The trend and the specific index [..., pair, member, year] at these positions of the calendar."""
        trend, index = (
            torch.cat(
                [process.series.values[..., : process.series.start].expand(*future.shape[:-1], -1), future], -1
            ).squeeze(-3)
            for process, future in zip(processes, futures, strict=True)
        )
        stages = (self.offset[..., None] + years).flatten(1)
        trend = trend.gather(-1, stages.expand(*trend.shape[:-1], -1)).unflatten(-1, (2, -1))
        return trend, index[..., years].unflatten(-2, (-1, 2))

    def central(self, processes: tuple[Process, Process], first: int, steps: int) -> Tensor:
        """The predictor [pair, member, age, year] from position `first` to `steps` past the data."""
        years = torch.arange(first, self.index.shape[-1] + steps, device=self.index.device)
        trend, index = self.indices(processes, [process.central(steps) for process in processes], years)
        common = self.trend_effect[:, None, :, None] * trend[:, :, None]
        return self.level[..., None] + common + self.effect[..., None] * index[:, :, None]


def joined(parts: list[PairFits]) -> PairFits:
    return PairFits(**{name: torch.cat([getattr(part, name) for part in parts]) for name in parts[0].arguments()})


def fit_pairs(
    data: MortalityData, members: Tensor, lags: Tensor, reach: int, base: str, options: Options
) -> Iterator[PairFits]:
    """The fits of the pairs at their lags, none beyond `reach`, in chunks that bound memory."""
    years, device = len(data.years), members.device
    observed = Observations.of(data, options.weights).map(lambda values: pad(values, (reach, reach)))
    offsets = torch.stack([lags.clamp(min=0), (-lags).clamp(min=0)], 1)
    stages = replace(data.grid, populations=("first", "second")).extended(reach)
    size = max(1, _CELLS_AT_ONCE // (2 * len(data.ages) * (years + reach)))
    for rows, offset in zip(members.split(size), offsets.split(size), strict=True):
        staged = observed.map(lambda values: values.unfold(2, years + reach, 1).transpose(1, 2)).map(
            itemgetter((rows, reach - offset))
        )
        calendar, seen = offset[..., None] + torch.arange(years, device=device), (staged.weight > 0).any(2)
        in_calendar = torch.zeros_like(seen).scatter(-1, calendar, True)
        parts = _fit_acf(staged, stages, in_calendar) if base == "acf" else _fit_cbd(staged, stages, options)
        parts["trend"] = bridged(parts["trend"], seen.any(1))
        common = (parts["trend_effect"][..., None] * parts["trend"][:, None])[:, None]
        fit = parts["level"][..., None] + common + parts["effect"][..., None] * parts["index"][:, :, None]
        squares = (predictor_of(staged.log_rate, LINKS[base]) - fit) ** 2 * staged.weight
        parts["misfit"] = (squares.sum(-1) / staged.weight.sum(-1).clamp(min=1e-300)).sqrt()
        parts["index"] = parts["index"].gather(-1, calendar)
        yield PairFits(rows, offset, trend_seen=seen.any(1), seen=seen.gather(-1, calendar), **parts)


def _first_factor(values: Tensor, mask: Tensor, stages: Grid) -> tuple[Tensor, Tensor, Tensor]:
    """The level, age effect and index of each [..., age, stage] matrix."""
    level = (values * mask).sum(-1) / mask.sum(-1).clamp(min=1)
    centred = (values - level[..., None]) * mask
    each = Groups.of("individual", replace(stages, populations=stages.populations[: values.shape[1]]), values.device)
    effect = principal_axes(centred, each, 1)
    return level, effect[..., 0], regress(centred, mask, effect, each)[..., 0]


def bridged(trend: Tensor, seen: Tensor) -> Tensor:
    """Interpolates stages without data, because the member that lags may still have to pass them."""
    trend, stages = trend.clone(), np.arange(trend.shape[1])
    for row in ((seen.cumsum(1) > 0) & ~seen & (seen.flip(1).cumsum(1) > 0).flip(1)).any(1).nonzero().flatten():
        known = seen[row].cpu().numpy()
        trend[row] = trend.new_tensor(np.interp(stages, stages[known], trend[row].cpu().numpy()[known]))
    return trend


def _pooled(staged: Observations, in_calendar: Tensor) -> tuple[Tensor, Tensor]:
    """Deaths and exposure of both members together.

    A member's missing cell stands in at its usual ratio to the other's rate, or the pool would jump.
    """
    seen = staged.weight > 0
    both, holes = seen & seen.flip(1), in_calendar[:, :, None] & ~seen & seen.flip(1)
    count = both.sum(-1, keepdim=True).clamp(min=1)
    ratio, usual_exposure = (
        (values * both).sum(-1, keepdim=True) / count
        for values in (staged.log_rate - staged.log_rate.flip(1), staged.exposure)
    )
    exposure = staged.exposure * seen + usual_exposure * holes
    deaths = staged.deaths * seen + usual_exposure * holes * (staged.log_rate.flip(1) + ratio).exp()
    return deaths.sum(1, keepdim=True), exposure.sum(1, keepdim=True)


def _fit_acf(staged: Observations, stages: Grid, in_calendar: Tensor) -> dict[str, Tensor]:
    mask, (deaths, exposure) = (staged.weight > 0).double(), _pooled(staged, in_calendar)
    _, trend_effect, trend = _first_factor(log_rates_of(deaths, exposure), (exposure > 0).double(), stages)
    level, effect, index = _first_factor(staged.log_rate - trend_effect[..., None] * trend[:, :, None], mask, stages)
    fits = {"level": level, "trend_effect": trend_effect[:, 0], "trend": trend[:, 0], "effect": effect, "index": index}
    return fits | {"converged": torch.ones_like(level[:, 0, 0], dtype=torch.bool)}


def _fit_cbd(staged: Observations, stages: Grid, options: Options) -> dict[str, Tensor]:
    model, ones = FactorModel([Period(sharing="common"), Period("linear")], "logit"), torch.ones_like(staged.weight[0])
    structure, options = model.lay_on(MortalityData(stages, ones, ones, ones > 0)), replace(options, loss=Binomial())
    solution = estimate(model, problem_of(structure, staged, options), options)
    slope = structure.spread({}, "age_effect_2")[0, :, 0].expand_as(staged.weight[..., 0])
    fits = {
        "level": slope * 0,
        "trend_effect": slope[:, 0] ** 0,
        "effect": slope,
        "converged": solution.converged[:, 0],
    }
    return fits | {"trend": solution.values["period_index_1"][:, 0], "index": solution.values["period_index_2"]}
