"""Time-series models that project period and cohort indices."""

from mortorch.dynamics.arima import ARIMA
from mortorch.dynamics.autoregression import AR1
from mortorch.dynamics.base import Dynamics, Process, Series
from mortorch.dynamics.random_walk import RandomWalk
from mortorch.dynamics.vector_autoregression import VAR

__all__ = ["AR1", "ARIMA", "VAR", "Dynamics", "Process", "RandomWalk", "Series"]
