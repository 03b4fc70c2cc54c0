"""Procedures that fit many models: clustering, choice of order, averaging."""

from mortorch.selection.averaging import Average, average, blend, stacking_weights
from mortorch.selection.clustering import FuzzySearch, KMeansCAE, fuzzy_cae
from mortorch.selection.coherence import ClusteredCoherence, locally_coherent
from mortorch.selection.common_trend import CommonTrend
from mortorch.selection.conformal import Calibrated
from mortorch.selection.divisive import DivisiveACF
from mortorch.selection.likelihood_ratio import LikelihoodRatioCAE, age_effect_tests
from mortorch.selection.similarity import level_clusters, trend_map
from mortorch.selection.two_window import TwoWindow

__all__ = [
    "Average",
    "Calibrated",
    "ClusteredCoherence",
    "CommonTrend",
    "DivisiveACF",
    "FuzzySearch",
    "KMeansCAE",
    "LikelihoodRatioCAE",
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
