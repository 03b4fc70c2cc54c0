"""What the simple baselines share: a rule for any jump-off year, and intervals from its errors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.randomness import stream
from mortorch._utils.storable import Storable
from mortorch.data import Grid, MortalityData
from mortorch.data.history import History
from mortorch.errors import by_number, counted, warn
from mortorch.forecast import Forecast
from mortorch.forecast.checks import Basis
from mortorch.models.declaration import COUNTING_NOISE, FORECASTING, Declaration
from mortorch.procedures.baselines.levels_and_slopes import LEVEL_YEARS
from mortorch.training.empty_cells import report_empty_cells
from mortorch.training.fitted import Fitted, Holdings
from mortorch.training.jump_off import forecast_frame, only_populations_of, with_exposure_of
from mortorch.training.options import Intervals, Options
from mortorch.training.procedure import Procedure
from mortorch.training.refits import Fit, NextYears, Refit, Refits
from mortorch.uncertainty import age_bands
from mortorch.uncertainty.past_errors import Hindcast, PastErrors, scarcity_of

_BACKTEST_YEARS, _BACKTEST_LEAD_YEARS, _BACKTEST_ORIGINS = 25, 15, 7
_YEARS_BEFORE_A_BACKTEST = 8
_DECLARATION = Declaration(FORECASTING | COUNTING_NOISE, solver="fixed rule", intervals="its past errors")


class Rule(Storable):
    """A way to continue the log rates from any jump-off year."""

    def log_rates(self, history: History, origins: Tensor, leads: int) -> Tensor:
        """[population, age, origin, lead], for 1 to `leads` periods after each origin."""
        raise NotImplementedError


class FittedBaseline(Fitted):
    """A predictor without parameters, which continues the `data` of its fit."""

    data: MortalityData

    def holdings(self) -> Holdings:
        return Holdings(self.data, continues="fit")

    def basis(self, given: MortalityData | None) -> Basis:
        return Basis(self.data, baseline=True)

    def _frame(self, horizon: int, intervals: Intervals) -> tuple[Grid, tuple[int, ...]]:
        """The `forecast_frame`, after a look at what was asked for."""
        if intervals.poisson:
            self.data.require_exposure("intervals.poisson")
        if torch.is_grad_enabled():
            warn("this baseline has no parameters, so its forecast carries no gradients")
        return forecast_frame(self.data, horizon)


@dataclass(frozen=True, eq=False, repr=False)
class FittedRule(FittedBaseline):
    """log m = the rule's forecast + the standard deviation of its past errors x a correlated normal field."""

    data: MortalityData
    rule: Rule
    errors: PastErrors

    def declaration(self) -> Declaration:
        return _DECLARATION

    def refits(self, years: NextYears, horizon: int, data: MortalityData | None, fit: Fit) -> Refits:
        twins = (replace(self, grid=later.grid, data=later) for later in years.appended_to(self.data))
        results = (Refit(twin.central_forecast(horizon, None)) for twin in twins)
        return Refits("the rule keeps whatever it has learned and reads the new year", results)

    def tables(self) -> dict[str, pd.DataFrame]:
        terms = pd.DataFrame(self.errors.terms.tolist(), columns=["constant", "lead", "lead_squared", "scarcity"])
        terms.insert(0, "age_band", age_bands.LABELS)
        present = age_bands.bands_of(self.grid, torch.device("cpu")).unique().tolist()
        return super().tables() | {"error_variance": terms.iloc[present].reset_index(drop=True)}

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        grid, jump_off = self._frame(horizon, intervals)
        log_rate, log_std = self._on_calendar(len(grid.years))
        field = self.errors.field

        def sampler(paths: int, seed: int) -> Iterator[Tensor]:
            draws = field.draws(paths, grid, stream(seed, "past errors"), log_rate)
            for centre, spread, draw in zip(log_rate.unbind(-1), log_std.unbind(-1), draws, strict=False):
                yield centre + spread * draw

        observed = intervals.noise or intervals.poisson
        forecast = Forecast(
            grid, log_rate.exp(), jump_off, intervals.level, log_std, sampler, intervals.paths, seed, observed=observed
        )
        return only_populations_of(data, with_exposure_of(self.data, forecast))

    def _on_calendar(self, periods: int) -> tuple[Tensor, Tensor]:
        """Log rates and their standard deviations [population, age, year], from the year after the first jump-off."""
        history, ends = History.of(self.data), self.data.last_observed
        origins, origin_of_row = ends.unique(return_inverse=True)
        rows, steps = (torch.arange(count, device=ends.device) for count in (len(ends), periods))
        by_origin = self.rule.log_rates(history, origins, periods)
        scarcity = scarcity_of(history, origins, by_origin)[rows, :, origin_of_row]
        by_lead = by_origin[rows, :, origin_of_row]
        variance = self.errors.variance(self.grid, (steps + 1).to(by_lead) * self.grid.year_step, scarcity)
        return on_calendar(self.data, by_lead, variance)


def on_calendar(data: MortalityData, by_lead: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """From log rates and variances by lead to log rates and standard deviations by year, as a `Forecast` holds them."""
    return log_rates_on_calendar(data, by_lead), spread_on_calendar(data, variance.sqrt())


def log_rates_on_calendar(data: MortalityData, by_lead: Tensor) -> Tensor:
    """From [population, age, lead] to years. Up to its jump-off, a population has its observed log rates."""
    return observed_until_jump_off(data, by_lead.gather(-1, lead_positions(data, by_lead).clamp(min=0)))


def observed_until_jump_off(data: MortalityData, log_rate: Tensor) -> Tensor:
    """For the years after the first jump-off. A population that ends later shows its observed log rates until then."""
    ends = data.last_observed
    past = (ends.min() + 1 + torch.arange(log_rate.shape[-1], device=ends.device)).clamp(max=len(data.years) - 1)
    recorded = (lead_positions(data, log_rate) < 0) & data.mask[..., past]
    return torch.where(recorded, data.log_rates[..., past], log_rate)


def spread_on_calendar(data: MortalityData, by_lead: Tensor) -> Tensor:
    """From [..., population, age, lead] to years. Up to its jump-off, a population has no spread."""
    position = lead_positions(data, by_lead)
    return by_lead.gather(-1, position.clamp(min=0)) * (position >= 0)


def lead_positions(data: MortalityData, by_lead: Tensor) -> Tensor:
    """Where each year after the first jump-off lies among a population's leads; negative up to its jump-off."""
    ends = data.last_observed
    steps = torch.arange(by_lead.shape[-1], device=ends.device)
    return (steps - (ends - ends.min())[:, None, None]).expand_as(by_lead)


class Extrapolation(Procedure):
    """A baseline that continues by a `Rule`, with intervals from that rule's errors inside the training years."""

    def declaration(self) -> Declaration:
        return _DECLARATION

    def rule_and_hindcast(self, data: MortalityData, seed: int) -> tuple[Rule, Hindcast | None]:
        """The rule for the forecast, and out-of-sample forecasts of the training years if there are enough."""
        raise NotImplementedError

    def fit(self, data: MortalityData, options: Options) -> Fitted:
        warn_of_ages_without_data(data)
        rule, hindcast = self.rule_and_hindcast(data, options.seed)
        errors = PastErrors.of(hindcast, data)
        if not errors.years_seen:
            warn(
                "the data has too few years or deaths to measure the model's past errors, so its intervals "
                "rest on an assumed variance; add earlier years or larger populations"
            )
        summary = {"longest_backtest_lead": errors.years_seen} | report_empty_cells(data)
        return FittedRule(data.grid, options.detached(), summary, data, rule, errors)


class FixedRule(Extrapolation, Rule):
    """A rule that keeps nothing from its fit, so that its forecast from any earlier year is out of sample."""

    def rule_and_hindcast(self, data: MortalityData, seed: int) -> tuple[Rule, Hindcast | None]:
        return self, hindcast_of(self, History.of(data))


def hindcast_of(rule: Rule, history: History, first: int = 0, count: int = _BACKTEST_ORIGINS) -> Hindcast | None:
    """The rule's forecasts from up to `count` recent origins, none before `first`; None if the history is too short."""
    last = len(history.grid.years) - 1
    enough_years = history.periods(_YEARS_BEFORE_A_BACKTEST, least=2) - 1
    first = max(first, last - history.periods(_BACKTEST_YEARS), enough_years)
    if first >= last:
        return None
    origins = torch.arange(first, last, -((first - last) // count), device=history.deaths.device)
    leads = min(history.periods(_BACKTEST_LEAD_YEARS), last - first)
    return Hindcast(origins, rule.log_rates(history, origins, leads))


def warn_of_ages_without_data(data: MortalityData) -> None:
    back = data.periods_before_end * data.grid.year_step
    lacking = ~(data.mask & (back < LEVEL_YEARS)).any(-1, keepdim=True) & (back == 0)
    if lacking.any():
        count = int(lacking.sum())
        their = by_number(count, "its", "their")
        warn(
            f"{counted(count, 'age has', 'ages have')} no data in {their} population's last {LEVEL_YEARS} years "
            f"(first: {data.place(lacking)}); {their} rates are inferred from the other ages"
        )
