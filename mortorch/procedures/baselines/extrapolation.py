"""What the naive, trend and boosted baselines share: a rule for any jump-off year, and intervals from its errors."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.randomness import stream
from mortorch._utils.storable import Storable
from mortorch.data import MortalityData
from mortorch.data.history import History
from mortorch.dynamics import RandomWalk
from mortorch.errors import by_number, counted, listing, warn
from mortorch.forecast import Forecast
from mortorch.procedures.baselines.levels_and_slopes import LEVEL_YEARS
from mortorch.training.fitted import (
    Fitted,
    Procedure,
    forecast_frame,
    only_populations_of,
    report_empty_cells,
    with_exposure_of,
)
from mortorch.training.options import Intervals, Options
from mortorch.uncertainty import age_bands
from mortorch.uncertainty.past_errors import Hindcast, PastErrors, scarcity_of

_BACKTEST_YEARS, _BACKTEST_LEAD_YEARS, _BACKTEST_ORIGINS = 25, 15, 7
_YEARS_BEFORE_A_BACKTEST = 8
_UNUSED_OPTIONS = ("loss", "deviation_dynamics", "cohort_dynamics", "shrink", "validation")
_UNUSED_INTERVALS = ("process", "drift", "bootstrap", "parameters", "out_of_bag")


class Rule(Storable):
    """A way to continue the log rates from any jump-off year."""

    def log_rates(self, history: History, origins: Tensor, leads: int) -> Tensor:
        """[population, age, origin, lead], for 1 to `leads` periods after each origin."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False)
class FittedRule(Fitted):
    """log m = the rule's forecast + the standard deviation of its past errors x a correlated normal field."""

    data: MortalityData
    rule: Rule
    errors: PastErrors

    def tables(self) -> dict[str, pd.DataFrame]:
        terms = pd.DataFrame(self.errors.terms.tolist(), columns=["constant", "lead", "lead_squared", "scarcity"])
        terms.insert(0, "age_band", age_bands.LABELS)
        present = age_bands.bands_of(self.grid, torch.device("cpu")).unique().tolist()
        return super().tables() | {"error_variance": terms.iloc[present].reset_index(drop=True)}

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        if intervals != self.options.intervals:
            check_intervals(intervals, self.data)
        if torch.is_grad_enabled():
            warn("this baseline has no parameters, so its forecast carries no gradients")
        grid, jump_off = forecast_frame(self.data, horizon)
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
        origins, own_origin = ends.unique(return_inverse=True)
        rows, steps = (torch.arange(count, device=ends.device) for count in (len(ends), periods))
        by_origin = self.rule.log_rates(history, origins, periods)
        scarcity = scarcity_of(history, origins, by_origin)[rows, :, own_origin]
        by_lead = by_origin[rows, :, own_origin]
        variance = self.errors.variance(self.grid, (steps + 1).to(by_lead) * self.grid.year_step, scarcity)
        return on_calendar(self.data, by_lead, variance)


def on_calendar(data: MortalityData, by_lead: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """From log rates and variances by lead to log rates and standard deviations by year, as a `Forecast` holds them."""
    ends = data.last_observed
    steps = torch.arange(by_lead.shape[-1], device=ends.device)
    position = (steps - (ends - ends.min())[:, None, None]).expand_as(by_lead)
    log_rate, variance = (own.gather(-1, position.clamp(min=0)) for own in (by_lead, variance))
    past = (ends.min() + 1 + steps).clamp(max=len(data.years) - 1)
    recorded = (position < 0) & data.mask[..., past]
    return torch.where(recorded, data.log_rates[..., past], log_rate), variance.sqrt() * (position >= 0)


class Extrapolation(Procedure):
    """A baseline that continues by a `Rule`, with intervals from that rule's errors inside the training years."""

    def rule_and_hindcast(self, data: MortalityData, seed: int) -> tuple[Rule, Hindcast | None]:
        """The rule for the forecast, and out-of-sample forecasts of the training years if there are enough."""
        raise NotImplementedError

    def fit(self, data: MortalityData, options: Options) -> Fitted:
        check_options(options)
        check_intervals(options.intervals, data)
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


def check_options(options: Options, who: str = "baseline") -> None:
    unused = [name for name in _UNUSED_OPTIONS if getattr(options, name)]
    if options.dynamics not in (None, RandomWalk()):  # the command's default
        unused.append("dynamics")
    if options.jump_off != "fitted":
        unused.append("jump_off")
    if options.weights is not None and ((options.weights != 0) & (options.weights != 1)).any():
        unused.append("cell weights other than 0 and 1")
    if unused:
        warn(f"these settings have no effect on this {who}: {listing(unused)}")


def check_intervals(intervals: Intervals, data: MortalityData, who: str = "baseline") -> None:
    if intervals.poisson:
        data.require_exposure("intervals.poisson")
    if unused := [
        f"intervals.{name}" for name in _UNUSED_INTERVALS if getattr(intervals, name) != getattr(Intervals, name)
    ]:
        warn(f"this {who}'s intervals come from its past errors, so these have no effect: {listing(unused)}")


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
