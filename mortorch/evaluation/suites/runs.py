"""The results of a suite, sorted into entries, and the scorecards that they give."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import pandas as pd

from mortorch.errors import MortorchError, listed, listing, warn
from mortorch.evaluation.inference.design import Design
from mortorch.evaluation.ranking.scorecard import Scorecard
from mortorch.evaluation.ranking.scored_cells import scored_cells, scored_values
from mortorch.evaluation.ranking.seeds import seed_groups, seed_rows
from mortorch.evaluation.scores.outcomes import ACTUAL_TO_EXPECTED
from mortorch.evaluation.suites.breakdowns import with_breakdowns, with_lead_bands, with_outcomes
from mortorch.evaluation.suites.old_ages import OLD_AGES, has_old_age_table
from mortorch.evaluation.suites.results import SuiteResult
from mortorch.evaluation.suites.running import BASELINE, ROUND_DATA
from mortorch.evaluation.suites.suite import Suite
from mortorch.training.storage.identity import Identity

# A scope is the set of ages on which a table ranks.
ALL_AGE_SCOPE, OLD_AGE_SCOPE = "all", "{}-{}".format(*OLD_AGES)
_CELL_LABELS = ["population", "age", "year", "origin", "people"]  # the last only for causes of death


class Scored(NamedTuple):
    """The entries of one scope: those with every cell, and the number of cells that each other one lacks."""

    design: Design
    scorecards: dict[str, Scorecard]
    errors: Mapping[str, pd.DataFrame]
    missing: dict[str, int]


@dataclass(frozen=True, eq=False)
class SuiteRuns:
    """`results` are by label and in the order of their origins. `groups` gives the row of a run with other seeds."""

    suite: Suite
    fingerprints: dict[int, str]
    results: dict[str, list[SuiteResult]]
    groups: dict[str, str]
    unverified: list[str]

    @classmethod
    def of(cls, results: Sequence[SuiteResult]) -> Self:
        results = _told_apart(results)
        suite, fingerprints = _shared_suite(results)
        by_label: dict[str, list[SuiteResult]] = {}
        for result in sorted(results, key=lambda result: result.origin):
            by_label.setdefault(result.label, []).append(result)
        recorded = {label: [_of_entry(part) for part in parts] for label, parts in by_label.items()}
        verified = {label: parts[0] for label, parts in recorded.items() if parts[0] and all(parts)}
        words = {label: parts[0].overrides or [label] for label, parts in by_label.items() if label not in verified}
        groups = seed_rows(verified)
        groups |= {label: row for label, row in seed_groups(words).items() if row not in (*groups.values(), *verified)}
        return cls(suite, fingerprints, by_label, groups, list(words))

    @property
    def names(self) -> set[str]:
        """Of the entries and of their rows."""
        return {*self.results, *self.groups.values()}

    @property
    def simulated(self) -> bool:
        return any(parts[0].simulated for parts in self.results.values())

    @cached_property
    def populations(self) -> set[str]:
        return set(self._required(self.scopes[0])["population"].unique())

    @cached_property
    def summaries(self) -> dict[str, dict[str, Any]]:
        return {label: _summary(parts) for label, parts in self.results.items()}

    @property
    def for_old_ages(self) -> list[str]:
        return [label for label, parts in self.results.items() if parts[0].ages]

    @property
    def scopes(self) -> list[str]:
        """Those in which some entry can be ranked, the widest first."""
        has_all_ages = len(self.for_old_ages) < len(self.results)
        return [ALL_AGE_SCOPE] * has_all_ages + [OLD_AGE_SCOPE] * has_old_age_table(self.suite.ages)

    def actual_to_expected(self) -> pd.DataFrame:
        """The deaths of each run, origin and population or sum. It is empty if no result has kept any."""
        tables = [
            table.assign(model=label).set_index(["model", "origin"]).reset_index()
            for label, parts in self.results.items()
            for part in parts
            if (table := part.outcomes.get(ACTUAL_TO_EXPECTED)) is not None
        ]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()

    def scored(self, scope: str) -> Scored:
        """Only one entry's cells are spelled out at a time.

        At old ages, only cells are scored, since what derives from all ages would not compare between the entries.
        """
        required, entries = self._required(scope), self._entries_in(scope)
        design, scorecards, missing = Design.of(required), {}, dict[str, int]()
        values = {label: _values_of(parts) for label, parts in entries.items() if scope == ALL_AGE_SCOPE}
        shared_values = scored_values(values, list(values), required)
        for label, parts in entries.items():
            complete, gaps = scored_cells({label: _cells_of(parts, scope)}, required)
            missing |= gaps
            if (cells := complete.get(label)) is not None:
                card = with_lead_bands(Scorecard.of(cells, design, shared_values.get(label)), self.suite, cells)
                if scope == ALL_AGE_SCOPE:
                    card = with_breakdowns(with_outcomes(card, self.suite, parts), self.suite, cells, values[label])
                scorecards[label] = card
        errors = _Errors({label: entries[label] for label in scorecards}, scope, required)
        return Scored(design, scorecards, errors, missing)

    def _entries_in(self, scope: str) -> dict[str, list[SuiteResult]]:
        return {label: parts for label, parts in self.results.items() if scope == OLD_AGE_SCOPE or not parts[0].ages}

    def _required(self, scope: str) -> pd.DataFrame:
        """The labels of the cells to score, from an entry that has all of them at every origin."""
        entries = self._entries_in(scope)
        sizes: dict[bool, dict[int, int]] = defaultdict(dict)
        for parts in self.results.values():
            sizes[bool(parts[0].ages)] |= {part.origin: part.required for part in parts}
        gaps = {}
        for label, parts in entries.items():
            size = sum(sizes[bool(parts[0].ages)].values())
            gaps[label] = size - sum(part.size for part in parts)
            if not gaps[label] and len(parts) == len(self.fingerprints):
                return _cells_of(parts, scope).filter(_CELL_LABELS)
        lacking = listing(f"{label} lacks {f'{gap:,}' if gap else 'an origin'}" for label, gap in gaps.items())
        raise MortorchError(f"no entry has all {size:,} cells of suite={self.suite.name}: {lacking}")


class _Errors(Mapping[str, pd.DataFrame]):
    """Each entry's errors in the required cells. They are made on demand, since a large suite's fill gigabytes."""

    def __init__(self, results: Mapping[str, Sequence[SuiteResult]], scope: str, required: pd.DataFrame) -> None:
        self.results, self.scope, self.required = results, scope, required

    def __getitem__(self, label: str) -> pd.DataFrame:
        return scored_cells({label: _cells_of(self.results[label], self.scope)}, self.required)[0][label]

    def __contains__(self, label: object) -> bool:
        return label in self.results

    def __iter__(self) -> Iterator[str]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)


def _cells_of(results: Sequence[SuiteResult], scope: str) -> pd.DataFrame:
    cells = _joined([result.cells for result in results])
    return cells if scope == ALL_AGE_SCOPE else cells[cells["age"].between(*OLD_AGES)].reset_index(drop=True)


def _values_of(results: Sequence[SuiteResult]) -> pd.DataFrame:
    return pd.concat([result.values for result in results], ignore_index=True)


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
    unverified = {result.label for result in results if not result.rests_on}
    for result in results:
        if result.label in unverified and (identity := _of_entry(result)) and identity.has_new_auto:
            # An earlier release has made the others under this label, and so with version 1.
            variants[result.label] = [replace(identity, settings=identity.settings | {"model.version": "1"})]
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
    # Published figures score nothing, so a corrected one leaves results comparable.
    if any(suite | {"published": settings[0]["published"]} != settings[0] for suite in settings):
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
    return summary | {name: any(part.summary.get(name) for part in parts) for name in ("saw_test_years", "pretrained")}
