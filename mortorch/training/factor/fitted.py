"""A fitted factor model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from mortorch.data import MortalityData
from mortorch.dynamics import Dynamics, Process
from mortorch.dynamics.shocks.outliers import shocked_at_jump_off
from mortorch.errors import MortorchError, listing, warn
from mortorch.forecast import Forecast, sample_quantiles, with_poisson_noise
from mortorch.models import FactorModel, LocallyCoherent
from mortorch.models.factor.structure import Structure, Values
from mortorch.randomness import stream
from mortorch.training.factor.bootstrap import Replicates, bootstrap
from mortorch.training.factor.estimation import structure_of
from mortorch.training.factor.projection import Projection, fit_processes, series_by_role
from mortorch.training.factor.statistics import deviance_residuals, explanation_ratios
from mortorch.training.fitted import Fitted, forecast_frame, only_populations_of
from mortorch.training.options import Intervals


@dataclass(frozen=True, eq=False, repr=False)
class FittedFactorModel(Fitted):
    """`values` holds each effect as [group, position]. The dynamics are fitted to them on demand."""

    model: FactorModel
    data: MortalityData
    values: Values

    @cached_property
    def structure(self) -> Structure:
        return structure_of(self.model, self.data, self.options)

    @cached_property
    def module(self) -> FactorModel:
        """The nn.Module with the fitted parameters; calling it gives the fitted log rates."""
        return self.model.bind(self.structure, self.values)

    @property
    def log_rates(self) -> Tensor:
        """Fitted log rates [population, age, year]."""
        return self.structure.log_rates(self.values).expand(self.grid.shape)

    @property
    def batch_values(self) -> Values:
        return {name: values[None] for name, values in self.values.items()}

    @property
    def dynamics(self) -> dict[str, Dynamics]:
        options = self.options
        chosen = {"trend": options.dynamics, "deviation": options.deviation_dynamics}
        chosen |= dict.fromkeys(("cohort", "stationary_cohort"), options.cohort_dynamics)
        return self.model.default_dynamics() | {role: own for role, own in chosen.items() if own}

    @cached_property
    def processes(self) -> dict[tuple[str, ...], Process]:
        return fit_processes(self.structure, self.batch_values, self.dynamics)

    def in_sample(self, data: MortalityData) -> tuple[Tensor, Tensor]:
        if data.trimmed().grid != self.grid:
            raise MortorchError(f"the model was fitted to {self.data}, not to {data}")
        known = torch.ones_like(self.data.mask)
        for name in self.structure.free:
            known = known & self.structure.spread({name: self.structure.observed(name)}, name)
        margins = data.years.index(self.grid.years[0]), len(data.years) - 1 - data.years.index(self.grid.years[-1])
        return pad(self.log_rates, margins), pad(known, margins) & data.mask

    def residuals(self) -> Tensor:
        """Deviance residuals [population, age, year]; without exposures, those of the log rates."""
        observed = self.options.observations(self.data)
        if self.data.has_exposure:
            return deviance_residuals(self.log_rates, observed)
        return (observed.log_rate - self.log_rates) * self.data.mask

    def tables(self) -> dict[str, pd.DataFrame]:
        tables, replicates = super().tables(), self.replicates(self.options.intervals, self.options.seed)
        for name in self.structure.free:
            columns = {"value": self.values[name]}
            if replicates:
                tail = (1 - self.options.intervals.level) / 2
                columns["lower"], columns["upper"] = sample_quantiles(replicates.values[name], [tail, 1 - tail])
            tables[name] = self.effect_table(name, **columns)
        if clusters := [name for name in self.structure.free if name.startswith("membership")]:
            parts = [tables.pop(name).assign(cluster=number) for number, name in enumerate(clusters, 1)]
            memberships = pd.concat(parts, ignore_index=True).rename(columns={"value": "weight"})
            memberships.insert(1, "cluster", memberships.pop("cluster"))
            tables["memberships"] = memberships
        ratios = explanation_ratios(self.log_rates, self.options.observations(self.data))
        tables["explanation_ratios"] = pd.DataFrame({"population": self.grid.populations, "ratio": ratios.tolist()})
        for names, process in self.processes.items():
            role = self.structure.effects[names[0]].role
            prefix = "" if role == "trend" else f"{role}_".removeprefix("stationary_")
            tables |= {prefix + name: table for name, table in process.tables().items()}
        return tables

    def effect_table(self, name: str, **columns: Tensor) -> pd.DataFrame:
        """Tensors shaped like an effect, as a tidy table of the positions that have data."""
        effect = self.structure.effects[name]
        labels = [effect.groups.labels, self.structure.labels(effect.axis)]
        index = pd.MultiIndex.from_product(
            labels, names=["population" if effect.groups.individual else "group", effect.axis]
        )
        frame = pd.DataFrame({column: own.flatten().tolist() for column, own in columns.items()}, index=index)
        frame = frame[self.structure.estimated(name).flatten().cpu().numpy()].reset_index()
        return frame.drop(columns="none", errors="ignore")

    @cached_property
    def _bootstraps(self) -> dict[tuple[str, int, int], Replicates]:
        return {}

    def replicates(self, intervals: Intervals, seed: int) -> Replicates | None:
        """The bootstrap refits that the intervals ask for, if any."""
        if not (intervals.bootstrap and intervals.parameters):
            return None
        key = intervals.bootstrap, intervals.replicates, seed
        if key not in self._bootstraps:
            self._bootstraps[key] = bootstrap(self.model, self.data, self.values, self.options, *key)
        return self._bootstraps[key]

    def switching(self, switches: Sequence[Mapping[str, Any]]) -> Self:
        """A locally coherent fit with other switches of group, without a refit."""
        if not isinstance(self.model, LocallyCoherent):
            raise MortorchError("only the locally coherent model has groups to switch")
        other = replace(self, model=self.model.with_arguments(switches=switches))
        vars(other)["processes"] = self.processes
        return other

    def _projection(self, horizon: int, anchor: Tensor | None, replicates: Replicates | None = None) -> Projection:
        if replicates:
            values, processes = replicates.values, fit_processes(self.structure, replicates.values, self.dynamics)
            processes = {names: own.with_spread_of(self.processes[names]) for names, own in processes.items()}
        else:
            values, processes = self.batch_values, self.processes
        shift = None
        if anchor is not None:
            shift = torch.where(anchor, self._at_jump_off(self.data.log_rates - self.structure.log_rates(values)), 0)
        return Projection(self.structure, values, processes, int(self.data.last_observed.min()) + 1, horizon, shift)

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        grid, jump_off = forecast_frame(self.data, horizon)
        if intervals.poisson:
            self.data.require_exposure("intervals.poisson")
        self._check_jump_off()
        anchor, replicates = self._jump_off_anchor(), self.replicates(intervals, seed)
        own = self._projection(horizon, anchor)
        drawn = self._projection(horizon, anchor, replicates) if replicates else own

        def sampler(paths: int, seed: int) -> Iterator[Tensor]:
            exposure, counts = self._at_jump_off(self.data.exposure)[..., 0], stream(seed, "deaths")
            for log_rate in drawn.sample(paths, seed, intervals.process, intervals.drift):
                yield with_poisson_noise(log_rate, exposure, counts) if intervals.poisson else log_rate

        variance = None if replicates or intervals.poisson else own.variance(intervals.process, intervals.drift)
        log_std = None if variance is None else variance[0].sqrt()
        forecast = Forecast(
            grid, own.central()[0].exp(), jump_off, intervals.level, log_std, sampler, intervals.paths, seed
        )
        return only_populations_of(data, forecast)

    def _check_jump_off(self) -> None:
        trends = series_by_role(self.structure, self.batch_values).get("trend")
        if trends and not self.dynamics["trend"].treats_shocks and (shocked := shocked_at_jump_off(trends[1])):
            warn(
                f"the jump-off year looks like a shock for {listing(shocked)}, and the forecast carries it on; "
                "use dynamics=best_estimate with dynamics.years=[...], or end the training years before it"
            )

    def _at_jump_off(self, cells: Tensor) -> Tensor:
        cells = cells.expand(*cells.shape[:-3], *self.grid.shape)
        return cells.gather(-1, self.data.last_observed[:, None, None].expand(*cells.shape[:-1], 1))

    def _jump_off_anchor(self) -> Tensor | None:
        """The cells [population, age, 1] that start from their observed rate."""
        if self.options.jump_off == "fitted":
            return None
        usable = self._at_jump_off(self.structure.mask & (self.data.deaths > 0))
        if not usable.all():
            warn(f"{int((~usable).sum())} jump-off cells without deaths or weight start from the fitted rate")
        return usable
