"""The models: mathematics only, with no training loop, files or Hydra."""

from mortorch.models.factor.age_period import AgePeriod
from mortorch.models.factor.constraints import Constraints
from mortorch.models.factor.model import FactorModel
from mortorch.models.factor.single_population import LeeCarter
from mortorch.models.factor.terms import AgeTrend, Cohort, Level, Period
from mortorch.models.neural.cnn import CNN

__all__ = ["CNN", "AgePeriod", "AgeTrend", "Cohort", "Constraints", "FactorModel", "LeeCarter", "Level", "Period"]
