"""Forecasts each population by averaging common mortality trend (CMT) models with the others."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, get_args

import pandas as pd
import torch
from torch import Tensor, nn

from mortorch._utils.arguments import Count, Natural, checked
from mortorch._utils.randomness import normal, stream
from mortorch.data import MortalityData
from mortorch.dynamics import AR1, ARIMA, Dynamics, Process, RandomWalk
from mortorch.errors import MortorchError, by_number, counted, during, listed, warn
from mortorch.forecast import Forecast
from mortorch.forecast.checks import Basis
from mortorch.models.declaration import FORECASTING, Condition, DataNeeds, Declaration, projected_indices, uses
from mortorch.models.factor.sharing import Groups, Sharing
from mortorch.models.factor.structure import log_rate_of, predictor_of
from mortorch.procedures.clustering.similarity import level_clusters
from mortorch.procedures.common_trend.lagged_pairs import LINKS, PARAMETERS, PairFits, fit_pairs, joined
from mortorch.procedures.search import silently
from mortorch.training.empty_cells import report_empty_cells
from mortorch.training.fit import restricted
from mortorch.training.fitted import Holdings
from mortorch.training.fitted_tensors import FittedTensors
from mortorch.training.jump_off import forecast_frame, only_populations_of, with_exposure_of
from mortorch.training.module_settings import for_the_solver
from mortorch.training.options import Intervals, Options
from mortorch.training.procedure import Procedure

if TYPE_CHECKING:
    from mortorch.training.lightning.trainable_module import TrainableModule

Base = Literal["acf", "cbd"]
Strategy = Literal["rank", "sim", "geo", "kmeans"]
STRATEGIES = get_args(Strategy)
_REMEDY_FOR_INDEPENDENCE = "each has pair models of its own; use model=li_lee or model=anchored"
_SERIES_PATHS_AT_ONCE = 200_000
_ONLY_AS_MODULE = Condition(
    lambda _: False, "its pair models have a method of their own; mortorch.to_module trains them on any loss"
)


def _declaration(base: str) -> Declaration:
    # The deviations follow `dynamics` unless they have their own, so their default adds no drift.
    settings = FORECASTING | projected_indices(("dynamics", ARIMA()), ("deviation_dynamics", RandomWalk(drift=False)))
    settings |= uses("loss", _ONLY_AS_MODULE) | uses("weights")
    if base == "cbd":
        settings |= uses("trainer.max_iterations trainer.tolerance")
    return Declaration(
        settings,
        data=DataNeeds(exposure=base == "cbd", least_populations=2),
        losses=("binomial",) if base == "cbd" else ("mse",),
        solver="Newton's method" if base == "cbd" else "closed form (svd)",
        intervals="dynamics, mixture of pairs",
        gives_module=True,
    )


@checked("model")
class CommonTrend(Procedure):
    """CMT-ACF (`base="acf"`) or CMT-CBD ("cbd") for every pair of populations of the same sex.

    A pair's lag, up to `max_lag` either way, is the one with the least squared error of both
    populations on the last `validation_years` training years. That search projects with random
    walks (and AR(1) deviations for ACF); the final models use `dynamics`, by default automatic
    ARIMA. Short data shortens the validation to a third of the years, and the lag to half the rest.

    A target averages, on the scale of the link, over all references ("sim"), those in its group of
    `groups` ("geo"), those in its of `k` k-means clusters ("kmeans"), or the best few on the
    validation years ("rank"). A target alone in its group uses all references.

    Args:
        base: The model of a pair: augmented common factor, or Cairns-Blake-Dowd.
        strategy: Which references a target averages over.
        max_lag: The most years by which one population may lead the other.
        validation_years: The last training years, on which the lags and the ranks are chosen.
        groups: The groups of the strategy "geo".
        k: The number of clusters of the strategy "kmeans".
    """

    def __init__(
        self,
        base: Base = "acf",
        strategy: Strategy = "rank",
        max_lag: Natural = 10,
        validation_years: Count = 8,
        groups: Sharing = "region",
        k: Count = 8,
    ) -> None:
        self.base, self.strategy, self.max_lag = base, strategy, max_lag
        self.validation_years, self.groups, self.k = validation_years, groups, k

    def declaration(self) -> Declaration:
        return _declaration(self.base)

    def fit(self, data: MortalityData, options: Options) -> "FittedCommonTrend":
        if len(data.years) < 5:
            raise MortorchError("a common trend model needs at least five years; try model=lc")
        if not data.mask.any(2).all():
            raise MortorchError(
                f"there is no exposure in any year for {data.place(~data.mask.any(2, True))}; narrow data.ages"
            )
        sexes = data.grid.sexes if min(Counter(data.grid.sexes).values()) > 1 else (None,) * len(data.populations)
        pairs = [(i, j) for i, j in combinations(range(len(sexes)), 2) if sexes[i] == sexes[j]]
        members, held = torch.tensor(pairs, device=data.mask.device), min(self.validation_years, len(data.years) // 3)
        reach = min(self.max_lag, (len(data.years) - held) // 2)
        with during(f"the lag search, which holds out the last {counted(held, 'year')}"):
            lags, errors = self._search(data, members, reach, held, options)
        fits = joined(list(fit_pairs(data, members, lags, reach, self.base, options)))
        if not fits.converged.all():
            warn(f"{int((~fits.converged).sum())} of {len(members)} pair models did not converge")
        pools = [
            [name for name, its_sex in zip(data.populations, sexes, strict=True) if its_sex == sex]
            for sex in dict.fromkeys(sexes)
        ]
        clusters = [cluster for pool in pools for cluster in level_clusters(data.select(pool), self.k, options.seed)]
        weights = {"sim": torch.ones_like(errors[..., 0]), "rank": _best_few(errors, members)}
        for name, sharing in (("geo", self.groups), ("kmeans", clusters)):
            group = Groups.of(sharing, data.grid, members.device).index[members]
            weights[name] = (group[:, :1] == group[:, 1:]).double().expand(-1, 2)
        summary = {
            "pairs": len(members),
            "validation_years": held,
            "max_lag": reach,
            "converged": bool(fits.converged.all()),
        } | report_empty_cells(data)
        validation = errors.square().sum(-1)
        fitted = FittedCommonTrend(
            data.grid, options.detached(), summary, data, fits, self.base, self.strategy, weights, validation
        )
        fitted.train_dynamics()
        return fitted

    def trainable(self, data: MortalityData, options: Options) -> "TrainableModule":
        return self.fit(data, replace(for_the_solver(options), loss=None)).trainable(data, options)

    def _search(
        self, data: MortalityData, members: Tensor, reach: int, held: int, options: Options
    ) -> tuple[Tensor, Tensor]:
        """Each pair's best lag, and its errors [pair, member, validation cell]."""
        early, early_options = restricted(data, options, years=(data.years[0], data.years[-held - 1]))
        truth, known = predictor_of(data.log_rates[..., -held:], LINKS[self.base]), data.mask[..., -held:]
        specific = AR1() if self.base == "acf" else RandomWalk()
        best_lags = torch.zeros_like(members[:, 0])
        best = truth.new_full((len(members), 2, truth[0].numel()), torch.inf)
        for lag in sorted(range(-reach, reach + 1), key=abs):  # of equal lags, the shortest wins
            parts = []
            for fits in fit_pairs(early, members, torch.full_like(best_lags, lag), reach, self.base, early_options):
                with silently():
                    predicted = fits.central(
                        fits.processes(data.populations, RandomWalk(), specific), len(early.years), held
                    )
                parts.append(((predicted - truth[fits.members]) * known[fits.members]).flatten(2))
            errors = torch.cat(parts)
            better = errors.square().sum((1, 2)) < best.square().sum((1, 2))
            best[better], best_lags[better] = errors[better], lag
        return best_lags, best


def _best_few(errors: Tensor, members: Tensor) -> Tensor:
    """RankAvg: marks for each target the top references whose average has the least validation error."""
    chosen = torch.zeros_like(errors[..., 0])
    for target in members.unique():
        places = (members == target).flatten().nonzero().flatten()
        of_target = errors.flatten(0, 1)[places]
        order = of_target.square().sum(1).argsort(stable=True)
        averages = of_target[order].cumsum(0) / torch.arange(1, len(of_target) + 1, device=of_target.device)[:, None]
        chosen.view(-1)[places[order[: int(averages.square().sum(1).argmin()) + 1]]] = 1
    return chosen


@dataclass(frozen=True, eq=False, repr=False)
class FittedCommonTrend(FittedTensors):
    """`chosen` marks, for each strategy, the models [pair, member] that enter a member's average."""

    data: MortalityData
    fits: PairFits
    base: str
    strategy: str
    chosen: dict[str, Tensor]
    validation_errors: Tensor

    _follows_module: ClassVar[frozenset[str]] = frozenset({"summary", "fits", "processes"})

    def declaration(self) -> Declaration:
        return _declaration(self.base)

    def holdings(self) -> Holdings:
        return Holdings(self.data, continues="fit", has_module=True)

    def basis(self, given: MortalityData | None) -> Basis:
        return Basis(self.data, one_trend=True, smooth_in_age=self.base == "cbd")

    def trainable(self, data: MortalityData, options: Options) -> "TrainableModule":
        # These import Lightning, for which a plain fit does not wait.
        from mortorch.procedures.common_trend.module import CommonTrendModule
        from mortorch.training.factor.gradient.module import continuing

        # A copy, so that a later change to this predictor's `module` does not reach it.
        return CommonTrendModule(replace(self), data, continuing(self, data, options))

    def with_trained(self, fits: PairFits, data: MortalityData, options: Options) -> Self:
        """The same lags and averaging weights, with pair models that a module has trained on this data."""
        summary = self.summary | {"converged": False}
        return replace(self, options=options.detached(), summary=summary, data=data, fits=fits, trained_dynamics=[])

    def _new_module(self) -> nn.Module:
        return nn.ParameterDict({name: nn.Parameter(getattr(self.fits, name).clone()) for name in PARAMETERS})

    def _fields_from_module(self) -> dict[str, Any]:
        return {"fits": replace(self.fits, **{name: self.module[name].clone() for name in PARAMETERS})}

    def _summary_after_change(self, summary: dict[str, Any]) -> dict[str, Any]:
        return summary | {"converged": False}

    @property
    def dynamics(self) -> dict[str, Dynamics]:
        trend = self.options.dynamics or ARIMA()
        return {"trend": trend, "deviation": self.options.deviation_dynamics or trend}

    @cached_property
    def processes(self) -> tuple[Process, Process]:
        trend, deviation = self.dynamics.values()
        return self.fits.processes(self.grid.populations, trend, deviation, self.options.seed, self.trained_dynamics)

    def _fit_processes(self) -> None:
        _ = self.processes

    @checked()
    def with_strategy(self, strategy: Strategy) -> Self:
        """The same pair models, averaged in another way.

        Args:
            strategy: As for `CommonTrend`.
        """
        other = replace(self, strategy=strategy)
        vars(other)["processes"] = self.processes  # spares a second ARIMA search
        return other

    @cached_property
    def shares(self) -> Tensor:
        """[population, pair and member]"""
        belongs = (
            self.fits.members.flatten()
            == torch.arange(len(self.grid.populations), device=self.fits.members.device)[:, None]
        )
        weights = belongs * self.chosen[self.strategy].flatten()
        if alone := [name for name, row in zip(self.grid.populations, weights, strict=True) if not row.any()]:
            have, their = listed(alone, "has", "have"), by_number(len(alone), "its", "their")
            warn(f"{have} no reference in {their} group, and {by_number(len(alone), 'averages', 'average')} over all")
        weights = torch.where(weights.any(1, keepdim=True), weights, belongs)
        return weights / weights.sum(1, keepdim=True)

    def tables(self) -> dict[str, pd.DataFrame]:
        fits, names = self.fits, self.grid.populations
        columns = {
            "population": [names[row] for row in fits.members.flatten().tolist()],
            "reference": [names[row] for row in fits.members.flip(1).flatten().tolist()],
            "lag": torch.stack([fits.lag, -fits.lag], 1).flatten().tolist(),
            "relative_scale": fits.relative_scale().repeat_interleave(2).tolist(),
            "validation_sse": self.validation_errors.flatten().tolist(),
            "weight": self.shares.sum(0).tolist(),
        }
        return {"pairs": pd.DataFrame(columns).sort_values(["population", "reference"], ignore_index=True)}

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        grid, jump_off = forecast_frame(self.data, horizon)
        source, first, link = self._on_graph(), int(self.data.last_observed.min()) + 1, LINKS[self.base]
        fits, processes = source.fits, source.processes
        central = torch.tensordot(self.shares, fits.central(processes, first, horizon).flatten(0, 1), 1)
        years = torch.arange(first, len(self.grid.years) + horizon, device=central.device)

        def sampler(paths: int, seed: int) -> Iterator[Tensor]:
            # Each path of a population comes from one of its pair models.
            generator, size = stream(seed, "pairs"), max(1, _SERIES_PATHS_AT_ONCE // (3 * len(fits.members)))
            picks, parts = torch.multinomial(self.shares.cpu(), paths, True, generator=generator).T.to(years), []
            for pick in picks.split(size):
                futures = [
                    process.sample(horizon, len(pick), generator, intervals.process, intervals.drift)
                    for process in processes
                ]
                both = torch.stack(fits.indices(processes, futures, years)).flatten(2, 3)
                parts.append(both.take_along_dim(pick[None, ..., None], 2))
            trend, index = torch.cat(parts, 1)
            level, common, specific = (
                fits.level.flatten(0, 1)[picks],
                fits.trend_effect[picks // 2],
                fits.effect.flatten(0, 1)[picks],
            )
            # Where a reference is ahead the trend is known, and the misfit is all the error that is left.
            misfit = fits.misfit.flatten(0, 1)[picks]
            for year in range(len(years)):
                noise = misfit * normal(misfit.shape, generator, misfit)
                yield log_rate_of(
                    level + common * trend[..., year, None] + specific * index[..., year, None] + noise, link
                )

        rate = log_rate_of(central, link).exp()
        if intervals.poisson:
            self.data.require_exposure("intervals.poisson")
        forecast = Forecast(grid, rate, jump_off, intervals.level, None, sampler, intervals.paths, seed)
        forecast = replace(forecast, observed=intervals.poisson, independence=_REMEDY_FOR_INDEPENDENCE)
        return only_populations_of(data, with_exposure_of(self.data, forecast))
