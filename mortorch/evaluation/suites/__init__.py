"""Fixed benchmarks, on which all models are compared in the same way."""

from mortorch.evaluation.suites.benchmarking import benchmark
from mortorch.evaluation.suites.board import SuiteBoard
from mortorch.evaluation.suites.suite import Suite, training_sets

__all__ = ["Suite", "SuiteBoard", "benchmark", "training_sets"]
