"""Simple forecasts that every other model should be measured against."""

from mortorch.baselines.bms import BMS
from mortorch.baselines.boosted import Boosted
from mortorch.baselines.functional import HyndmanUllah, ProductRatio
from mortorch.baselines.lee_miller import LeeMiller
from mortorch.baselines.trend import Naive, Trend

__all__ = ["BMS", "Boosted", "HyndmanUllah", "LeeMiller", "Naive", "ProductRatio", "Trend"]
