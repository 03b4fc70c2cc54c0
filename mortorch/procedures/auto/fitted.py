"""The predictor of `Auto`: the outlook of its network, kept coherent, with joint paths."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from mortorch._utils.randomness import normal, stream
from mortorch.data import MortalityData
from mortorch.data.history import History
from mortorch.errors import counted, listing
from mortorch.forecast import Forecast
from mortorch.forecast.quantile_curve import QuantileCurve, normal_scores
from mortorch.models.declaration import COUNTING_NOISE, FORECASTING, GRADIENT_METHOD, LOGGING, ONE_DEVICE, Declaration
from mortorch.models.neural.panel_filter.network import SEX_SIGNS, PanelFilter
from mortorch.models.neural.panel_filter.outlook import TAIL_DEVIATIONS, TAIL_PROBABILITIES, Outlook
from mortorch.models.neural.panel_filter.series import Counts
from mortorch.procedures.auto import coherence
from mortorch.procedures.auto.pandemic_years import FIRST_YEAR, LAST_YEAR
from mortorch.procedures.auto.predictor import AutoPredictor, Reason, counting_variance, recent_of
from mortorch.procedures.auto.side_by_side import side_by_side
from mortorch.procedures.auto.wholes import Whole, wholes_of
from mortorch.procedures.baselines.extrapolation import lead_positions, observed_until_jump_off
from mortorch.procedures.baselines.trend import TrendLines
from mortorch.training.fitted import Fitted
from mortorch.training.jump_off import forecast_frame, with_exposure_of
from mortorch.training.options import Intervals, Options
from mortorch.training.refits import KEEPS_WEIGHTS, Fit, NextYears, Refit, Refits, in_chunks

_WIDEST_DEVIATION = 0.75  # of a log rate
_POPULATIONS_AT_ONCE = 24  # their covariances stay in the processor's cache
TRAINING = {name: GRADIENT_METHOD[name] for name in GRADIENT_METHOD if name != "trainer.early_stopping"}
TRAINING |= LOGGING | ONE_DEVICE
DECLARATION = Declaration(
    FORECASTING | COUNTING_NOISE | TRAINING,
    withheld=dict.fromkeys(("loss", "weights", "validation"), "it trains on simulated panels, by a score of its own"),
    solver="shipped weights, or Adam",
    intervals="its joint paths",
    gives_module=True,
)


@dataclass(frozen=True, eq=False, repr=False)
class FittedPanelFilter(AutoPredictor):
    """The predictor of `Auto`.

    Args:
        grid: The populations, ages and years of the training data.
        options: The options of the fit.
        summary: Facts about the fit, such as where the weights come from.
        network: The trained network.
        recent: The end of the data, from which a forecast starts by default; shipped weights have none.
        coherent: As in `Auto`.
        pandemic: As in `Auto`.
        findings: The rows of the tables that the fit found, by name.
        provenance: Where the fit came from, as in `Fitted`.
    """

    network: PanelFilter
    recent: MortalityData | None
    coherent: bool = True
    pandemic: bool = True
    years_read: ClassVar[int] = 36  # as many as the filter reads in training

    @property
    def module(self) -> PanelFilter:
        """The network."""
        return self.network.requires_grad_()

    def _network(self) -> nn.Module:
        return self.network

    def declaration(self) -> Declaration:
        return DECLARATION

    def tuned(self, data: MortalityData, options: Options) -> Fitted:
        """The predictor after further, slower training.

        Args:
            data: The data to train on.
            options: The options of that training.
        """
        from mortorch.procedures.auto.training import trained  # imports Lightning

        return trained(self.network, data, options, self.pandemic, partial(self._successor, data, options))

    def trainable(self, data: MortalityData, options: Options) -> nn.Module:
        from mortorch.procedures.auto.training import AutoModule  # imports Lightning

        return AutoModule(self.network, data, options, self.pandemic, partial(self._successor, data, options))

    def _successor(
        self, data: MortalityData, options: Options, network: PanelFilter, summary: dict[str, Any]
    ) -> Fitted:
        fields = self.fields_for(data, options, self._after_tuning(summary, data), self.coherent, self.pandemic)
        return FittedPanelFilter(**fields, network=network)

    def _outlook(self, data: MortalityData, leads: int) -> Outlook:
        """`data` holds just the years that are read."""
        return self.network.outlook(self._counts(data, leads))

    def _counts(self, data: MortalityData, leads: int) -> Counts:
        grid, history = data.grid, History.of(data)
        ages, network = history.ages, self.network.to(data.deaths.device)
        sex = ages.new_tensor([SEX_SIGNS.get(sex or "", 0.0) for sex in grid.sexes])
        years = ages.new_tensor(grid.extended(leads).years) + (grid.year_step - 1) / 2
        wholes, whole = _numbered(wholes_of(data), ages)
        in_crisis = ages.new_tensor([self._in_pandemic(data, year) for year in grid.years])
        return Counts(
            history.deaths,
            history.exposure,
            prior=network.prior.log_rates(sex, ages, years),
            ages=ages,
            year_step=grid.year_step,
            sex=sex,
            country=_numbered(grid.countries, ages)[1],
            whole=whole,
            kin=_numbered([each.cause for each in wholes], ages)[1],
            in_crisis=in_crisis.expand(len(wholes), -1),
            studied=len(grid.years),
        )

    def _in_pandemic(self, data: MortalityData, year: int) -> bool:
        """Whether a period is known to hold it. Those of several years dilute it, and are read as they are."""
        return (
            self.pandemic and not data.grid.simulated and data.grid.year_step == 1 and FIRST_YEAR <= year <= LAST_YEAR
        )

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        data = recent_of(self._to_forecast(data, intervals), self.years_read)
        grid, jump_off = forecast_frame(data, horizon)
        outlook, first_end, history = self._outlook(data, horizon), int(data.last_observed.min()), History.of(data)
        states = outlook.states(first_end)
        years = (outlook.moments(state) for state in islice(outlook.course(states, horizon), 1, None))
        means, variances = zip(
            *((outlook.of_populations(year.mean), outlook.variance(year)) for year in years), strict=True
        )
        log_rate = torch.stack(means, -1) + outlook.counts.prior[..., first_end + 1 :]
        if self.coherent:
            log_rate = coherence.in_order(log_rate, history, data)

        log_rate, projected = observed_until_jump_off(data, log_rate), lead_positions(data, log_rate) >= 0
        variance = torch.stack(variances, -1)
        # Where no deaths can be counted, the paths stretch to hold the noise of the rates.
        noise = counting_variance(history, log_rate) if intervals.noise and not data.has_exposure else 0
        stretch = (_calmed(variance, data) + noise / variance).sqrt() * projected

        def sampler(paths: int, seed: int) -> Iterator[Tensor]:
            draw = partial(normal, generator=stream(seed, "auto"), like=log_rate)
            errors = islice(outlook.errors(states, paths, draw), 1, None)
            for centre, factor, error in zip(log_rate.unbind(-1), stretch.unbind(-1), errors, strict=False):
                yield torch.addcmul(centre, factor, error)

        curve = QuantileCurve.symmetric(normal_scores(TAIL_PROBABILITIES), TAIL_DEVIATIONS, variance.sqrt() * stretch)
        forecast = Forecast(
            grid, log_rate.exp(), jump_off, intervals.level, curve.spread, sampler, intervals.paths, seed,
            quantile_curve=curve, observed=intervals.noise or intervals.poisson,
        )  # fmt: skip
        return with_exposure_of(data, forecast)

    def refits(self, years: NextYears, horizon: int, data: MortalityData | None, fit: Fit) -> Refits:
        panels = (recent_of(later, self.years_read) for later in years.appended_to(self._given(data)))
        chunks = in_chunks(panels, max(1, _POPULATIONS_AT_ONCE // len(years.grid.populations)))
        return Refits(KEEPS_WEIGHTS, (refit for chunk in chunks for refit in self._continued(chunk, horizon)))

    def _continued(self, panels: Sequence[MortalityData], horizon: int) -> Iterator[Refit]:
        """The projected rates of panels that differ only in their deaths, from one pass of the filter."""
        (grid, jump_off), first_end = forecast_frame(panels[0], horizon), int(panels[0].last_observed.min())
        counts = side_by_side([self._counts(panel, horizon) for panel in panels])
        counts.in_crisis[:, -1] = 0  # a simulated year holds no known pandemic, whatever its number
        outlook = self.network.outlook(counts)
        means = list(outlook.means(outlook.states(first_end), horizon))[1:]
        log_rates = torch.stack(means, -1) + outlook.counts.prior[..., first_end + 1 :]
        for panel, log_rate in zip(panels, log_rates.chunk(len(panels)), strict=True):
            ordered = coherence.in_order(log_rate, History.of(panel), panel) if self.coherent else log_rate
            yield Refit(Forecast(grid, ordered.exp(), jump_off))

    def _member_columns(self, data: MortalityData, leads: int) -> dict[str, Tensor]:
        """The network's forecast as corrections of the smoothed trend. The members of version 1 have no weight."""
        data = recent_of(data, self.years_read)
        outlook, ends = self._outlook(data, leads), data.last_observed
        by_period = [
            torch.stack([outlook.of_populations(outlook.moments(state).mean), *outlook.passing_and_cohort(state)])
            for state in outlook.course(outlook.states(0), leads)
        ]
        parts = torch.stack(by_period, -1)
        parts[0] += outlook.counts.prior
        positions = ends[:, None, None] + torch.arange(leads + 1, device=ends.device)
        log_rate, passing, cohort = parts.gather(-1, positions.expand(*parts.shape[:-1], -1))
        origins, origin_of_row = ends.unique(return_inverse=True)
        lines, rows = TrendLines.of(History.of(data), origins), torch.arange(len(ends), device=ends.device)
        trend = lines.continued(leads, data.grid.year_step)[rows, :, origin_of_row]
        lasting = log_rate - passing - cohort
        level = lasting[..., :1] - lines.levels.level[rows, :, origin_of_row, None]
        columns = {
            "trend": trend.exp(),
            "level_correction": level.expand_as(trend),
            "slope_correction": lasting[..., 1:] - level - trend,
            "cohort_correction": cohort[..., 1:],
            "panel_filter": log_rate[..., 1:].exp(),
            "panel_filter_weight": torch.ones_like(trend),
        }
        for member in ("gated_trend", "anchored"):
            columns |= {member: torch.full_like(trend, torch.nan), f"{member}_weight": torch.zeros_like(trend)}
        return columns | {"pandemic_excess": passing[..., 1:]}

    def _reasons(self, data: MortalityData) -> list[Reason]:
        reasons = [("weights", "all", self.summary["weights"])]
        panels: dict[Whole, list[str]] = {}
        for name, whole in zip(data.populations, wholes_of(recent_of(data, self.years_read)), strict=True):
            panels.setdefault(whole, []).append(name)
        for names in (names for names in panels.values() if len(names) > 1):
            reasons.append(("panel", listing(names), f"these {counted(len(names), 'population')} inform each other"))
        ends = zip(data.populations, data.last_years, strict=True)
        if any(self._in_pandemic(data, year) for year in data.years):
            names = [name for name, last_year in ends if last_year >= FIRST_YEAR]
            reasons.append(
                ("pandemic", listing(names), f"the excess of {FIRST_YEAR}-{LAST_YEAR} is taken as mostly passing")
            )
        paces = ", ".join(f"{self.network.long_run_pace[age]:.1%} at {age}" for age in (0, 40, 65, 85))
        return [*reasons, ("long run", "all", f"the yearly improvement fades into {paces}")]


def _calmed(variance: Tensor, data: MortalityData) -> Tensor:
    """The share of a variance [population, age, year] that is kept, so that its growth levels off.

    The network takes a population to stay as restless as it has been. Over decades no nation has, and its far bounds
    would be absurd. A single cause of death can rise or fall tenfold, and keeps all.
    """
    causes = data.grid.cause_of
    of_all_causes = variance.new_tensor([name not in causes for name in data.populations])[:, None, None]
    return 1 / (1 + of_all_causes * (variance - variance[..., :1]).clamp(min=0) / _WIDEST_DEVIATION**2)


def _numbered(labels: Sequence[Any], like: Tensor) -> tuple[list[Any], Tensor]:
    """The distinct labels, and the position of each label among them."""
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    return list(numbers), torch.tensor([numbers[label] for label in labels], device=like.device)
