"""The predictor of `auto`'s version 1: its members' weighted mean, kept coherent, with correlated errors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from mortorch._utils.randomness import stream
from mortorch.data import MortalityData
from mortorch.data.history import History
from mortorch.forecast import Forecast
from mortorch.forecast.quantile_curve import QuantileCurve
from mortorch.models.declaration import COUNTING_NOISE, ENSEMBLE_TRAINING, FORECASTING, Declaration, for_fine_tuning
from mortorch.procedures.auto import coherence
from mortorch.procedures.auto.predictor import AutoPredictor, Reason, counting_variance, recent_of
from mortorch.procedures.auto.version_1.explanation import member_columns, reasons_of
from mortorch.procedures.auto.version_1.members import Members
from mortorch.procedures.auto.version_1.pandemic import Cleaned, as_it_is, without_pandemic
from mortorch.procedures.auto.version_1.training import train_members
from mortorch.procedures.baselines.extrapolation import on_calendar
from mortorch.training.jump_off import forecast_frame, with_exposure_of
from mortorch.training.options import Intervals, Options

# At these normal scores, an error is so many standard deviations: errors have heavier tails than the normal.
_SCORES, _DEVIATIONS = (0.674, 1.96, 2.576), (0.62, 2.05, 3.1)
DECLARATION = Declaration(
    FORECASTING | COUNTING_NOISE | ENSEMBLE_TRAINING, solver="shipped weights, or Adam", intervals="its own variance"
)


@dataclass(frozen=True, eq=False, repr=False)
class FittedAuto(AutoPredictor):
    """The predictor of `Auto(version=1)`.

    Args:
        grid: The populations, ages and years of the training data.
        options: The options of the fit.
        summary: Facts about the fit, such as where the weights come from.
        members: The trained gated trend and anchored network.
        recent: The end of the data, from which a forecast starts by default; shipped weights have none.
        coherent: As in `Auto`.
        pandemic: As in `Auto`.
        findings: The rows of the tables that the fit found, by name.
        provenance: Where the fit came from, as in `Fitted`.
    """

    members: Members
    recent: MortalityData | None
    coherent: bool = True
    pandemic: bool = True

    @property
    def module(self) -> nn.ModuleDict:
        """The members' networks by name."""
        return self.members.module.requires_grad_()

    def _network(self) -> nn.Module:
        return self.members.module

    def declaration(self) -> Declaration:
        return for_fine_tuning(DECLARATION, self.members.gated.size)

    def tuned(self, data: MortalityData, options: Options) -> "FittedAuto":
        """The predictor after further, slower training.

        Args:
            data: The data to train on.
            options: The options of that training.
        """
        members, summary = train_members(data, options, self.pandemic, self.members)
        summary = self._after_tuning(summary, data)
        return FittedAuto(
            data.grid, options.detached(), summary, members, recent_of(data), self.coherent, self.pandemic
        )

    def _member_columns(self, data: MortalityData, leads: int) -> dict[str, Tensor]:
        return member_columns(self.members, self._cleaned(data), leads)

    def _reasons(self, data: MortalityData) -> list[Reason]:
        return reasons_of(self.members, self._cleaned(data), self.summary)

    def _cleaned(self, data: MortalityData) -> Cleaned:
        return without_pandemic(data, self.members.peers) if self.pandemic else as_it_is(data)

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        data = self._to_forecast(data, intervals)
        grid, jump_off = forecast_frame(data, horizon)
        log_rate, log_std = self._on_calendar(data, len(grid.years), intervals)
        shape, field = QuantileCurve.symmetric(_SCORES, _DEVIATIONS, log_std.new_ones(1, 1)), self.members.field

        def sampler(paths: int, seed: int) -> Iterator[Tensor]:
            draws = field.draws(paths, grid, stream(seed, "auto"), log_rate)
            for centre, spread, draw in zip(log_rate.unbind(-1), log_std.unbind(-1), draws, strict=False):
                yield centre + spread * replace(shape, offsets=shape.offsets.expand(-1, *centre.shape)).at(draw)

        curve = QuantileCurve.symmetric(_SCORES, _DEVIATIONS, log_std)
        forecast = Forecast(
            grid, log_rate.exp(), jump_off, intervals.level, curve.spread, sampler, intervals.paths, seed,
            quantile_curve=curve, observed=intervals.noise or intervals.poisson,
            independence=None if field.populations else "train the model on these populations together",
        )  # fmt: skip
        return with_exposure_of(data, forecast)

    def _on_calendar(self, data: MortalityData, periods: int, intervals: Intervals) -> tuple[Tensor, Tensor]:
        """Log rates and their standard deviations [population, age, year], from the year after the first jump-off."""
        cleaned, history = self._cleaned(data), History.of(data)
        log_rate, variance = self.members.combined(cleaned.data, periods)
        excess = cleaned.remaining(log_rate.new_tensor(range(1, periods + 1)) * data.grid.year_step)
        log_rate, variance = log_rate + excess, variance + excess**2
        if not data.has_exposure and intervals.noise:
            variance = variance + counting_variance(history, log_rate)
        if self.coherent:
            log_rate = coherence.rising_with_age(log_rate, history.ages)
        log_rate, log_std = on_calendar(data, log_rate, variance)
        if self.coherent:
            exempt = coherence.women_clearly_above(history, data.last_observed)
            log_rate = torch.where(log_std > 0, coherence.with_sexes_in_order(log_rate, history, exempt), log_rate)
        return log_rate, log_std
