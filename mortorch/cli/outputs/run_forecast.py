"""The forecast from which a run's tables and values are made."""

from dataclasses import dataclass, replace
from typing import Self

from mortorch.actuarial.history import observed_past
from mortorch.actuarial.tables.closing import OldAges
from mortorch.actuarial.valuation import Basis, unchanged
from mortorch.data import MortalityData
from mortorch.evaluation.splitting import Split
from mortorch.forecast import Forecast
from mortorch.training.fitted import Fitted, Holdings
from mortorch.training.options import Intervals


@dataclass(frozen=True)
class RunForecast:
    """A run's forecast, with what it takes to make a longer one.

    Args:
        fitted: The predictor that gave it.
        forecast: The forecast.
        horizon: Its number of periods.
        origin: The data that it starts from; None if the predictor holds that.
        intervals: What its bounds cover.
        past: The observed years that belong to it.
        close: Whether tables close the oldest ages. If not, those are the user's own, and stay as they are.
        steer: The user's long-term rate, scenario and scale. It comes last, after any closing of the oldest ages, and
            neither `forecast` nor the forecasts of `fitted` hold it.
        adjust: The sums and adjustments that lead from the model's forecasts to those of `fitted`.
        before: The run's forecast before them; None if there are none.
    """

    fitted: Fitted
    forecast: Forecast
    horizon: int
    origin: MortalityData | None
    intervals: Intervals
    past: MortalityData | None
    close: bool = True
    steer: Basis = unchanged
    adjust: Basis = unchanged
    before: "RunForecast | None" = None

    def after(self, step: Basis, past: MortalityData | None = None) -> Self:
        """With one more sum or adjustment. It is about other people, whose observed years are `past`."""

        def adjust(forecast: Forecast) -> Forecast:
            return step(self.adjust(forecast))

        before = self.before or self
        fitted = _Adjusted(before.fitted.grid, before.fitted.options, {}, before, adjust, past)
        return replace(
            self, fitted=fitted, forecast=step(self.forecast), origin=None, past=past, adjust=adjust, before=before
        )

    def for_whole_lives(self, forecast: Forecast) -> Forecast:
        """For life expectancies and the workbook, whose own closing of the oldest ages would undo `steer` there."""
        if self.steer is unchanged:
            return forecast
        return self.steer(OldAges.of(forecast.grid, self.close).closed(forecast))

    def longer_by(self, periods: int) -> Forecast:
        return self.fitted.forecast(self.horizon + periods, self.origin, self.intervals, self.forecast.seed)


@dataclass(frozen=True, eq=False, repr=False)
class _Adjusted(Fitted):
    """A predictor whose forecasts, of any horizon, are those of `outlook` after `adjust`."""

    outlook: RunForecast
    adjust: Basis
    past: MortalityData | None

    def holdings(self) -> Holdings:
        """No fitted rates or parts, since those of the model are about other people."""
        return Holdings(history=self.past, has_paths=self.outlook.fitted.holdings().has_paths)

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        return self.adjust(self.outlook.fitted.forecast(horizon, self.outlook.origin, intervals, seed))


def run_forecast_of(
    fitted: Fitted, forecast: Forecast, horizon: int, origin: MortalityData | None, split: Split, intervals: Intervals
) -> RunForecast:
    past = observed_past(fitted, forecast.grid, None if origin is None else split.whole)
    return RunForecast(fitted, forecast, horizon, origin, intervals, past)
