"""Fixed benchmarks, on which all models are compared in the same way."""

from mortorch.suites.api import benchmark
from mortorch.suites.board import SuiteBoard
from mortorch.suites.export import training_sets
from mortorch.suites.suite import Suite

__all__ = ["Suite", "SuiteBoard", "benchmark", "training_sets"]
