"""Procedures that fit many models: clustering, choice of order, averaging."""

from mortorch.selection.clustering import FuzzySearch, KMeansCAE, fuzzy_cae
from mortorch.selection.divisive import DivisiveACF
from mortorch.selection.likelihood_ratio import LikelihoodRatioCAE, age_effect_tests

__all__ = ["DivisiveACF", "FuzzySearch", "KMeansCAE", "LikelihoodRatioCAE", "age_effect_tests", "fuzzy_cae"]
