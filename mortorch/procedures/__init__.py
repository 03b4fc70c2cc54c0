"""Procedures that fit many models: clustering, choice of order, averaging."""

from mortorch.procedures.averaging import Average, average, blend, stacking_weights
from mortorch.procedures.calibrated import Calibrated
from mortorch.procedures.clustering.coherence import ClusteredCoherence, locally_coherent
from mortorch.procedures.clustering.divisive import DivisiveACF
from mortorch.procedures.clustering.kmeans_and_fuzzy import FuzzySearch, KMeansCAE, fuzzy_cae
from mortorch.procedures.clustering.likelihood_ratio import LikelihoodRatioCAE, age_effect_tests
from mortorch.procedures.clustering.similarity import level_clusters, trend_map
from mortorch.procedures.common_trend.model import CommonTrend
from mortorch.procedures.parametric.model import Parametric
from mortorch.procedures.parametric.neural_lee_carter import NeuralLeeCarter
from mortorch.procedures.reconciled import Reconciled
from mortorch.procedures.two_window import TwoWindow

__all__ = [
    "Average",
    "Calibrated",
    "ClusteredCoherence",
    "CommonTrend",
    "DivisiveACF",
    "FuzzySearch",
    "KMeansCAE",
    "LikelihoodRatioCAE",
    "NeuralLeeCarter",
    "Parametric",
    "Reconciled",
    "TwoWindow",
    "age_effect_tests",
    "average",
    "blend",
    "fuzzy_cae",
    "level_clusters",
    "locally_coherent",
    "stacking_weights",
    "trend_map",
]
