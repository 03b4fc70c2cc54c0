"""Procedures that fit many models: clustering, choice of order, averaging."""

from mortorch.selection.averaging import Average, average, blend, stacking_weights
from mortorch.selection.clustering import FuzzySearch, KMeansCAE, fuzzy_cae
from mortorch.selection.conformal import Calibrated
from mortorch.selection.divisive import DivisiveACF
from mortorch.selection.likelihood_ratio import LikelihoodRatioCAE, age_effect_tests

__all__ = [
    "Average",
    "Calibrated",
    "DivisiveACF",
    "FuzzySearch",
    "KMeansCAE",
    "LikelihoodRatioCAE",
    "age_effect_tests",
    "average",
    "blend",
    "fuzzy_cae",
    "stacking_weights",
]
