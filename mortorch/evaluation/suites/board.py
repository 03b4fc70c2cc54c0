"""From the results of a suite to its leaderboard, its breakdowns and a protocol's own figures."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import pandas as pd

from mortorch.errors import MortorchError, check_choice, listed, listing, warn
from mortorch.evaluation.ranking.seeds import members_of, seed_groups, seed_rows
from mortorch.evaluation.ranking.table import Comparison, mark_unverified, ranked
from mortorch.evaluation.ready_made import mark_seen
from mortorch.evaluation.scores.metrics import summarise, summarise_by
from mortorch.evaluation.scores.proper import pit_histogram
from mortorch.evaluation.scores.values import summarise_values
from mortorch.evaluation.suites.results import SuiteResult
from mortorch.evaluation.suites.running import BASELINE, ROUND_DATA
from mortorch.evaluation.suites.suite import Suite
from mortorch.training.storage.identity import Identity

_BREAKDOWNS = ("origin", "lead", "age_band")
_CELL_LABELS = ["population", "age", "year", "origin"]
_MEANS = {"mse": ("error", 2), "mae": ("error", 1), "mape": ("relative_error", 1)} | {
    "log_mse": ("log_error", 2),
    "log_mae": ("log_error", 1),
}


class SuiteBoard(Comparison):
    """A suite's leaderboard. `tables` holds the breakdowns and the protocol's figures, by name."""

    _metadata = (*Comparison._metadata, "tables", "fingerprints")  # type: ignore[assignment]


def board_of(results: Sequence[SuiteResult], metric: str | None = None, by: str | None = None) -> SuiteBoard:
    """An entry is scored only if it has every cell of every origin."""
    results = _told_apart(results)
    suite, fingerprints = _shared_suite(results)
    by_label: dict[str, list[SuiteResult]] = defaultdict(list)
    for result in sorted(results, key=lambda result: result.origin):
        by_label[result.label].append(result)
    errors = {label: _joined([part.cells for part in parts]) for label, parts in by_label.items()}
    values = {label: pd.concat([part.values for part in parts], ignore_index=True) for label, parts in by_label.items()}
    size = sum({result.origin: result.required for result in results}.values())
    if not (complete := [cells for cells in errors.values() if len(cells) == size]):
        gaps = listing(f"{label} lacks {size - len(cells):,}" for label, cells in errors.items())
        raise MortorchError(f"no entry has all {size:,} cells of suite={suite.name}: {gaps}")
    summaries = {label: _summary(parts) for label, parts in by_label.items()}
    recorded = {label: [_of_entry(part) for part in parts] for label, parts in by_label.items()}
    verified = {label: parts[0] for label, parts in recorded.items() if parts[0] and all(parts)}
    unverified = {label: parts[0].overrides or [label] for label, parts in by_label.items() if label not in verified}
    groups = seed_rows(verified)
    groups |= {label: row for label, row in seed_groups(unverified).items() if row not in (*groups.values(), *verified)}
    required = complete[0][_CELL_LABELS]
    table = ranked(errors, summaries, metric or suite.metric, by, values=values, required=required, groups=groups)
    rows = members_of(list(by_label), groups)
    mark_seen(table, {row: any(summaries[label]["saw_test_years"] for label in labels) for row, labels in rows.items()})
    mark_unverified(table, {label: label in unverified for label in by_label})
    board = SuiteBoard(table)
    for name in Comparison._metadata:
        setattr(board, name, getattr(table, name))
    scored = {row: rows[row] for row in table.index if row in rows and rows[row][0] in table.errors}
    board.attrs, board.fingerprints = table.attrs, fingerprints
    board.tables = _tables(suite, scored, table.errors, values)
    board.insert(0, "coverage_95", board.tables["scores"].set_index("model").get("coverage_95", float("nan")))
    return board


def _of_entry(result: SuiteResult) -> Identity | None:
    """The part of its identity that is the same at every origin."""
    identity = result.recorded_identity
    return identity and replace(
        identity, data={name: mark for name, mark in identity.data.items() if name not in ROUND_DATA}
    )


def _told_apart(results: Sequence[SuiteResult]) -> list[SuiteResult]:
    """Results under one label that rest on different code or settings become entries of their own."""
    variants: dict[str, list[Identity]] = defaultdict(list)
    recorded = {(result.label, result.origin, result.data) for result in results if result.rests_on}
    told_apart = []
    for result in results:
        label, known = result.label, variants[result.label]
        if (identity := _of_entry(result)) is None:
            if label == BASELINE and (label, result.origin, result.data) in recorded:
                continue
        elif identity not in known:
            known.append(identity)
            if changes := identity.changes_from(known[0]):
                warn(f"{label} ({len(known)}) is ranked apart from {label}, since it differs: {listing(changes)}")
        position = known.index(identity) if identity else 0
        told_apart.append(replace(result, label=f"{label} ({position + 1})") if position else result)
    return told_apart


def _shared_suite(results: Sequence[SuiteResult]) -> tuple[Suite, dict[int, str]]:
    """The suite with the origins that were run, and the fingerprint of each."""
    settings = [asdict(Suite.of(result.suite | {"origins": None})) for result in results]  # older ones lack some keys
    if any(suite | {"published": settings[0]["published"]} != settings[0] for suite in settings):  # these score nothing
        names = listing(dict.fromkeys(suite["name"] for suite in settings))
        raise MortorchError(f"these results come from different suites or settings of them ({names})")
    fingerprints: dict[int, str] = {}
    for result in sorted(results, key=lambda result: result.origin):
        if fingerprints.setdefault(result.origin, result.data) != result.data:
            raise MortorchError(
                f"{result.label} was run on other data than the other entries, from {result.origin}; "
                "repeat the runs on the same data"
            )
    if len({(result.label, result.origin) for result in results}) < len(results):
        raise MortorchError("two results have the same label and origin; gather a folder that holds each once")
    suite = Suite.of(settings[0] | {"origins": list(fingerprints)})
    if changed := suite.changes():
        warn(
            f"{listed(changed, 'differs', 'differ')} from suite={suite.name} as it ships, "
            "so others' scores do not compare"
        )
    return suite, fingerprints


def _joined(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """With the populations still as categories, which keeps them small."""
    parts = [part for part in parts if len(part)] or parts
    names = pd.CategoricalDtype(sorted({name for part in parts for name in part["population"].unique()}))
    return pd.concat([part.astype({"population": names}) for part in parts], ignore_index=True)


def _summary(parts: Sequence[SuiteResult]) -> dict[str, Any]:
    summary = {name: value for part in parts for name, value in part.summary.items()}
    for name, joined in (("seconds", sum), ("converged", all)):
        if name in summary:
            summary[name] = joined(part.summary[name] for part in parts if name in part.summary)
    return summary | {"saw_test_years": any(part.summary.get("saw_test_years") for part in parts)}


def _tables(
    suite: Suite, rows: Mapping[str, list[str]], errors: Mapping[str, pd.DataFrame], values: Mapping[str, pd.DataFrame]
) -> dict[str, pd.DataFrame]:
    def by_model(make: Any, keys: list[str]) -> pd.DataFrame:
        """One table for all rows, with the mean over each row's seeds."""
        parts = [make(label).assign(model=row) for row, labels in rows.items() for label in labels]
        return pd.concat(parts).groupby(["model", *keys], sort=False, observed=True).mean().reset_index()

    def broken_down(label: str, by: str) -> pd.DataFrame:
        table, valued = summarise_by(errors[label], by), values[label]
        if by not in valued or valued.empty:
            return table
        return table.merge(
            pd.DataFrame([{by: key, **summarise_values(part)} for key, part in valued.groupby(by)]), "left"
        )

    tables = {"scores": by_model(lambda label: pd.DataFrame([summarise(errors[label])]), [])}
    for by in _BREAKDOWNS:
        tables[f"scores_by_{by}"] = by_model(lambda label, by=by: broken_down(label, by), [by])
    if with_pit := {row: errors[labels[0]] for row, labels in rows.items() if "pit" in errors[labels[0]]}:
        histograms = [pit_histogram(cells).assign(model=row) for row, cells in with_pit.items()]
        tables["pit"] = pd.concat(histograms, ignore_index=True)
    if suite.figures:
        tables["protocol"] = by_model(lambda label: _figures(suite, errors[label], values[label]), [])
    return tables


def _figures(suite: Suite, cells: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame([{name: _figure(cells, values, **definition) for name, definition in suite.figures.items()}])


def _figure(
    cells: pd.DataFrame,
    values: pd.DataFrame,
    score: str,
    scale: float = 1,
    across: str = "mean",
    ages: Sequence[int] | None = None,
    sex: str | None = None,
) -> float:
    """The mean or median `across` the populations' own scores, or the mean over all "cells"."""
    check_choice("the score of a suite's figure", score, [*_MEANS, "e0_mae"])
    if score == "e0_mae":
        cells = values[values["quantity"] == "e0"]
    elif ages:
        cells = cells[cells["age"].between(*ages)]
    column, power = _MEANS.get(score, ("error", 1))
    names = cells["population"].astype(str)
    losses = (cells[column].astype(float).abs() ** power)[names.str.endswith(f"_{sex}" if sex else "")]
    return float(losses.mean() if across == "cells" else losses.groupby(names).mean().agg(across)) * float(scale)
