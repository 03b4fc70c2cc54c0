"""Ranks fits by an information criterion, which needs no test years."""

import math
from collections.abc import Mapping
from statistics import mean
from typing import Any

import pandas as pd

from mortorch.errors import MortorchError, listed, listing, warn
from mortorch.evaluation.ranking.notes import ranking_note
from mortorch.evaluation.ranking.seeds import members_of

CRITERIA = ("aic", "aicc", "bic")
_FIGURES = ("log_likelihood", "n_parameters", "n_observations", "pearson_dispersion")
# Each is the probability of the same deaths, with all its constants.
_OF_THE_DEATHS = ("Poisson", "NegativeBinomial", "Binomial")

Summary = Mapping[str, Any]


def board_of_criteria(
    summaries: Mapping[str, Summary], criterion: str, groups: Mapping[str, str] | None
) -> pd.DataFrame:
    """One row per fit, best first, with its distance from the best in `delta_aic`, `delta_aicc` or `delta_bic`.

    Criteria of other cells or of another kind of likelihood are not on one scale. Such fits form groups that are ranked
    apart, the largest first. Entries without a likelihood come last.
    """
    members = members_of(list(summaries), groups)
    fits = {row: [summaries[label] for label in labels] for row, labels in members.items()}
    rated = {row: seeds for row, seeds in fits.items() if all("aic" in summary for summary in seeds)}
    if not rated:
        raise MortorchError(
            f"metric={criterion} needs a likelihood, which {listed(fits, 'lacks', 'lack')}; "
            "rank by a score such as mdape, on test years or origins"
        )
    figures = pd.DataFrame.from_dict({row: _figures(seeds, criterion) for row, seeds in rated.items()}, orient="index")
    alike: dict[str, list[str]] = {}
    for row, seeds in rated.items():
        alike.setdefault(_scale_of(row, seeds[0]), []).append(row)
    scales = sorted(alike, key=lambda scale: -len(alike[scale]))
    parts = [figures.loc[alike[scale]].sort_values(criterion, kind="stable") for scale in scales]
    for number, part in enumerate(parts, 1):
        part.insert(1, f"delta_{criterion}", part[criterion] - part[criterion].min())
        if len(parts) > 1:
            part.insert(0, "group", str(number))
    unrated = [row for row in fits if row not in rated]
    table = pd.concat(parts)
    table = table.reindex([*table.index, *unrated])
    notes = [f"{ranking_note(criterion)} The criteria judge the fit to the training years, and not the forecast."]
    if len(scales) > 1:
        told = "; ".join(f"group {number} by {scale}" for number, scale in enumerate(scales, 1))
        notes.append(f"Rows of different groups cannot be compared. They are judged as follows: {told}.")
        apart = listed([row for part in parts[1:] for row in part.index], "is", "are")
        warn(f"{apart} ranked apart, since the {criterion} of other cells or of another loss is on another scale")
    notes += _mixed_likelihoods(parts, rated)
    if unrated:
        notes.append(f"Not ranked, for lack of a likelihood of the training years: {listing(unrated, len(unrated))}.")
    table.attrs = {"notes": notes, "ranked_by": criterion, "competing_rows": len(parts[0])}
    return table


def _figures(seeds: list[Summary], criterion: str) -> dict[str, float]:
    """The means over the seeds, with the ranking criterion first."""
    completed = [{**fit, "aicc": _corrected_aic(fit), "log_likelihood": _log_likelihood(fit)} for fit in seeds]
    names = dict.fromkeys([criterion, "aic", "bic", *_FIGURES])
    return {name: mean(fit[name] for fit in completed) for name in names if all(name in fit for fit in completed)}


def _log_likelihood(summary: Summary) -> float:
    """The one behind the criteria. That of least squares lacks its constants, and is not shown."""
    if summary.get("likelihood") == "Poisson":
        return float(summary["log_likelihood"])
    return float(summary.get("loss_log_likelihood", math.nan))


def _corrected_aic(summary: Summary) -> float:
    count, spare = summary["n_parameters"], summary["n_observations"] - summary["n_parameters"] - 1
    return float(summary["aic"] + 2 * count * (count + 1) / spare) if spare > 0 else math.inf


def _scale_of(row: str, summary: Summary) -> str:
    """In words. Criteria compare if these are equal."""
    if "likelihood" not in summary:
        return f"what an earlier release did not record for {row}"
    kind = "the deaths" if summary["likelihood"] in _OF_THE_DEATHS else summary["likelihood"]
    return f"the likelihood of {kind} in {summary['fitted_to']}"


def _mixed_likelihoods(parts: list[pd.DataFrame], rated: Mapping[str, list[Summary]]) -> list[str]:
    notes = []
    for part in parts:
        kinds = {row: rated[row][0].get("likelihood") for row in part.index}
        if len(set(kinds.values())) > 1:
            each = listing((f"{row} ({kind})" for row, kind in kinds.items()), len(kinds))
            notes.append(
                f"These rows differ in the distribution of the deaths too, which the ranking includes: {each}."
            )
    return notes
