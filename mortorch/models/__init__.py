"""All models: mathematics only, with no training loop, files or Hydra.

The procedures over many fits are defined in `mortorch.selection`, the baselines in
`mortorch.baselines` and `Auto` in `mortorch.auto`. They build on this package, so they load on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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
from mortorch.models.hybrid import Hybrid
from mortorch.models.neural.anchored import Anchored
from mortorch.models.neural.cnn import CNN
from mortorch.models.neural.custom import Custom
from mortorch.models.neural.ffnn import FFNN, Deep
from mortorch.models.neural.lcconv import LCConv
from mortorch.models.neural.lstm import LSTM
from mortorch.models.neural.neural import Neural

if TYPE_CHECKING:
    from mortorch.auto import Auto
    from mortorch.baselines import BMS, Boosted, HyndmanUllah, LeeMiller, Naive, ProductRatio, Trend
    from mortorch.selection import (
        Average,
        Calibrated,
        ClusteredCoherence,
        CommonTrend,
        DivisiveACF,
        FuzzySearch,
        KMeansCAE,
        LikelihoodRatioCAE,
        TwoWindow,
        fuzzy_cae,
        locally_coherent,
    )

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
    "ClusteredCoherence",
    "Cohort",
    "CommonFactor",
    "CommonTrend",
    "Constraints",
    "Custom",
    "Deep",
    "DivisiveACF",
    "FactorModel",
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
    "LocallyCoherent",
    "Naive",
    "Neural",
    "Period",
    "Plat",
    "ProductRatio",
    "RenshawHaberman",
    "ThreeWay",
    "ThreeWayLeeCarter",
    "Trend",
    "TwoTierACF",
    "TwoWindow",
    "fuzzy_cae",
    "locally_coherent",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        for package in map(import_module, ("mortorch.selection", "mortorch.baselines", "mortorch.auto")):
            if name in package.__all__:
                return getattr(package, name)
    raise AttributeError(f"module 'mortorch.models' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
