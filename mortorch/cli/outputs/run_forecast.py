"""The forecast from which a run's tables and values are made."""

from dataclasses import dataclass

from mortorch.actuarial.history import observed_past
from mortorch.data import MortalityData
from mortorch.evaluation.splitting import Split
from mortorch.forecast import Forecast
from mortorch.training.fitted import Fitted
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
    """

    fitted: Fitted
    forecast: Forecast
    horizon: int
    origin: MortalityData | None
    intervals: Intervals
    past: MortalityData | None
    close: bool = True

    def longer_by(self, periods: int) -> Forecast:
        return self.fitted.forecast(self.horizon + periods, self.origin, self.intervals, self.forecast.seed)


def run_forecast_of(
    fitted: Fitted, forecast: Forecast, horizon: int, origin: MortalityData | None, split: Split, intervals: Intervals
) -> RunForecast:
    past = observed_past(fitted, forecast.grid, None if origin is None else split.whole)
    return RunForecast(fitted, forecast, horizon, origin, intervals, past)
