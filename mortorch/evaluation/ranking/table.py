"""The table in which every comparison ends, whether of models in memory or of stored runs."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from statistics import mean
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mortorch._utils.arguments import Count, checked
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, check_choice, listed, warn
from mortorch.evaluation.ranking.criteria import CRITERIA, board_of_criteria
from mortorch.evaluation.ranking.export import to_latex, to_markdown, without_empty_columns
from mortorch.evaluation.ranking.leaderboard import SCORES, board_of
from mortorch.evaluation.ranking.notes import note_scored_years, notes_below
from mortorch.evaluation.ranking.populations_won import populations_won
from mortorch.evaluation.ranking.scored_cells import scored_cells
from mortorch.evaluation.ranking.seeds import members_of, without_seed
from mortorch.evaluation.scores.metrics import GROUPINGS, group_labels
from mortorch.evaluation.scores.outcome_scores import outcome_sums, summarise_outcomes
from mortorch.evaluation.scores.outcomes import outcomes_of
from mortorch.forecast.checks.failure import FailedCheck, verdicts

RANKINGS = tuple("bias mae mse rmse mape mdape deviance mpiw interval_score crps log_score log_mae log_mse".split())
_FIT_COLUMNS = ("members", "epochs", "seconds", "converged")


class Comparison(pd.DataFrame):
    """A leaderboard: a DataFrame with one row per model, best first.

    It also holds dictionaries by label. `errors` has the errors on the cells that all models
    forecast, and `failures` says why a model has no row. `mortorch.compare` also fills `fits`,
    `forecasts` and, if there are origins, `backtests`. `groups` gives the row of each run that shares
    one with its other seeds.
    """

    # pandas takes any other new attribute for a mistyped column.
    _metadata: ClassVar[list[str]] = ["errors", "failures", "fits", "forecasts", "backtests", "groups"]

    @property
    def notes(self) -> list[str]:
        """What ranks the rows, what was compared, and why an interval or a score is not shown."""
        return notes_below(self)

    def __repr__(self) -> str:
        return "\n".join([repr(without_empty_columns(pd.DataFrame(self))), *self.notes])

    @checked()
    def score_outcomes(self, data: MortalityData, lead_bands: Sequence[Count] = ()) -> pd.DataFrame:
        """The scores of `score_outcomes` on the cells that all entries share, by model and band of leads.

        Coverages and the variogram score need paths, which only the `forecasts` of test years have.

        Args:
            data: What was observed, with the last years before the forecasts.
            lead_bands: The first lead of each band of leads that gets a row, beside the row "all".
        """
        scores = {}
        for label, cells in self.errors.items():
            if "origin" in cells:
                outcomes = [outcomes_of(part, data, data) for _, part in cells.groupby("origin")]
            else:
                outcomes = [outcomes_of(cells, data, data, self.forecasts.get(label))]
            scores[label] = summarise_outcomes(pd.concat([outcome_sums(tables, lead_bands) for tables in outcomes]))
        return pd.concat(scores, names=["model"])

    def to_markdown(self, *args: Any, **kwargs: Any) -> Any:
        """The table with its best values in bold. With arguments, this is the method of pandas.

        Args:
            *args: For the method of pandas.
            **kwargs: For the method of pandas.
        """
        return super().to_markdown(*args, **kwargs) if args or kwargs else to_markdown(self)

    def to_latex(self, *args: Any, **kwargs: Any) -> Any:
        """The table for booktabs, with its best values in bold. With arguments, this is the method of pandas.

        Args:
            *args: For the method of pandas.
            **kwargs: For the method of pandas.
        """
        return super().to_latex(*args, **kwargs) if args or kwargs else to_latex(self)


def check_ranking(metric: str, by: str | None, *, criteria: bool = False) -> None:
    """With `criteria`, the fits are at hand, so an information criterion may rank them."""
    check_choice("metric", metric, (*RANKINGS, *CRITERIA) if criteria else RANKINGS)
    check_choice("compare_by", by, (None, *GROUPINGS))
    if by and metric in CRITERIA:
        raise MortorchError(f"{metric} is one number for a whole fit, so it cannot rank by {by}; choose a score")


def check_baseline(baseline: str | None, labels: Collection[str]) -> None:
    """Before anything trains. The baseline may also be a row of several seeds."""
    if baseline is not None:
        check_choice("baseline", baseline, list(dict.fromkeys([*labels, *filter(None, map(without_seed, labels))])))


def ranked(
    errors: Mapping[str, pd.DataFrame],
    summaries: Mapping[str, Mapping[str, Any]],
    metric: str,
    by: str | None,
    *,
    baseline: str | None = None,
    values: Mapping[str, pd.DataFrame] | None = None,
    required: pd.DataFrame | None = None,
    groups: Mapping[str, str] | None = None,
    validated: Collection[str] = (),
) -> Comparison:
    """The `leaderboard` of these errors as a `Comparison`, or that of the summaries if a criterion ranks.

    `validated` names the entries whose errors are those of validation years.
    """
    if metric in CRITERIA:
        if baseline is not None:
            warn(f"baseline={baseline} has no effect, since a ranking by {metric} measures no skill")
        board = _ranked_by_criterion(errors, summaries, metric, required, groups)
    else:
        complete, missing = scored_cells(errors, required)
        table = board_of(complete, missing, metric, baseline=baseline, values=values, groups=groups)
        table = table.assign(**populations_won(complete, baseline, groups or {}))
        board = comparison_of(table, complete, missing, summaries, by, baseline=baseline, groups=groups)
    if board.errors:
        note_scored_years(board, next(iter(board.errors.values())), {label: label in validated for label in errors})
    return board


def _ranked_by_criterion(
    errors: Mapping[str, pd.DataFrame],
    summaries: Mapping[str, Mapping[str, Any]],
    criterion: str,
    required: pd.DataFrame | None,
    groups: Mapping[str, str] | None,
) -> Comparison:
    """If there are scored years too, their scores stand beside the criteria."""
    table = board_of_criteria(summaries, criterion, groups)
    complete, missing = scored_cells(errors, required) if errors else ({}, {})
    if complete:
        scores = board_of(complete, missing, "mdape", groups=groups, tests=False)
        for name in scores.columns.intersection([*SCORES, "missing"]):
            table[name] = scores[name]
    return comparison_of(table, complete, missing, summaries, None, groups=groups)


def comparison_of(
    table: pd.DataFrame,
    complete: Mapping[str, pd.DataFrame],
    missing: Mapping[str, int],
    summaries: Mapping[str, Mapping[str, Any]],
    by: str | None,
    *,
    baseline: str | None = None,
    groups: Mapping[str, str] | None = None,
) -> Comparison:
    """A leaderboard with the size and time of each fit. `by` adds a ranking of `complete` within each of its groups.

    Those rankings have no tests, since some of so many would succeed by chance.
    """
    attrs, metric = {"competing_rows": len(table)} | table.attrs, table.attrs["ranked_by"]
    members = members_of(list(summaries), groups)
    for column in _FIT_COLUMNS:
        figures = {
            row: all(found) if column == "converged" else mean(found)
            for row, labels in members.items()
            if (found := [summaries[label][column] for label in labels if column in summaries[label]])
        }
        if figures and not (column == "converged" and all(figures.values())):
            table[column] = pd.Series(figures)
    pretrained = {row: any(summaries[label].get("pretrained") for label in labels) for row, labels in members.items()}
    if any(pretrained.get(row) for row in table.index):
        table["pretrained"] = pd.Series(pretrained)
    parts = [
        board_of(cells, missing, metric, baseline=baseline, groups=groups, tests=False).add_suffix(f", {name}", axis=0)
        for name, cells in (_parts(dict(complete), by) if by and complete else ())
    ]
    result = Comparison(pd.concat([table, *parts]).rename_axis("model"))
    result.attrs, result.errors, result.groups = attrs, complete, dict(groups or {})
    result.failures, result.fits, result.forecasts, result.backtests = {}, {}, {}, {}
    return result


def _parts(errors: Mapping[str, pd.DataFrame], by: str) -> Iterator[tuple[Any, dict[str, pd.DataFrame]]]:
    """Each group's name and cells. All tables hold the same cells in the same order."""
    first = next(iter(errors.values()))
    if by == "origin" and by not in first:
        raise MortorchError("a ranking by origin needs a backtest: set origins, and no test years")
    if by == "lead" and not all(np.array_equal(first[by], cells[by]) for cells in errors.values()):
        raise MortorchError("a ranking by lead needs forecasts that start from the same year; rank by year instead")
    labels = group_labels(first, by)
    for name in labels.unique():
        inside = (labels == name).to_numpy()
        yield name, {label: cells[inside] for label, cells in errors.items()}


def with_checks(table: Comparison, failures: Mapping[str, Sequence[FailedCheck] | None]) -> Comparison:
    """Adds the column `failed_checks`, unless every entry passed its checks. Of several seeds, the worst counts."""
    worst = {
        row: max((failures[label] for label in labels), key=lambda failed: len(failed or ()))
        for row, labels in members_of(list(failures), table.groups).items()
    }
    if column := verdicts(worst):
        table["failed_checks"] = pd.Series(column)
    return table


def mark_unverified(table: Comparison, unverified: Mapping[str, bool]) -> None:
    """Adds the column `unverified`, if some run was stored without an identity."""
    if labels := [label for label in unverified if unverified[label]]:
        warn(f"{listed(labels, 'is', 'are')} unverified: an earlier release kept no record of the data and the code")
        rows = members_of(list(unverified), table.groups)
        table["unverified"] = pd.Series({row: any(map(unverified.get, members)) for row, members in rows.items()})
