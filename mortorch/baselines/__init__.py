"""Simple forecasts that every other model should be measured against."""

from mortorch.baselines.boosted import Boosted
from mortorch.baselines.trend import Naive, Trend

__all__ = ["Boosted", "Naive", "Trend"]
