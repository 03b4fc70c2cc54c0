"""The colours and the tables that are drawn, whether by matplotlib or in the browser."""

from collections.abc import Mapping, Sequence

import pandas as pd

from mortorch.evaluation.ranking.notes import FAIR_COVERAGE
from mortorch.evaluation.scores.metrics import group_labels
from mortorch.evaluation.scores.proper import inside_central
from mortorch.forecast import Forecast

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
FAIR_LEVEL = 95
_AXES = ("age", "year", "cohort")


def marker_of(number: int, markers: Sequence[str]) -> str:
    """When the colours repeat, each comes with another marker."""
    return markers[(number + number // len(COLOURS)) % len(markers)]


def scores_by(errors: Mapping[str, pd.DataFrame], by: str) -> pd.DataFrame:
    tables = {name: _plotted_scores(cells, by) for name, cells in errors.items()}
    return pd.concat(tables, names=["model"]).reset_index(0)


def _plotted_scores(cells: pd.DataFrame, by: str) -> pd.DataFrame:
    """The few columns of `summarise_by` that are drawn, in one pass, which large comparisons need."""
    labels = group_labels(cells, by)
    means = cells.filter(["covered", "crps", "log_error"]).astype(float).abs()
    if "pit" in cells:
        means[FAIR_COVERAGE] = inside_central(cells["pit"], FAIR_LEVEL)
    table = means.groupby(labels, observed=True).mean().rename(columns={"covered": "picp", "log_error": "log_mae"})
    table["mdape"] = cells["relative_error"].groupby(labels, observed=True).median()
    table.index = pd.Index(table.index.tolist(), name=by)
    return table.reset_index()


def coverage_of(errors: Mapping[str, pd.DataFrame]) -> str:
    """The coverage to draw: that of the deaths, which is fair to every kind of interval, if all intervals have it."""
    with_intervals = [name for name, cells in errors.items() if "covered" in cells]
    judged = with_pit(errors)
    return FAIR_COVERAGE if judged and all(name in judged for name in with_intervals) else "picp"


def with_pit(errors: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    return {name: cells for name, cells in errors.items() if "pit" in cells and cells["pit"].notna().all()}


def effect_tables(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    return {
        name: table
        for name, table in tables.items()
        if list(table.columns[2:3]) == ["value"] and table.columns[1] in _AXES
    }


def variances_by(forecast: Forecast, by: str) -> pd.DataFrame:
    """The mean variance of the log rates, by source and by age or year."""
    cells = forecast.grid.to_frame(forecast.projected, **forecast.variances)
    means = cells.groupby(by, as_index=False)[list(forecast.variances)].mean()
    table = means.melt(by, var_name="source", value_name="variance")
    # A source without variance has no place on a log scale.
    return table[table.groupby("source")["variance"].transform("any")] if table["variance"].any() else table


def loss_range(losses: pd.DataFrame, validation: pd.DataFrame | None = None) -> pd.DataFrame:
    """For each kind of loss, the members' median in each epoch, with their range as lower and upper."""
    ranges = {
        kind: table.groupby("epoch")["loss"].agg(loss="median", lower="min", upper="max")
        for kind, table in {"training": losses, "validation": validation}.items()
        if table is not None and "loss" in table
    }
    return pd.concat(ranges, names=["kind"]).reset_index()


def membership_weights(memberships: pd.DataFrame) -> pd.DataFrame:
    """A column for each cluster, and a row for each population, sorted by the cluster in which it has most weight."""
    weights = memberships.pivot(index="population", columns="cluster", values="weight")
    order = weights.assign(home=weights.idxmax(axis=1), top=-weights.max(axis=1)).sort_values(["home", "top"])
    return weights.loc[order.index]
