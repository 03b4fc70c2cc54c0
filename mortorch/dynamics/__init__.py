"""Time-series models that project period and cohort indices."""

from mortorch.dynamics.arima import ARIMA
from mortorch.dynamics.autoregression import AR1
from mortorch.dynamics.base import Dynamics, Process, Series
from mortorch.dynamics.exponential_smoothing import ExponentialSmoothing
from mortorch.dynamics.learned import Learned
from mortorch.dynamics.lstm import LSTMDynamics
from mortorch.dynamics.random_walk import RandomWalk
from mortorch.dynamics.shocks.heavy_tails import Lognormal, PeaksOverThreshold
from mortorch.dynamics.shocks.hidden_states import RegimeSwitching, TransitoryJumps
from mortorch.dynamics.shocks.outliers import BestEstimate, Intervention
from mortorch.dynamics.stationary import StationaryAR1
from mortorch.dynamics.vector_autoregression import VAR

__all__ = [
    "AR1",
    "ARIMA",
    "VAR",
    "BestEstimate",
    "Dynamics",
    "ExponentialSmoothing",
    "Intervention",
    "LSTMDynamics",
    "Learned",
    "Lognormal",
    "PeaksOverThreshold",
    "Process",
    "RandomWalk",
    "RegimeSwitching",
    "Series",
    "StationaryAR1",
    "TransitoryJumps",
]
