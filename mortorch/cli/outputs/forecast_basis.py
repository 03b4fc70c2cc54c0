"""The forecast from which a run's tables and values are made."""

from dataclasses import dataclass

from mortorch.actuarial.history import observed_past
from mortorch.data import MortalityData
from mortorch.evaluation.splitting import Split
from mortorch.forecast import Forecast
from mortorch.training.fitted import Fitted
from mortorch.training.options import Intervals


@dataclass(frozen=True)
class Outlook:
    """`fitted` gave `forecast` from `origin`, over `horizon` periods. `past` are the observed years that belong to it.

    Unless `close`, the oldest ages are the user's own, and stay as they are.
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


def outlook_of(
    fitted: Fitted, forecast: Forecast, horizon: int, origin: MortalityData | None, split: Split, intervals: Intervals
) -> Outlook:
    past = observed_past(fitted, forecast.grid, None if origin is None else split.whole)
    return Outlook(fitted, forecast, horizon, origin, intervals, past)
