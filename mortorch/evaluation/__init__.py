"""Splits, metrics, backtests, comparisons and statistical tests."""

from mortorch.evaluation.attribution import Explanation, explain
from mortorch.evaluation.backtest import backtest, cross_validate
from mortorch.evaluation.comparison import compare
from mortorch.evaluation.conformance import check_model
from mortorch.evaluation.ensemble_size import score_by_ensemble_size
from mortorch.evaluation.gathering import gather
from mortorch.evaluation.inference.normality import holm, normality_tests
from mortorch.evaluation.inference.significance import compare_forecasts, diebold_mariano
from mortorch.evaluation.outside import OutsideForecast
from mortorch.evaluation.ranking.export import to_latex, to_markdown
from mortorch.evaluation.ranking.leaderboard import leaderboard
from mortorch.evaluation.ranking.seeds import seed_groups
from mortorch.evaluation.ranking.table import Comparison
from mortorch.evaluation.scores.counting_noise import counting_noise
from mortorch.evaluation.scores.metrics import cell_errors, score, score_by, summarise, summarise_by
from mortorch.evaluation.scores.outcome_scores import outcome_sums, score_outcomes, summarise_outcomes
from mortorch.evaluation.scores.outcomes import outcome_errors
from mortorch.evaluation.scores.proper import pit_histogram
from mortorch.evaluation.scores.values import summarise_values, value_errors
from mortorch.evaluation.splitting import Split, Task, split
from mortorch.evaluation.surrogate import surrogate

__all__ = [
    "Comparison",
    "Explanation",
    "OutsideForecast",
    "Split",
    "Task",
    "backtest",
    "cell_errors",
    "check_model",
    "compare",
    "compare_forecasts",
    "counting_noise",
    "cross_validate",
    "diebold_mariano",
    "explain",
    "gather",
    "holm",
    "leaderboard",
    "normality_tests",
    "outcome_errors",
    "outcome_sums",
    "pit_histogram",
    "score",
    "score_by",
    "score_by_ensemble_size",
    "score_outcomes",
    "seed_groups",
    "split",
    "summarise",
    "summarise_by",
    "summarise_outcomes",
    "summarise_values",
    "surrogate",
    "to_latex",
    "to_markdown",
    "value_errors",
]
