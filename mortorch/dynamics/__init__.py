"""Time-series models that project period and cohort indices."""

from mortorch.dynamics.base import Dynamics, Process, Series
from mortorch.dynamics.random_walk import RandomWalk

__all__ = ["Dynamics", "Process", "RandomWalk", "Series"]
