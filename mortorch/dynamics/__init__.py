"""Time-series models that project period and cohort indices."""

from mortorch.dynamics.arima import ARIMA
from mortorch.dynamics.autoregression import AR1
from mortorch.dynamics.base import Dynamics, Process, Series
from mortorch.dynamics.random_walk import RandomWalk

__all__ = ["AR1", "ARIMA", "Dynamics", "Process", "RandomWalk", "Series"]
