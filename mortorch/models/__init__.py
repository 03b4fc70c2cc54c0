"""All models: mathematics only, with no training loop, files or Hydra.

The models that are made of many fits build on this package, and are defined in `mortorch.procedures`.
The table in `mortorch._moved` offers them here too, and `__init__.pyi` shows them to editors.
"""

from mortorch.models.factor.age_period import AgePeriod
from mortorch.models.factor.cohort_models import APC, APCI, CBD, M6, M7, Plat, RenshawHaberman
from mortorch.models.factor.constraints import Constraints
from mortorch.models.factor.lee_carter import LeeCarter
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
from mortorch.models.factor.parametric import Surface
from mortorch.models.factor.terms import AgeTrend, Cohort, Level, Period
from mortorch.models.hybrid import Hybrid
from mortorch.models.neural.anchored.network import Anchored
from mortorch.models.neural.cnn import CNN
from mortorch.models.neural.ffnn import FFNN, Deep
from mortorch.models.neural.lcconv import LCConv
from mortorch.models.neural.localglmnet import LocalGLMnet
from mortorch.models.neural.lstm import LSTM
from mortorch.models.neural.panel_filter.network import PanelFilter
from mortorch.models.neural.transformer import Transformer
from mortorch.models.neural.wrappers.custom import Custom
from mortorch.models.neural.wrappers.neural import Neural
from mortorch.models.neural.wrappers.panel import Panel

__all__ = [
    "APC",
    "APCI",
    "BMS",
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
    "Auto",
    "Average",
    "Boosted",
    "Calibrated",
    "Chronos",
    "ClusteredCoherence",
    "Cohort",
    "CommonFactor",
    "CommonTrend",
    "Constraints",
    "Custom",
    "Deep",
    "DivisiveACF",
    "FactorModel",
    "Flow",
    "FuzzyAgePeriod",
    "FuzzyCAE",
    "FuzzySearch",
    "Hybrid",
    "HyndmanUllah",
    "JointKappa",
    "KMeansCAE",
    "LCConv",
    "LeeCarter",
    "LeeMiller",
    "Level",
    "LiLee",
    "LikelihoodRatioCAE",
    "LocalGLMnet",
    "LocallyCoherent",
    "Naive",
    "Neural",
    "NeuralLeeCarter",
    "Panel",
    "PanelFilter",
    "Parametric",
    "Period",
    "Plat",
    "ProductRatio",
    "Reconciled",
    "Relative",
    "RenshawHaberman",
    "Surface",
    "ThreeWay",
    "ThreeWayLeeCarter",
    "Transformer",
    "Trend",
    "TwoTierACF",
    "TwoWindow",
    "fuzzy_cae",
    "locally_coherent",
]


def __dir__() -> list[str]:
    return sorted(__all__)
