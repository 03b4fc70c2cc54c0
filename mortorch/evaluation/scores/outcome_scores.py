"""Named scores from the tables of `outcome_errors`, over all leads and by band of leads."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from mortorch._utils.arguments import Count, checked
from mortorch.data import MortalityData
from mortorch.data.grid import split_population
from mortorch.errors import MortorchError
from mortorch.evaluation.scores.outcomes import ACTUAL_TO_EXPECTED, outcome_errors
from mortorch.forecast import Forecast

ALL_LEADS = "all"
_COLUMNS = ["score", "lead_band", "total", "count"]


@checked()
def outcome_sums(tables: Mapping[str, pd.DataFrame], lead_bands: Sequence[Count] = ()) -> pd.DataFrame:
    """The `total` and the `count` of each `score` and `lead_band`. Both add up over origins; the score is their ratio.

    The band "all" holds all leads, and is the only one of the scores that judge all years at once.

    Args:
        tables: What `outcome_errors` gives, or the `outcomes` of a suite's result.
        lead_bands: The first lead of each band. With (1, 6), the bands are "1-5" and "6+".
    """
    if lead_bands:
        check_lead_bands("lead_bands", lead_bands)
    bands, rows = band_labels(lead_bands), []
    for score, terms in _terms(tables):
        total = terms["total"].to_numpy(float)
        count = terms["count"].to_numpy() if "count" in terms else np.ones(len(terms), int)
        rows.append((score, ALL_LEADS, total.sum(), count.sum()))
        if bands and "lead" in terms:
            band = np.searchsorted(lead_bands, terms["lead"], "right") - 1
            rows += [(score, label, total[band == i].sum(), count[band == i].sum()) for i, label in enumerate(bands)]
    return pd.DataFrame([row for row in rows if row[-1]], columns=_COLUMNS)


def check_lead_bands(setting: str, lead_bands: Sequence[int]) -> None:
    if list(lead_bands[:1]) != [1] or any(low >= high for low, high in pairwise(lead_bands)):
        raise MortorchError(f"{setting} must begin with 1 and increase, unlike {list(lead_bands)}")


def band_labels(lead_bands: Sequence[int]) -> list[str]:
    """Such as 1, 2-5 and 6+."""
    closed = [f"{first}-{end - 1}" if end - first > 1 else str(first) for first, end in pairwise(lead_bands)]
    return [*closed, *(f"{first}+" for first in lead_bands[-1:])]


@checked()
def summarise_outcomes(sums: pd.DataFrame) -> pd.DataFrame:
    """The scores, with a row for each `lead_band` and a column for each score.

    Args:
        sums: A table from `outcome_sums`, or those of several origins one below the other.
    """
    added = sums.groupby(["lead_band", "score"], observed=True)[["total", "count"]].sum()
    means = (added["total"] / added["count"]).unstack()
    return means.reindex(index=sums["lead_band"].unique(), columns=sums["score"].unique()).rename_axis(columns=None)


@checked()
def score_outcomes(forecast: Forecast, data: MortalityData, lead_bands: Sequence[Count] = ()) -> pd.DataFrame:
    """The scores of life expectancies, cohort annuities, total deaths and joint paths, by band of leads.

    Args:
        forecast: What is scored.
        data: What was observed, with the last years before the forecast.
        lead_bands: The first lead of each band of leads that gets a row, beside the row "all".
    """
    return summarise_outcomes(outcome_sums(outcome_errors(forecast, data), lead_bands))


def _terms(tables: Mapping[str, pd.DataFrame]) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each score with the rows of which it is the mean: their `total`, and perhaps their `count` and `lead`."""
    for name, rows in _by_quantity(tables.get("yearly")):
        yield from _errors_and_coverage(name, rows)
        if name == "e0":
            yield "e0_sexes_mae", _mean_of_sexes(rows)
    if ACTUAL_TO_EXPECTED in tables:
        for name, rows in _by_quantity(tables[ACTUAL_TO_EXPECTED].assign(quantity="ae")):
            yield from _errors_and_coverage(name, rows)
    for name, rows in _by_quantity(tables.get("whole_paths")):
        yield f"{name}_path_coverage", rows.assign(total=rows["covered"])
    if "variogram" in tables:
        yield "variogram", tables["variogram"]
        for axis, rows in tables["variogram"].groupby("along", sort=False, observed=True):
            yield f"variogram_{axis}", rows
    if "counting_noise" in tables:
        yield "crps_noise", tables["counting_noise"]


def _by_quantity(table: pd.DataFrame | None) -> Iterator[tuple[str, pd.DataFrame]]:
    if table is not None:
        for (quantity, summed), rows in table.groupby(["quantity", "summed"], sort=False, observed=True):
            yield f"summed_{quantity}" if summed else str(quantity), rows


def _errors_and_coverage(name: str, rows: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    yield f"{name}_mae", rows.assign(total=rows["error"].abs())
    yield f"{name}_bias", rows.assign(total=rows["error"])
    if "covered" in rows:
        yield f"{name}_coverage", rows.assign(total=rows["covered"])


def _mean_of_sexes(rows: pd.DataFrame) -> pd.DataFrame:
    """The absolute error of the mean of a country's female and male value, in the years that have both."""
    countries, sexes = zip(*map(split_population, rows["population"]), strict=True)
    rows = rows.assign(country=countries)[[sex in ("female", "male") for sex in sexes]]
    pairs = rows.groupby(["country", "year", "lead"])["error"].agg(["mean", "size"]).reset_index()
    return pairs.assign(total=pairs["mean"].abs())[pairs["size"] == 2]
