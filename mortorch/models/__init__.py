"""The models: mathematics only, with no training loop, files or Hydra."""

from mortorch.models.factor.age_period import AgePeriod
from mortorch.models.factor.cohort_models import APC, APCI, CBD, M6, M7, Plat, RenshawHaberman
from mortorch.models.factor.constraints import Constraints
from mortorch.models.factor.locally_coherent import LocallyCoherent
from mortorch.models.factor.mixtures import FuzzyAgePeriod, ThreeWay
from mortorch.models.factor.model import FactorModel
from mortorch.models.factor.multi_population import (
    CAE,
    CommonFactor,
    FuzzyCAE,
    JointKappa,
    LiLee,
    ThreeWayLeeCarter,
    TwoTierACF,
)
from mortorch.models.factor.single_population import LeeCarter
from mortorch.models.factor.terms import AgeTrend, Cohort, Level, Period
from mortorch.models.neural.anchored import Anchored
from mortorch.models.neural.cnn import CNN
from mortorch.models.neural.custom import Custom
from mortorch.models.neural.ffnn import FFNN
from mortorch.models.neural.lstm import LSTM

__all__ = [
    "APC",
    "APCI",
    "CAE",
    "CBD",
    "CNN",
    "FFNN",
    "LSTM",
    "M6",
    "M7",
    "AgePeriod",
    "AgeTrend",
    "Anchored",
    "Cohort",
    "CommonFactor",
    "Constraints",
    "Custom",
    "FactorModel",
    "FuzzyAgePeriod",
    "FuzzyCAE",
    "JointKappa",
    "LeeCarter",
    "Level",
    "LiLee",
    "LocallyCoherent",
    "Period",
    "Plat",
    "RenshawHaberman",
    "ThreeWay",
    "ThreeWayLeeCarter",
    "TwoTierACF",
]
