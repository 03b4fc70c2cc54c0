"""Metrics, backtests and statistical tests."""

from mortorch.evaluation.backtest import backtest, cross_validate
from mortorch.evaluation.leaderboard import leaderboard
from mortorch.evaluation.metrics import cell_errors, score, score_by, summarise, summarise_by
from mortorch.evaluation.normality import holm, normality_tests
from mortorch.evaluation.significance import compare_forecasts, diebold_mariano
from mortorch.evaluation.surrogate import surrogate

__all__ = [
    "backtest",
    "cell_errors",
    "compare_forecasts",
    "cross_validate",
    "diebold_mariano",
    "holm",
    "leaderboard",
    "normality_tests",
    "score",
    "score_by",
    "summarise",
    "summarise_by",
    "surrogate",
]
