"""The tables beside a suite's leaderboard: scores by origin, lead and age, and a protocol's own figures."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mortorch.errors import check_choice
from mortorch.evaluation.ranking.scorecard import Scorecard, with_noise_beside_crps
from mortorch.evaluation.ranking.seeds import SPREAD_ENDING
from mortorch.evaluation.scores.metrics import summarise_by
from mortorch.evaluation.scores.outcome_scores import ALL_LEADS, band_labels, outcome_sums, summarise_outcomes
from mortorch.evaluation.scores.proper import pit_histogram
from mortorch.evaluation.scores.values import summarise_values
from mortorch.evaluation.suites.results import SuiteResult
from mortorch.evaluation.suites.suite import Suite

BY_LEAD_BAND = "scores_by_lead_band"
_BREAKDOWNS = ("origin", "lead", "age_band")
# The tables whose rows are averaged over seeds, each with the columns that tell its rows apart.
_KEYS = {"scores": [], **{f"scores_by_{by}": [by] for by in (*_BREAKDOWNS, "lead_band")}, "protocol": []}
_MEANS = {"mse": ("error", 2), "mae": ("error", 1), "mape": ("relative_error", 1)} | {
    "log_mse": ("log_error", 2),
    "log_mae": ("log_error", 1),
}


def with_lead_bands(card: Scorecard, suite: Suite, cells: pd.DataFrame) -> Scorecard:
    bands = pd.cut(cells["lead"], [*suite.lead_bands, np.inf], right=False, labels=band_labels(suite.lead_bands))
    return replace(card, tables={**card.tables, BY_LEAD_BAND: summarise_by(cells.assign(lead_band=bands), "lead_band")})


def with_outcomes(card: Scorecard, suite: Suite, results: Sequence[SuiteResult]) -> Scorecard:
    """Adds the scores of `summarise_outcomes` to a card `with_lead_bands`, if every origin has kept them."""
    sums = [outcome_sums(result.outcomes, suite.lead_bands) for result in results]
    if any(part.empty for part in sums):
        return card
    by_band = summarise_outcomes(pd.concat(sums))
    overall = by_band.loc[ALL_LEADS].dropna().to_dict()
    scores = {**card.scores, **{name: score for name, score in overall.items() if name not in card.scores}}
    banded = card.tables[BY_LEAD_BAND].join(by_band.drop(index=ALL_LEADS).dropna(axis=1, how="all"), on="lead_band")
    return replace(card, scores=scores, tables={**card.tables, BY_LEAD_BAND: banded})


def with_breakdowns(card: Scorecard, suite: Suite, cells: pd.DataFrame, values: pd.DataFrame) -> Scorecard:
    tables = {f"scores_by_{by}": _broken_down(cells, values, by) for by in _BREAKDOWNS}
    if "pit" in cells:
        tables["pit"] = pit_histogram(cells)
    if suite.figures:
        figures = {name: _figure(cells, values, **definition) for name, definition in suite.figures.items()}
        tables["protocol"] = pd.DataFrame([figures])
    return replace(card, tables={**card.tables, **tables})


def joined_tables(rows: Mapping[str, Sequence[Scorecard]]) -> dict[str, pd.DataFrame]:
    """One table of each kind for all rows, with the mean and the spread over seeds. The PIT is the first seed's."""
    runs = [(row, {"scores": pd.DataFrame([card.scores]), **card.tables}) for row in rows for card in rows[row]]
    joined = {}
    for name, keys in _KEYS.items():
        if parts := [tables[name].assign(model=row) for row, tables in runs if name in tables]:
            scores = pd.concat(parts)
            scores = scores[with_noise_beside_crps(list(scores.columns))]
            seeds = scores.groupby(["model", *keys], sort=False, observed=True)
            table = seeds.mean()
            if len(runs) > len(rows):
                table = pd.concat([table, seeds.size().rename("seeds"), seeds.std().add_suffix(SPREAD_ENDING)], axis=1)
            joined[name] = table.reset_index()
    if histograms := [
        cards[0].tables["pit"].assign(model=row) for row, cards in rows.items() if "pit" in cards[0].tables
    ]:
        joined["pit"] = pd.concat(histograms, ignore_index=True)
    return joined


def bands_side_by_side(by_lead_band: pd.DataFrame, score: str) -> pd.DataFrame:
    """One score, with a row for each model and a column for each band of leads."""
    table = by_lead_band.pivot(index="model", columns="lead_band", values=score)
    ordered = table.loc[by_lead_band["model"].unique(), by_lead_band["lead_band"].unique()]
    return ordered.rename_axis(columns=None)


def skill_by(scores: pd.DataFrame, by: str, loss: str, baseline: str) -> pd.DataFrame:
    """Each model's skill within each group, from a table such as scores_by_lead. A model without the loss has none."""
    reference = scores.loc[scores["model"] == baseline].set_index(by)[loss]
    skill = 1 - scores[loss] / reference.where(reference > 0).reindex(scores[by]).to_numpy()
    return scores[["model", by]].assign(skill=skill).dropna(subset="skill")


def _broken_down(cells: pd.DataFrame, values: pd.DataFrame, by: str) -> pd.DataFrame:
    table = summarise_by(cells, by)
    if by not in values or values.empty:
        return table
    return table.merge(pd.DataFrame([{by: key, **summarise_values(part)} for key, part in values.groupby(by)]), "left")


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
