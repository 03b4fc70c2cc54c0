"""What `fit` returns, whatever the model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

import pandas as pd
import torch
from torch import Tensor, nn

from mortorch._utils.arguments import Natural, checked
from mortorch._utils.storable import Storable
from mortorch.data import Grid, MortalityData
from mortorch.dynamics import Process
from mortorch.errors import MortorchError, warn
from mortorch.forecast import Forecast
from mortorch.forecast.checks import Basis, failed_checks, summaries, unchecked
from mortorch.forecast.checks.running import checks_wanted
from mortorch.models.declaration import Declaration, Model
from mortorch.training.idle_settings import idle_settings, reported_once
from mortorch.training.module_watch import FollowsModule
from mortorch.training.options import Horizon, Intervals, Options
from mortorch.training.refits import (
    FITTED_AGAIN,
    KEEPS_WEIGHTS,
    Fit,
    NextYears,
    Refit,
    Refits,
    options_for_refits,
    whole_refit,
)
from mortorch.training.storage import checkpoint
from mortorch.training.storage.provenance import Provenance

Findings = dict[str, list[dict[str, Any]]]
"""The rows of tables, by name."""


@dataclass(frozen=True, eq=False)
class Holdings:
    """What a predictor holds. Callers ask for this, and never for its class or its attributes.

    Args:
        history: The observed years that it keeps, if any.
        parts: The predictors whose forecasts it builds on.
        continues: Whether a forecast starts where its "fit" ends, or where the "data" ends that it is given.
            None leaves that to the parts.
        keeps_centre: Whether its central forecast and its fitted rates are those of its only part.
        has_fitted_rates: Whether `in_sample(history)` gives rates that its forecast continues.
        has_module: Whether `module` gives parameters that a differentiable forecast reaches.
        has_paths: Whether its forecasts can be sampled.
        has_fixed_ages: Whether it takes new data, but only at the ages on which it was trained.
        periods_read: How many last periods of the data a forecast reads, if it is differentiable in their deaths with
            all weights held fixed. It is 0 for a network that reads none, and None for any other model.
        members: The size of the ensemble from which `of_members` can choose; 0 if it is no ensemble.
    """

    history: MortalityData | None = None
    parts: tuple["Fitted", ...] = ()
    continues: Literal["fit", "data"] | None = None
    keeps_centre: bool = False
    has_fitted_rates: bool = False
    has_module: bool = False
    has_paths: bool = True
    has_fixed_ages: bool = False
    periods_read: int | None = None
    members: int = 0

    @classmethod
    def of_parts(cls, *parts: "Fitted", keeps_centre: bool = False) -> "Holdings":
        """What a predictor holds that is made of others.

        Args:
            *parts: Those predictors.
            keeps_centre: Whether it leaves the central forecast of its only part as it is.
        """
        held = [part.holdings() for part in parts]
        periods = [part.periods_read for part in held if part.periods_read is not None]
        return cls(
            next((part.history for part in held if part.history is not None), None),
            parts,
            keeps_centre=keeps_centre,
            has_fitted_rates=keeps_centre and held[0].has_fitted_rates,
            has_module=all(part.has_module for part in held),
            has_paths=all(part.has_paths for part in held),
            has_fixed_ages=any(part.has_fixed_ages for part in held),
            periods_read=max(periods) if len(periods) == len(held) else None,
        )


@dataclass(frozen=True, eq=False, repr=False)
class Fitted(FollowsModule, Storable):
    """A predictor, as `fit` and `load` return it.

    The parameters of `module` may be changed. Summary, forecasts, tables and checkpoints follow them.

    Args:
        grid: The labels of its training data.
        options: The settings of the fit.
        summary: The statistics of the fit.
        findings: The rows of the tables that the fit found besides its parameters, by name.
        provenance: The versions, the data's fingerprint, the user's code and the device of the fit. None means
            unverified, as for a checkpoint of an earlier release.
    """

    grid: Grid
    options: Options
    summary: dict[str, Any]
    findings: Findings = field(default_factory=dict, kw_only=True)
    provenance: Provenance | None = field(default=None, kw_only=True)

    _notes: ClassVar[tuple[str, ...]] = ("provenance",)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.summary})"

    @checked()
    def forecast(
        self,
        horizon: Horizon = 30,
        data: MortalityData | None = None,
        intervals: Intervals | None = None,
        seed: Natural | None = None,
        *,
        differentiable: bool = False,
        covariates: Any = None,
    ) -> Forecast:
        """The `horizon` periods after the data's last one.

        Args:
            horizon: The number of periods.
            data: Names the populations to forecast, by default those of the fit. A network continues from this data,
                which may be new; other models continue from their fit.
            intervals: The errors that the intervals cover, by default those chosen for the fit.
            seed: The seed of the simulated paths, by default that of the fit.
            differentiable: Whether rates and paths carry gradients to the parameters of `module`.
            covariates: A table of their future values, for a model that was fitted with covariates.

        Returns:
            The forecast. Its `checks` are the plausibility checks that it fails; each kind gives one warning.
        """
        seed = self.options.seed if seed is None else seed
        self._follow_module()
        source = self if covariates is None else self.with_covariates(covariates)
        if source is None:
            raise MortorchError(
                "this model was fitted without covariates, so its forecast takes none; "
                "leave them out, or fit models.Neural(..., covariates=...)"
            )
        data, intervals = data and data.trimmed(), intervals or self.options.intervals
        self._warn_of_unread_years(data)
        with torch.set_grad_enabled(differentiable), unchecked(), reported_once(self, self._idle_among(intervals)):
            forecast = source._forecast(horizon, data, intervals, seed)
        forecast.warn_of_absurd("forecast", forecast.rate)
        basis = self.basis(data) if checks_wanted() else None
        failures = failed_checks(forecast, basis) if basis is not None else ()
        for message in summaries(failures):
            warn(message)
        return replace(forecast, trained_until=self.last_training_year, checks=failures)

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        """Runs with autograd on exactly if the forecast is to be differentiable."""
        raise NotImplementedError

    def central_forecast(self, horizon: int, data: MortalityData | None) -> Forecast:
        """The rates of `forecast`, unchecked and perhaps without intervals. They are differentiable if autograd is on.

        Args:
            horizon: The number of periods.
            data: As in `forecast`.
        """
        with unchecked():
            return self.forecast(horizon, data, differentiable=torch.is_grad_enabled())

    def refits(self, years: NextYears, horizon: int, data: MortalityData | None, fit: Fit) -> Refits:
        """The central forecasts after each of many next years, with the same model and settings.

        What a search has chosen stays, and a predictor that continues from data keeps its weights.

        Args:
            years: The outcomes of the next year.
            horizon: The number of periods after it.
            data: The data that a network continues from; by default that of the fit.
            fit: Fits a model to data with options.
        """
        holdings, model = self.holdings(), vars(self).get("_procedure")
        if holdings.keeps_centre:
            return holdings.parts[0].refits(years, horizon, data, fit)
        if holdings.continues == "data" and (history := data or holdings.history) is not None:
            if holdings.periods_read == 0:
                warn(
                    "this network keeps its weights and reads no past years, so a new year cannot change its forecast, "
                    "and the one-year capital is too low; use a model that reads them, such as model=auto"
                )
            forecasts = (self.central_forecast(horizon, later) for later in years.appended_to(history))
            return Refits(KEEPS_WEIGHTS, map(Refit, forecasts))
        if model is None or holdings.history is None:
            lack = "it holds no data" if holdings.history is None else "its checkpoint does not hold its model"
            raise MortorchError(
                f"this {type(self).__name__} cannot be fitted again, since {lack}; "
                "ask for the one-year view in the run or the script that fits it"
            )
        options, data_sets = options_for_refits(self.options, holdings.history), years.appended_to(holdings.history)
        return Refits(FITTED_AGAIN, (whole_refit(fit, model, later, options, horizon) for later in data_sets))

    def of_members(self, positions: Sequence[int]) -> Self:
        """The ensemble of some of the `holdings().members`. It keeps the noise that was estimated for all of them.

        Args:
            positions: Their positions, from 0.
        """
        raise MortorchError(f"a {type(self).__name__} is no ensemble of networks")

    def declaration(self) -> Declaration:
        """The settings that its forecasts use, and further training if it can have any."""
        return Declaration()

    def holdings(self) -> Holdings:
        """What it holds. By default that is the data and the predictors among its fields."""
        fields = list(self.arguments().values())
        entries = [entry for value in fields for entry in (value if isinstance(value, list | tuple) else [value])]
        if parts := [entry for entry in entries if isinstance(entry, Fitted)]:
            return Holdings.of_parts(*parts)
        history = next((value for value in fields if isinstance(value, MortalityData)), None)
        has_fitted_rates = history is not None and type(self).in_sample is not Fitted.in_sample
        return Holdings(history, has_fitted_rates=has_fitted_rates, has_module=type(self).module is not Fitted.module)

    def basis(self, given: MortalityData | None) -> Basis | None:
        """What the plausibility checks must know of a forecast; None if there is no data to check it against.

        Args:
            given: The data that the forecast was given, if any.
        """
        holdings = self.holdings()
        if bases := [basis for part in holdings.parts if (basis := part.basis(given))]:
            return Basis.joint(bases)
        if holdings.continues == "fit" and holdings.history is not None:
            return Basis(holdings.history, one_trend=True)
        origin = given or holdings.history
        return None if origin is None else Basis(origin)

    def index_processes(self) -> list[Process]:
        """The fitted time-series models of its period and cohort indices, if it is a factor model."""
        return []

    def residual_surface(self) -> Tensor | None:
        """The residuals [population, age, year] on `grid`, NaN where no cell was fitted; None if it has none."""
        return None

    def tracking_parameters(self) -> tuple[Self, dict[str, Tensor]]:
        """A twin whose differentiable forecasts reach copies of the parameters, and those copies by name."""
        return self, {}

    def tracking_deaths(self, deaths: Tensor) -> Self | None:
        """A twin whose fit is a differentiable function of the deaths; None if it cannot be made one.

        A network's weights are held fixed: its twin follows the deaths only in the years that a forecast reads.

        Args:
            deaths: A copy of those in `holdings().history` that requires a gradient.
        """
        return None

    def projected_tables(self, horizon: int, intervals: Intervals, seed: int) -> dict[str, pd.DataFrame]:
        """What it projects on the way to a forecast, as tidy tables: for a factor model, its indices.

        Args:
            horizon: The number of periods.
            intervals: What the bounds cover.
            seed: That of the sampled paths.
        """
        return {}

    def _idle_among(self, intervals: Intervals) -> dict[str, str]:
        """The settings of these intervals that cannot take effect, but for those of which the fit has warned."""
        if intervals == self.options.intervals:
            return {}
        known = idle_settings(self, None, self.options)
        idle = idle_settings(self, None, replace(self.options, intervals=intervals))
        return {name: reason for name, reason in idle.items() if name not in known}

    def _warn_of_unread_years(self, data: MortalityData | None) -> None:
        if data is None or (holdings := self.holdings()).continues != "fit" or holdings.history is None:
            return
        ends = dict(zip(holdings.history.populations, holdings.history.last_years, strict=True))
        given = zip(data.populations, data.last_years, strict=True)
        if others := [(name, end) for name, end in given if ends.get(name, end) != end]:
            name, end = others[0]
            warn(
                f"this model continues from its own fit, so the years of `data` have no effect: {name} ends in {end} "
                f"there, but is forecast from {ends[name]}; fit the model again to start from other years"
            )

    def projects_with(self, setting: str, value: Any) -> bool:
        """Whether a copy with this value in its `options` forecasts as a new fit with that value would.

        Args:
            setting: A name as in `Options.by_name`, such as "jump_off".
            value: Its new value.
        """
        return False

    def with_covariates(self, table: Any) -> Self | None:
        """The predictor with these covariates and the same module; None if it takes none.

        Args:
            table: The covariates, with their future values.
        """
        return None

    def tuned(self, data: MortalityData, options: Options) -> "Fitted | None":
        """The predictor after further training on this data, if it has its own way to do that.

        Args:
            data: The data to train on.
            options: The keywords of `mortorch.fit`.
        """
        return None

    def trainable(self, data: MortalityData, options: Options) -> nn.Module:
        """A `TrainableModule` with a copy of its parameters, if it declares `gives_module`.

        Args:
            data: The training data.
            options: The keywords of `mortorch.to_module`.
        """
        raise no_module(self)

    @property
    def module(self) -> nn.Module:
        """The nn.Module whose parameters get the gradients of a differentiable forecast."""
        raise MortorchError(f"a {type(self).__name__} has no module with parameters")

    @property
    def last_training_year(self) -> int:
        return int(self.summary.get("last_training_year", self.grid.years[-1]))

    @property
    def is_pretrained(self) -> bool:
        """Whether it rests on weights that were learned from other data. Its summary or that of a part says so."""
        return bool(self.summary.get("pretrained")) or any(part.is_pretrained for part in self.holdings().parts)

    @property
    def continues_data(self) -> bool:
        """Whether a forecast starts from the data that it is given. If not, that data only names populations."""
        holdings = self.holdings()
        if holdings.continues is None:
            return any(part.continues_data for part in holdings.parts)
        return holdings.continues == "data"

    @property
    def holds_data(self) -> bool:
        """Whether it can forecast without being given data."""
        holdings = self.holdings()
        needs_data = holdings.continues == "data" and holdings.history is None
        return not needs_data and all(part.holds_data for part in holdings.parts)

    def in_sample(self, data: MortalityData) -> tuple[Tensor, Tensor]:
        """Fitted log rates on the grid of `data`, and the observed cells that have one.

        Args:
            data: The cells to fit, usually the training data.
        """
        raise MortorchError(
            "this model only forecasts, and has no fitted rates to cross-validate or explain; "
            "judge it by a backtest (data.origins)"
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        """The fitted parameters, and what else the fit found, as tidy tables."""
        return {name: pd.DataFrame(rows) for name, rows in self.findings.items()}

    @checked()
    def save(self, path: str | Path) -> None:
        """Writes a checkpoint, which `mortorch.load` reads.

        Args:
            path: The file to write.
        """
        checkpoint.write(path, self)


def no_module(model: Model | Fitted) -> MortorchError:
    """The error for what `mortorch.to_module` cannot take."""
    return MortorchError(
        f"a {type(model).__name__} is not one module; use mortorch.fit, or pass one of the models that it rests on"
    )


def tracked_part(part: MortalityData, tracked: MortalityData) -> MortalityData | None:
    """`part` with the deaths of `tracked`, which carry a gradient; None unless its observations are among those."""
    try:
        ages, years = (part.ages[0], part.ages[-1]), (part.years[0], part.years[-1])
        cut = tracked.select(part.populations, ages=ages, years=years)
    except MortorchError:
        return None
    if cut.grid != part.grid or not cut.deaths[part.recorded].equal(part.deaths[part.recorded]):
        return None
    return replace(part, deaths=cut.deaths)
