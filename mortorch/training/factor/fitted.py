"""A fitted factor model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import starmap
from typing import Any, ClassVar, Self, TypeVar

import pandas as pd
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from mortorch._utils.arguments import Count, checked
from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.dynamics import Dynamics, Process
from mortorch.dynamics.shocks.outliers import shocked_at_jump_off
from mortorch.errors import MortorchError, listing, warn
from mortorch.forecast import Forecast, sample_quantiles
from mortorch.forecast.checks import Basis
from mortorch.models import Constraints, FactorModel
from mortorch.models.declaration import Declaration, Model
from mortorch.models.factor.model import minimises_loss
from mortorch.models.factor.structure import Structure, Values
from mortorch.models.factor.terms import DYNAMICS_OF_ROLE, Cohort, Period
from mortorch.training.factor.bootstrap import Replicates, bootstrap
from mortorch.training.factor.estimation import as_batch, estimate, is_solution, single_problem, structure_of
from mortorch.training.factor.implicit_gradients import values_following
from mortorch.training.factor.indices import index_table
from mortorch.training.factor.projection import Projection, fit_processes, series_by_role
from mortorch.training.factor.refits import estimates
from mortorch.training.factor.statistics import (
    count_parameters,
    deviance_residuals,
    effective_parameters,
    explanation_ratios,
    goodness_of_fit,
    is_smoothed,
)
from mortorch.training.fitted import Holdings
from mortorch.training.fitted_tensors import FittedTensors
from mortorch.training.jump_off import forecast_frame, only_populations_of, report_fitted_starts, with_exposure_of
from mortorch.training.losses import AbsoluteError
from mortorch.training.options import Intervals
from mortorch.training.refits import FITTED_AGAIN, Fit, NextYears, Refit, Refits, options_for_refits, whole_refit

_Fit = TypeVar("_Fit", bound="FittedFactorModel")
_OF_THE_TRAINING_RUN = ("not_converged", "val_loss", "best_epoch", "bootstrap_failed")


@dataclass(frozen=True, eq=False, repr=False)
class FittedFactorModel(FittedTensors):
    """A fitted factor model. The dynamics are fitted to its indices on demand.

    Calling `module` gives the fitted log rates.

    Args:
        grid: The labels of the training data.
        options: The settings of the fit.
        summary: The statistics of the fit.
        model: The model that was fitted.
        data: The training data.
        values: Each effect as [group, position].
        findings: The tables of the search that chose the model, if any did.
        provenance: Where the fit came from, as in `Fitted`.
        trained_dynamics: The weights of learned dynamics, if it has any.
        displaced: Whether the values need not be those of the model's own method: they were changed, stopped
            early or trained by the user.
        standard_projection: Whether the dynamics see the values under the default constraints, and as the model
            recasts them. Checkpoints of release 0.1.0 lack it, and project their values as they are.
    """

    model: FactorModel
    data: MortalityData
    values: Values
    displaced: bool = field(default=False, kw_only=True)
    standard_projection: bool = field(default=False, kw_only=True)

    _follows_module: ClassVar[frozenset[str]] = frozenset({"summary", "values", "displaced", "processes"})

    def declaration(self) -> Declaration:
        return self.model.declaration()

    def holdings(self) -> Holdings:
        return Holdings(self.data, continues="fit", has_fitted_rates=True, has_module=True)

    def basis(self, given: MortalityData | None) -> Basis:
        terms, roles = self.model.terms, {effect.role for effect in self.structure.effects.values()}
        return Basis(
            self.data,
            one_trend=True,
            smooth_in_age=all(isinstance(term, Period | Cohort) and isinstance(term.loading, str) for term in terms),
            has_cohorts=any(isinstance(term, Cohort) for term in terms),
            coherent="deviation" in roles,
            can_anchor=self.options.jump_off == "fitted",
            learns_shocks=bool(self.options.dynamics and self.options.dynamics.shock_parameters),
        )

    def projects_with(self, setting: str, value: Any) -> bool:
        if setting == "dynamics":  # the years that they ignore have no weight in the fit
            before, after = (
                set(dynamics.ignored_years if dynamics else ()) for dynamics in (self.options.dynamics, value)
            )
            return before == after
        return setting == "jump_off" or setting in DYNAMICS_OF_ROLE.values()

    @cached_property
    def structure(self) -> Structure:
        return structure_of(self.model, self.data, self.options)

    @cached_property
    def observations(self) -> Observations:
        return self.options.observations(self.data)

    def _new_module(self) -> nn.Module:
        return self.model.bind(self.structure, self.values)

    def _fields_from_module(self) -> dict[str, Any]:
        return {"values": {name: self.module.effects[name].clone() for name in self.structure.free}}

    def _adopt_change(self) -> None:
        super()._adopt_change()
        if not self.displaced:
            self._bootstraps.clear()
        vars(self)["displaced"] = True

    def _summary_after_change(self, summary: dict[str, Any]) -> dict[str, Any]:
        kept = {name: entry for name, entry in summary.items() if name not in _OF_THE_TRAINING_RUN}
        return kept | self.statistics(summary["n_parameters"]) | self.verdict()

    def verdict(self) -> dict[str, bool]:
        """The summary's entry on convergence, judged from the values alone."""
        return {"converged": is_solution(self.model, self.data, self.options, self.values)}

    def count_parameters(self) -> float:
        """The free parameters of the model and of the loss. Of a smoothed model, their effective number."""
        assert self.options.loss is not None
        if not (is_smoothed(self.structure) and minimises_loss(self.model)):
            return count_parameters(self.structure) + self.options.loss.n_parameters
        # Penalties hold in the default normalisation.
        values = self.model.constrain(self.structure, self.batch_values, Constraints())
        problem = single_problem(self.model, self.data, self.options)
        return effective_parameters(problem, values) + self.options.loss.n_parameters

    def _on_graph(self) -> Self:
        # Values that are functions of something else, such as the deaths, keep that graph.
        return self if any(effect.requires_grad for effect in self.values.values()) else super()._on_graph()

    def statistics(self, n_parameters: float) -> dict[str, Any]:
        """The goodness of the fit, if it has this many free parameters.

        Args:
            n_parameters: The count that the information criteria penalise.
        """
        assert self.options.loss is not None
        return goodness_of_fit(self.data, self.observations, self.log_rates, self.options.loss, n_parameters)

    @property
    def log_rates(self) -> Tensor:
        """Fitted log rates [population, age, year]."""
        return self.structure.log_rates(self.values).expand(self.grid.shape)

    @property
    def batch_values(self) -> Values:
        return as_batch(self.values)

    @property
    def dynamics(self) -> dict[str, Dynamics]:
        chosen = {role: getattr(self.options, setting) for role, setting in DYNAMICS_OF_ROLE.items()}
        return self.model.default_dynamics() | {role: dynamics for role, dynamics in chosen.items() if dynamics}

    @cached_property
    def processes(self) -> dict[tuple[str, ...], Process]:
        return fit_processes(
            *self.to_project(self.batch_values), self.dynamics, self.options.seed, self.trained_dynamics
        )

    def _fit_processes(self) -> None:
        _ = self.processes

    def index_processes(self) -> list[Process]:
        return list(self.processes.values())

    def projected_tables(self, horizon: int, intervals: Intervals, seed: int) -> dict[str, pd.DataFrame]:
        return {"projected_indices": projected_indices(self, horizon, intervals, seed)}

    def to_project(self, values: Values) -> tuple[Structure, Values]:
        """A batch of values in the one form that the dynamics see, since many depend on an index's level or scale.

        Args:
            values: Each effect as [batch, group, position].
        """
        if not self.standard_projection:
            return self.structure, values
        if self.options.constraints != Constraints():
            values = self.model.constrain(self.structure, values, Constraints())
        return self.model.for_projection(self.structure, values)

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
        observed = self.observations
        if self.data.has_exposure:
            return deviance_residuals(self.log_rates, observed)
        return (observed.log_rate - self.log_rates) * self.data.mask

    def residual_surface(self) -> Tensor:
        return self.residuals().where(self.structure.mask, torch.nan)

    def tracking_parameters(self) -> tuple[Self, dict[str, Tensor]]:
        values = {name: effect.detach().requires_grad_() for name, effect in self.values.items()}
        return replace(self, values=values), values

    def refits(self, years: NextYears, horizon: int, data: MortalityData | None, fit: Fit) -> Refits:
        # It may be one member of an ensemble.
        options = options_for_refits(self.options, self.data).with_settings({"ensemble.size": None})
        model, data_sets = self._whole_model(), years.appended_to(self.data)
        assert options.loss is not None
        if self.displaced:
            warn("the parameters were changed or stopped early, unlike refits; the one-year view holds that gap too")
        by_newton = model.declaration().family == "factor" and options.trainer.optimizer in (None, "newton")
        if not by_newton or options.loss.n_parameters:
            return Refits(FITTED_AGAIN, (whole_refit(fit, model, later, options, horizon) for later in data_sets))

        def refit(later: MortalityData, structure: Structure, values: Values | None) -> Refit:
            if values is None:  # a whole fit knows the remedies
                return whole_refit(fit, model, later, options, horizon)
            twin = replace(self, grid=later.grid, options=options, data=later, values=values)
            vars(twin)["structure"] = structure
            return Refit(twin.central_forecast(horizon, None))

        kept = ", but its learned dynamics keep their weights" if self.train_dynamics() else ""
        return Refits(FITTED_AGAIN + kept, starmap(refit, estimates(self.model, data_sets, options)))

    def _whole_model(self) -> Model:
        return self.model

    def tracking_deaths(self, deaths: Tensor) -> Self | None:
        return with_deaths(self, deaths) if follows_deaths(self) else None

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = super().tables() | self._parameter_tables()
        ratios = explanation_ratios(self.log_rates, self.observations)
        tables["explanation_ratios"] = pd.DataFrame({"population": self.grid.populations, "ratio": ratios.tolist()})
        for names, process in self.processes.items():
            role = self.structure.effects[names[0]].role
            prefix = "" if role == "trend" else f"{role}_".removeprefix("stationary_")
            tables |= {prefix + name: table for name, table in process.tables().items()}
        return tables

    def _parameter_tables(self) -> dict[str, pd.DataFrame]:
        tables: dict[str, pd.DataFrame] = {}
        replicates = self.replicates(self.options.intervals, self.options.seed)
        for name in self.structure.free:
            columns = {"value": self.values[name]}
            if replicates:
                tail = (1 - self.options.intervals.level) / 2
                columns["lower"], columns["upper"] = sample_quantiles(replicates.values[name], [tail, 1 - tail])
            tables[name] = self.effect_table(name, **columns)
        for term in self.model.terms:
            tables = term.arrange_tables(tables)
        return tables

    def effect_table(self, name: str, **columns: Tensor) -> pd.DataFrame:
        """Tensors shaped like an effect, as a tidy table of the positions that have data.

        Args:
            name: The effect.
            **columns: The tensors [group, position], by the name of their column.
        """
        effect = self.structure.effects[name]
        labels = [effect.groups.labels, self.structure.labels(effect.axis)]
        index = pd.MultiIndex.from_product(
            labels, names=["population" if effect.groups.individual else "group", effect.axis]
        )
        frame = pd.DataFrame({column: entries.flatten().tolist() for column, entries in columns.items()}, index=index)
        frame = frame[self.structure.estimated(name).flatten().cpu().numpy()].reset_index()
        return frame.drop(columns="none", errors="ignore")

    @cached_property
    def _bootstraps(self) -> dict[tuple[str, int, int], tuple[Replicates, Values]]:
        """The refits, and the solution around which they scatter."""
        return {}

    def replicates(self, intervals: Intervals, seed: int) -> Replicates | None:
        """The bootstrap refits that the intervals ask for, if any, moved to lie around the present values.

        Args:
            intervals: The kind of bootstrap and the number of refits.
            seed: The seed of the resampling.
        """
        if not (intervals.bootstrap and intervals.parameters):
            return None
        key = intervals.bootstrap, intervals.replicates, seed
        if key not in self._bootstraps:
            with torch.no_grad():
                centre = self._solution() if self.displaced else self.values
                self._bootstraps[key] = bootstrap(self.model, self.data, centre, self.options, *key), centre
        refits, centre = self._bootstraps[key]
        moves = {name: effect - centre[name].detach() for name, effect in self.values.items()}
        return replace(refits, values={name: effect + moves[name] for name, effect in refits.values.items()})

    def _solution(self) -> Values:
        solved = estimate(self.model, single_problem(self.model, self.data, self.options), self.options).values
        constrained = self.model.constrain(self.structure, solved, self.options.constraints)
        return {name: effect[0] for name, effect in constrained.items()}

    @checked()
    def switching(self, switches: Sequence[Mapping[str, Any]]) -> Self:
        """A locally coherent fit with other switches of group, without a refit.

        Args:
            switches: As for `LocallyCoherent`.
        """
        other = replace(self, model=self.model.with_switches(switches))
        vars(other)["processes"] = self.processes
        return other

    def _projection(self, horizon: int, anchor: Tensor | None, replicates: Replicates | None = None) -> Projection:
        structure, values = self.to_project(replicates.values if replicates else self.batch_values)
        processes = self.processes
        if replicates:
            processes = fit_processes(
                structure, values, self.dynamics, self.options.seed, self.trained_dynamics, processes
            )
        shift = self._lasting_correction()
        if anchor is not None:
            gap = self._at_jump_off(self.data.log_rates - structure.log_rates(values))
            shift = torch.where(anchor, gap, 0 if shift is None else shift)
        return Projection(structure, values, processes, int(self.data.last_observed.min()) + 1, horizon, shift)

    def _lasting_correction(self) -> Tensor | None:
        """What is added [population, age, 1] to the projected log rates of the terms."""
        return None

    @checked()
    def central_log_rates(self, horizon: Count) -> Tensor:
        """The central forecast [population, age, year] for `horizon` periods after the last, without intervals.

        Args:
            horizon: The number of periods.
        """
        return self._projection(horizon, self._jump_off_anchor()).central()[0, ..., -horizon:]

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        grid, jump_off = forecast_frame(self.data, horizon)
        if intervals.poisson:
            self.data.require_exposure("intervals.poisson")
        self._check_jump_off()
        source = self._on_graph()
        vars(source)["_bootstraps"] = self._bootstraps
        anchor, replicates = self._jump_off_anchor(), source.replicates(intervals, seed)
        projection = source._projection(horizon, anchor)
        drawn = source._projection(horizon, anchor, replicates) if replicates else projection

        def sampler(paths: int, seed: int) -> Iterator[Tensor]:
            return drawn.sample(paths, seed, intervals.process, intervals.drift)

        variance = None if replicates else projection.variance(intervals.process, intervals.drift)
        log_std = None if variance is None else variance[0].sqrt()
        forecast = Forecast(
            grid, projection.central()[0].exp(), jump_off, intervals.level, log_std, sampler, intervals.paths, seed
        )
        forecast = replace(forecast, observed=intervals.poisson, independence=self._independence())
        return only_populations_of(data, with_exposure_of(self.data, forecast))

    def _independence(self) -> str | None:
        """The remedy, if no trend is common to all populations and the dynamics link none of them."""
        effects = self.structure.effects
        for names, process in self.processes.items():
            is_common = any(len(effects[name].groups) == 1 for name in names)
            if effects[names[0]].role == "trend" and (is_common or process.links_owners):
                return None
        return "use dynamics=rwd_correlated, a model with a common trend such as model=li_lee, or model=anchored"

    def _check_jump_off(self) -> None:
        trends = series_by_role(*self.to_project(self.batch_values)).get("trend")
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
        report_fitted_starts(self.data, usable)
        return usable


def projected_indices(fitted: FittedFactorModel, horizon: int, intervals: Intervals, seed: int) -> pd.DataFrame:
    """The fitted and projected indices, as `index_table` gives them."""
    return index_table(fitted.to_project(fitted.batch_values)[0], fitted.processes, horizon, intervals, seed)


def follows_deaths(fitted: FittedFactorModel) -> bool:
    """Whether the parameters are the minimum of a smooth loss."""
    smooth = not isinstance(fitted.options.loss, AbsoluteError) and not fitted.model.match_deaths
    return smooth and minimises_loss(fitted.model) and bool(fitted.summary.get("converged"))


def with_deaths(fitted: _Fit, deaths: Tensor) -> _Fit:
    """The same fit as a differentiable function of `deaths`, a copy of the observed ones."""
    if not follows_deaths(fitted):
        raise MortorchError("gradients in the deaths need a converged fit that minimises a smooth loss")
    data = replace(fitted.data, deaths=deaths)
    values = values_following(fitted.model, fitted.structure, data, fitted.options, fitted.values)
    return replace(fitted, data=data, values=values)
