"""Ranks models on the same cells."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mortorch._utils.arguments import checked
from mortorch.errors import MortorchError, check_choice, listing
from mortorch.evaluation.inference.design import Design
from mortorch.evaluation.inference.skill import head_to_head
from mortorch.evaluation.ranking.notes import ranking_note
from mortorch.evaluation.ranking.scorecard import Scorecard, with_noise_beside_crps
from mortorch.evaluation.ranking.scored_cells import scored_cells, scored_values
from mortorch.evaluation.ranking.seeds import SPREAD_ENDING, members_of

SCORES = tuple("mse mae mdape deviance picp mpiw interval_score crps log_score log_mae coverage_95".split())
VALUE_SCORES = ("e0_mae", "e65_mae", "annuity_mae")
_HEAD_TO_HEAD = ("skill", "skill_lower", "skill_upper", "win_rate", "in_set", "set_p", "dm_p")
_DEFAULT_BASELINE = "trend"


@checked()
def leaderboard(
    errors: Mapping[str, pd.DataFrame],
    rank_by: str = "mdape",
    *,
    baseline: str | None = None,
    values: Mapping[str, pd.DataFrame] | None = None,
    required: pd.DataFrame | None = None,
    groups: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """One row per model, best first, from each model's `cell_errors` or `backtest`.

    Intervals, the confidence set and `dm_p` need three origins whose forecasts do not overlap. `dm_p`
    is the p-value of the test that the first row's squared errors of log rates are lower than this
    row's. The lines in `attrs["notes"]` say what was compared, and why something is not shown.

    Args:
        errors: Each model's table, by its label.
        rank_by: The score that ranks, such as "mdape", "mse" or "crps".
        baseline: The entry against which skill is measured, by default "trend".
        values: Each model's `value_errors`, by its label.
        required: The cells to score, by default those that all entries have. An entry that lacks some comes last, with
            their number in `missing` and no scores.
        groups: The row that an entry shares with its other seeds, by its label.
    """
    complete, missing = scored_cells(errors, required)
    return board_of(complete, missing, rank_by, baseline=baseline, values=values, groups=groups)


def board_of(
    complete: Mapping[str, pd.DataFrame],
    missing: Mapping[str, int],
    rank_by: str,
    *,
    baseline: str | None = None,
    values: Mapping[str, pd.DataFrame] | None = None,
    groups: Mapping[str, str] | None = None,
    tests: bool = True,
) -> pd.DataFrame:
    """The leaderboard of `scored_cells`. Without `tests`, it has no intervals and no p-values."""
    design, scorecards = None, {}
    if complete:
        first = next(iter(complete.values()))
        design, valued = Design.of(first), scored_values(values or {}, list(complete), first)
        scorecards = {label: Scorecard.of(cells, design, valued.get(label)) for label, cells in complete.items()}
    return board_of_scorecards(scorecards, design, missing, rank_by, baseline=baseline, groups=groups, tests=tests)


def board_of_scorecards(
    scorecards: Mapping[str, Scorecard],
    design: Design | None,
    missing: Mapping[str, int],
    rank_by: str,
    *,
    baseline: str | None = None,
    groups: Mapping[str, str] | None = None,
    tests: bool = True,
    more_scores: Sequence[str] = (),
    stored: Sequence[str] = (),
) -> pd.DataFrame:
    """Every leaderboard is made here. Without the `design` of the cells, no row is set against another."""
    members = members_of([*scorecards, *missing], groups)
    baseline = _baseline_among(members, baseline, groups or {})
    gaps = {row: gap for row, names in members.items() if (gap := max(missing.get(name, 0) for name in names))}
    scores = pd.DataFrame.from_dict({label: dict(card.scores) for label, card in scorecards.items()}, orient="index")
    if scorecards and rank_by not in scores:
        raise MortorchError(f"no entry has the score {rank_by!r}; rank by one of {listing(scores.columns, 20)}")
    shown = with_noise_beside_crps([name for name in (*SCORES, *VALUE_SCORES, *more_scores) if name in scores])
    scores = scores.reindex(columns=list(dict.fromkeys([*shown, rank_by])))
    by_row = {row: scores.loc[names] for row, names in members.items() if row not in gaps}
    means = {row: runs.mean(skipna=False) for row, runs in by_row.items()}
    table = pd.DataFrame(means, index=scores.columns, dtype=float).T.sort_values(rank_by, key=abs, kind="stable")
    rows = {row: [scorecards[name].loss_sums for name in members[row]] for row in table.index}
    notes, of_skill = [ranking_note(rank_by)], {}
    if design is not None:
        compared, about = head_to_head(rows, design, rank_by, baseline, tests, stored)
        table, notes, of_skill = table.join(compared), [*notes, *about], compared.attrs
    table = table.reindex([*rows, *sorted(gaps, key=gaps.__getitem__)])
    table["dm_p"] = table.get("dm_p", np.nan)
    order = [*scores.columns, "seeds", rank_by + SPREAD_ENDING, *_HEAD_TO_HEAD, "missing"]
    if any(len(names) > 1 for names in members.values()):
        table["seeds"] = pd.Series({row: len(names) for row, names in members.items()})
        spreads = {row: runs.std(skipna=False) for row, runs in by_row.items()}
        table = table.join(pd.DataFrame(spreads, index=scores.columns, dtype=float).T.add_suffix(SPREAD_ENDING))
        order += [name + SPREAD_ENDING for name in (*scores.columns, "skill")]
    if gaps:
        table["missing"] = [gaps.get(row, 0) for row in table.index]
        notes.append(f"Not scored, because required cells are missing: {listing(gaps)}.")
    table = table[[name for name in dict.fromkeys(order) if name in table]]
    table.attrs = {"notes": notes, "ranked_by": rank_by, **of_skill}
    return table


def _baseline_among(members: Mapping[str, list[str]], baseline: str | None, groups: Mapping[str, str]) -> str | None:
    """A sweep labels its runs as in "3 model=trend"."""
    if baseline is not None:
        row = groups.get(baseline, baseline)
        check_choice("baseline", row, list(members))
        return row
    if (row := groups.get(_DEFAULT_BASELINE, _DEFAULT_BASELINE)) in members:
        return row
    swept = [row for row in members if f"model={_DEFAULT_BASELINE}" in str(row).split()]
    return swept[0] if len(swept) == 1 else None
