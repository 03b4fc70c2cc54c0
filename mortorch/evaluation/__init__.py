"""Metrics, backtests and statistical tests."""

from mortorch.evaluation.metrics import cell_errors, score, score_by

__all__ = ["cell_errors", "score", "score_by"]
