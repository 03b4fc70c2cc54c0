"""A suite's leaderboard, on which the entries that were run meet those that are stored."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from mortorch.errors import counted, listed, warn
from mortorch.evaluation.ranking.leaderboard import board_of_scorecards
from mortorch.evaluation.ranking.seeds import members_of
from mortorch.evaluation.ranking.table import Comparison, check_baseline, comparison_of, mark_unverified
from mortorch.evaluation.ready_made import mark_seen
from mortorch.evaluation.scores.outcomes import ACTUAL_TO_EXPECTED
from mortorch.evaluation.suites.breakdowns import joined_tables
from mortorch.evaluation.suites.old_ages import OLD_AGES
from mortorch.evaluation.suites.results import SuiteResult
from mortorch.evaluation.suites.running import BASELINE
from mortorch.evaluation.suites.runs import ALL_AGE_SCOPE, OLD_AGE_SCOPE, SuiteRuns
from mortorch.evaluation.suites.stored import StoredResults, data_set_folders, shows_stored, stored_labels
from mortorch.evaluation.suites.suite import Suite

OLD_AGE_ENDING = "_{}_{}".format(*OLD_AGES)
OLD_AGE_BOARD = f"leaderboard{OLD_AGE_ENDING}"
_MORE_SCORES = (
    "crps_noise e0_coverage e0_path_coverage cohort_annuity_mae ae_mae ae_coverage summed_ae_coverage variogram"
).split()
_ON_OTHER_DATA = (
    "The stored rows at the end are from another release of the data, and serve only for orientation. "
    "No skill, rank or test involves them."
)


class SuiteBoard(Comparison):
    """A suite's leaderboard. `tables` holds the breakdowns and the protocol's figures, by name.

    If some entries are for old ages, `tables["leaderboard_60_89"]` ranks all entries on those. Stored rows have no
    `errors`, and no part in `tables["actual_to_expected"]`.
    """

    _metadata = (*Comparison._metadata, "tables", "fingerprints")  # type: ignore[assignment]


def check_suite_baseline(baseline: str | None, labels: Sequence[str], suite: Suite, stored: bool | None) -> None:
    """Before anything trains."""
    if baseline is not None:
        check_baseline(baseline, [*labels, BASELINE, *(stored_labels(suite) if shows_stored(suite, stored) else ())])


def board_of(
    results: Sequence[SuiteResult],
    metric: str | None = None,
    by: str | None = None,
    *,
    baseline: str | None = None,
    stored: bool | None = None,
) -> SuiteBoard:
    """An entry is scored only if it has every cell of every origin. See `benchmark` for the arguments."""
    runs = SuiteRuns.of(results)
    metric = metric or runs.suite.metric
    related = StoredResults.related_to(runs) if shows_stored(runs.suite, stored) else StoredResults()
    if stored and not (related.entries or related.on_same_data):
        warn(f"stored=true has no effect, since no results of suite={runs.suite.name} are stored for such data")
    testable = {name for entry in related.entries if related.on_same_data for name in (entry.label, entry.row)}
    if baseline is not None and baseline not in runs.names | testable:
        warn(f"skill is measured against {BASELINE}, since the baseline {baseline} has no result on this data")
        baseline = None
    board = _board_in(runs.scopes[0], runs, related, metric, by, baseline)
    mark_unverified(board, {label: label in runs.unverified for label in runs.results})
    board.attrs["notes"] += _hints(runs, related, stored, by)
    if len(deaths := runs.actual_to_expected()):
        board.tables[ACTUAL_TO_EXPECTED] = deaths
    for_old_ages = [runs.groups.get(label, label) for label in runs.for_old_ages]
    for_old_ages += [entry.row for entry in related.entries if ALL_AGE_SCOPE not in entry.scorecards]
    if for_old_ages and runs.scopes == [ALL_AGE_SCOPE, OLD_AGE_SCOPE]:
        second = _board_in(OLD_AGE_SCOPE, runs, related, metric, by, baseline)
        board.tables[OLD_AGE_BOARD] = pd.DataFrame(second).reset_index()
        board.tables[OLD_AGE_BOARD].attrs = second.attrs
        board.tables |= {name + OLD_AGE_ENDING: table for name, table in second.tables.items()}
        entries = listed(list(dict.fromkeys(for_old_ages)), "is", "are")
        board.attrs["notes"].append(f"{entries} for the ages {OLD_AGE_SCOPE}; see {OLD_AGE_BOARD}.")
    return board


def _board_in(
    scope: str, runs: SuiteRuns, related: StoredResults, metric: str, by: str | None, baseline: str | None
) -> SuiteBoard:
    design, scorecards, errors, missing = runs.scored(scope)
    if runs.suite.kind == "regions":
        design = replace(design, unit=("region or group", "regions or groups"))
    stored = {entry.label: entry for entry in related.entries if scope in entry.scorecards}
    groups = runs.groups | {label: entry.row for label, entry in stored.items() if entry.row != label}
    summaries = runs.summaries | {label: entry.summary for label, entry in stored.items()}
    stored_rows = [entry.row for entry in stored.values()]
    if related.on_same_data:
        scorecards = {label: card.in_single_precision() for label, card in scorecards.items()}
        scorecards |= {label: entry.scorecard_on(scope, design) for label, entry in stored.items()}
    rows = members_of([*scorecards, *missing], groups)
    baseline_row = baseline and groups.get(baseline, baseline)
    baseline = baseline_row if baseline_row in rows else None  # one for old ages has no row among all ages
    # The baseline that every suite runs is no more the user's entry than the stored ones are.
    ours = [BASELINE, *stored_rows] if stored and related.on_same_data else []
    table = board_of_scorecards(
        scorecards, design, missing, metric, baseline=baseline, groups=groups, more_scores=_MORE_SCORES, stored=ours
    )
    ranked = {row: [scorecards[label] for label in rows[row]] for row in table.index if not missing.keys() & rows[row]}
    attrs = table.attrs | {"competing_rows": len(table)}
    origins = counted(len(runs.fingerprints), "origin")
    attrs["notes"].insert(1, f"Scored on the test years of suite={runs.suite.name}, from {origins}.")
    if scope == OLD_AGE_SCOPE:
        attrs["notes"].insert(2, f"All entries are scored on the ages {scope} alone.")
    if stored and not related.on_same_data:
        apart = {label: entry.scorecards[scope] for label, entry in stored.items()}
        table = pd.concat(
            [table, board_of_scorecards(apart, None, {}, metric, groups=groups, more_scores=_MORE_SCORES)]
        )
        attrs["notes"].append(_ON_OTHER_DATA)
    table.attrs = attrs
    run_baseline = baseline if baseline in runs.names else None
    comparison = comparison_of(table, errors, missing, summaries, by, baseline=run_baseline, groups=groups)
    everyone = members_of(list(summaries), groups)
    seen = {row: any(summaries[label]["saw_test_years"] for label in everyone[row]) for row in table.index}
    mark_seen(comparison, seen)

    board = SuiteBoard(comparison)
    for name in Comparison._metadata:
        setattr(board, name, getattr(comparison, name))
    board.attrs, board.fingerprints, board.tables = comparison.attrs, runs.fingerprints, joined_tables(ranked)
    board.insert(0, "coverage_95", board.pop("coverage_95") if "coverage_95" in board else float("nan"))
    if stored_rows:
        board["stored"] = board.index.isin(stored_rows)
        board.tables = {
            name: part.assign(stored=part["model"].isin(stored_rows)) for name, part in board.tables.items()
        }
    return board


def _hints(runs: SuiteRuns, related: StoredResults, wanted: bool | None, by: str | None) -> list[str]:
    """Why stored rows are absent where a reader may expect them."""
    if related.entries:
        return [f"The rankings by {by} hold only the entries that were run."] * bool(by)
    if wanted is not None or related.on_same_data or runs.simulated or not data_set_folders(runs.suite.name):
        return []
    if shows_stored(runs.suite, wanted):
        return ["The stored results are not shown, since they are for other populations or settings."]
    count = len(StoredResults.related_to(runs).entries)
    return [f"stored=true adds our results of {counted(count, 'more entry', 'more entries')}."] * bool(count)
