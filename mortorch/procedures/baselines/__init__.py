"""Simple forecasts that every other model should be measured against."""

from mortorch.procedures.baselines.boosted.model import Boosted
from mortorch.procedures.baselines.chronos import Chronos
from mortorch.procedures.baselines.demographic.bms import BMS
from mortorch.procedures.baselines.demographic.functional import HyndmanUllah, ProductRatio
from mortorch.procedures.baselines.demographic.lee_miller import LeeMiller
from mortorch.procedures.baselines.flow import Flow
from mortorch.procedures.baselines.trend import Naive, Trend

__all__ = [
    "BMS",
    "Boosted",
    "Chronos",
    "Flow",
    "HyndmanUllah",
    "LeeMiller",
    "Naive",
    "ProductRatio",
    "Trend",
]
