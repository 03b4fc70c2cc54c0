"""The columns of a leaderboard that set its rows against each other: skill, win rate, confidence set and dm_p."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from mortorch.errors import listing
from mortorch.evaluation.inference.confidence_set import Array
from mortorch.evaluation.inference.contrasts import Contrasts
from mortorch.evaluation.inference.design import Design

LossSums = Mapping[str, Array]
"""By the name of a loss, its sums over the cells of each country and origin."""
Rows = Mapping[str, Sequence[LossSums]]
LEVEL = 0.05
# The metrics that are means over cells: the column of `cell_errors`, and the power of its absolute value.
_LOSSES = {
    "mae": ("error", 1),
    "mse": ("error", 2),
    "mape": ("relative_error", 1),
    "deviance": ("deviance", 1),
    "mpiw": ("width", 1),
    "interval_score": ("interval_score", 1),
    "crps": ("crps", 1),
    "log_score": ("log_score", 1),
    "log_mae": ("log_error", 1),
    "log_mse": ("log_error", 2),
}


def loss_sums(cells: pd.DataFrame, design: Design) -> LossSums:
    """For every loss that a table of `cell_errors` has."""
    sums = {}
    for loss, (column, power) in _LOSSES.items():
        if column in cells:
            # The relative error is undefined where nobody died, which is so for all entries alike.
            errors = cells[column].fillna(0) if loss == "mape" else cells[column]
            with np.errstate(over="ignore"):
                sums[loss] = design.sums(np.abs(errors.to_numpy(float)) ** power)
    return sums


def head_to_head(
    rows: Rows, design: Design, rank_by: str, baseline: str | None, tests: bool, stored: Collection[str] = ()
) -> tuple[pd.DataFrame, list[str]]:
    """The columns, and the lines that explain them. `rows` holds the sums of each seed, best row first.

    The skill intervals of the `stored` rows are a family of their own, so that they do not weaken a user's test.
    If there is a skill, the table's attrs name its `baseline` and its `skill_loss`.
    """
    table, notes = pd.DataFrame(index=list(rows)), list[str]()
    if len(rows) < 2:
        return table, notes
    loss = _loss_for(rank_by, rows)
    sums, (unit, units) = _sums(rows, loss), design.unit
    if lacking := [name for name in rows if name not in sums]:
        notes.append(f"Not compared with the others, for lack of a finite {loss}: {listing(lacking)}.")
    if baseline in sums and sums[baseline].any():
        table = table.join(_skill(sums, baseline, design))
        by_seed = {name: [seed[loss].sum() / sums[baseline].sum() for seed in rows[name]] for name in sums}
        table["skill_sd"] = pd.Series({name: pd.Series(ratios).std() for name, ratios in by_seed.items()})
        notes.append(f"skill is 1 - {loss} / that of {baseline}; win_rate counts pairs of a {unit} and an origin.")
    else:
        baseline = None
    if tests and design.obstacle:
        notes.append(design.obstacle)
    elif tests and len(sums) > 1:
        table = table.join(_tests(rows, sums, baseline, design, stored))
        scope = f"{design.countries} {units}" if design.countries > 1 else f"this one {unit}"
        notes.append(
            f"in_set marks the {1 - LEVEL:.0%} model confidence set for {loss}. Intervals and p-values allow for the "
            f"number of models, and rest on {scope} and {len(design.separate_origins)} origins that do not overlap."
        )
        if baseline is not None and stored:
            notes.append("The skill intervals of your own entries allow only for their number, not for stored rows.")
    table.attrs = {} if baseline is None else {"baseline": baseline, "skill_loss": loss}
    return table, notes


def _loss_for(rank_by: str, rows: Rows) -> str:
    """Where an entry has no CRPS, all are judged by the absolute error, which is the CRPS of a point forecast."""
    if rank_by in _LOSSES:
        return rank_by
    return "crps" if all("crps" in seed for seeds in rows.values() for seed in seeds) else "log_mae"


def _sums(rows: Rows, loss: str) -> dict[str, Array]:
    """For each row that has this loss in every cell, its sums by country and origin, averaged over the seeds."""
    sums = {
        name: np.mean([seed[loss] for seed in seeds], axis=0)
        for name, seeds in rows.items()
        if all(loss in seed for seed in seeds)
    }
    return {name: total for name, total in sums.items() if np.isfinite(total).all()}


def _skill(sums: Mapping[str, Array], baseline: str, design: Design) -> pd.DataFrame:
    """A tie is half a win."""
    stacked, reference = np.stack(list(sums.values())), sums[baseline]
    wins = (1 + np.sign(reference - stacked)[:, design.counts > 0].mean(1)) / 2
    table = pd.DataFrame({"skill": 1 - stacked.sum((1, 2)) / reference.sum(), "win_rate": wins}, index=list(sums))
    table.loc[baseline, ["skill", "win_rate"]] = 0.0, np.nan
    return table


def _tests(
    rows: Rows, sums: Mapping[str, Array], baseline: str | None, design: Design, stored: Collection[str]
) -> pd.DataFrame:
    contrasts, table = Contrasts(np.stack(list(sums.values())), design), pd.DataFrame(index=list(sums))
    place = None if baseline is None else list(sums).index(baseline)
    if place is not None:
        families = [name in stored for name in sums]
        ratio, margin = contrasts.log_ratios[:, place], contrasts.margins(place, LEVEL, families)
        with np.errstate(over="ignore"):
            table["skill_lower"], table["skill_upper"] = 1 - np.exp(ratio + margin), 1 - np.exp(ratio - margin)
        table.loc[baseline] = np.nan
    # Three kinds of test would give equally good models three chances of a false finding. So all pass one gate.
    gate = contrasts.p_value_of_any_difference(place)
    table["set_p"] = contrasts.set_p_values().clip(min=gate)
    table["in_set"] = table["set_p"] >= LEVEL
    squared = _sums(rows, "log_mse")
    if len(squared) > 1 and next(iter(rows)) in squared:
        worse_than_first = Contrasts(np.stack(list(squared.values())), design).p_values_of_being_worse[1:, 0]
        table["dm_p"] = pd.Series(worse_than_first.clip(min=gate), index=list(squared)[1:])
    return table
