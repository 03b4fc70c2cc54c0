"""The table in which every comparison ends, whether of models in memory or of stored runs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import pandas as pd

from mortorch.checks.failure import FailedCheck, verdicts
from mortorch.errors import MortorchError, check_choice, listing, warn
from mortorch.evaluation.leaderboard import leaderboard
from mortorch.evaluation.metrics import BREAKDOWNS, on_common_cells

RANKINGS = ("bias", "mae", "mse", "rmse", "mape", "mdape", "deviance", "mpiw", "interval_score")
_FIT_COLUMNS = ("members", "epochs", "seconds", "converged")

Entry = TypeVar("Entry")
Result = TypeVar("Result")


class Comparison(pd.DataFrame):
    """A leaderboard: a DataFrame with one row per model, best first.

    It also holds dictionaries by label. `errors` has the errors on the cells that all models
    forecast, and `failures` says why a model has no row. `mortorch.compare` also fills `fits`,
    `forecasts` and, if there are origins, `backtests`.
    """

    # pandas takes any other new attribute for a mistyped column.
    _metadata: ClassVar[list[str]] = ["errors", "failures", "fits", "forecasts", "backtests"]


def check_ranking(metric: str, by: str | None) -> None:
    check_choice("metric", metric, RANKINGS)
    check_choice("compare_by", by, (None, *BREAKDOWNS))


def ranked(
    errors: Mapping[str, pd.DataFrame], summaries: Mapping[str, Mapping[str, Any]], metric: str, by: str | None
) -> Comparison:
    """The leaderboard, with the size and time of each fit. `by` adds a ranking within each population, age or year."""
    table = leaderboard(errors, metric)
    for column in _FIT_COLUMNS:
        values = {label: summary[column] for label, summary in summaries.items() if column in summary}
        if values and not (column == "converged" and all(values.values())):
            table[column] = pd.Series(values)
    common = dict(zip(errors, on_common_cells(list(errors.values())), strict=True))
    if by:
        parts = [
            {f"{label}, {part}": cells[cells[by] == part] for label, cells in common.items()}
            for part in next(iter(common.values()))[by].unique()
        ]
        table = pd.concat([table, *(leaderboard(part, metric) for part in parts)])
    result = Comparison(table.rename_axis("model"))
    result.errors, result.failures, result.fits, result.forecasts, result.backtests = common, {}, {}, {}, {}
    return result


def with_checks(table: Comparison, failures: Mapping[str, Sequence[FailedCheck] | None]) -> Comparison:
    """Adds the column `failed_checks`, unless every entry passed its plausibility checks."""
    if column := verdicts(failures):
        table["failed_checks"] = pd.Series(column)
    return table


def cause_of(error: Exception) -> str:
    return str(error) if isinstance(error, MortorchError) else f"{type(error).__name__}: {error}"


def run_each(
    entries: Mapping[str, Entry], run: Callable[[str, Entry], Result], explain: Callable[[Exception], str] = cause_of
) -> tuple[dict[str, Result], dict[str, str]]:
    """The results and the causes of failure, by label. A failure is a warning unless all entries fail."""
    results, failures, errors = {}, {}, []
    for label, entry in entries.items():
        try:
            results[label] = run(label, entry)
        except Exception as error:  # one model's failure must not cost the others
            errors.append(error)
            failures[label] = explain(error)
            warn(f"{label} failed: {failures[label]}")
    if not results:
        raise MortorchError(failure_of(failures)) from errors[0]
    return results, failures


def failure_of(failures: Mapping[str, str]) -> str:
    return f"{listing(failures)} failed: {next(iter(failures.values()))}"
