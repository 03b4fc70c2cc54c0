"""Plots of what a fit has found: parameters, clusters, dependence."""

from collections.abc import Mapping, Sequence

import pandas as pd
from matplotlib.figure import Figure
from scipy.cluster import hierarchy

from mortorch._utils.arguments import checked
from mortorch.report.effects import words_for_effect
from mortorch.report.plot_data import effect_tables, membership_weights
from mortorch.report.plots.style import COLOURS, draw_curves, literal, panels, rows_of_names, words

_NARROWEST_LABELLED = 0.05


@checked()
def parameters(tables: Mapping[str, pd.DataFrame]) -> Figure:
    """Each effect along its axis, with its bootstrap band if it has one.

    Args:
        tables: The result of `fitted.tables()`.
    """
    effects = effect_tables(tables)
    figure, axes = panels(len(effects), "", "", height=3.2)
    seen = set()
    for (name, table), axis in zip(effects.items(), axes, strict=True):
        owner, along = table.columns[:2]
        draw_curves(axis, table, along, "value", owner)
        axis.set(xlabel="year of birth" if along == "cohort" else along, ylabel=words_for_effect(name)[0].lower())
        axis.set_title(words(name), fontsize=10)
        owners = tuple(table[owner].unique())
        if owners not in seen and len(owners) > 1:  # later panels with the same lines share this legend
            seen.add(owners)
            axis.legend(fontsize=6, frameon=False, ncols=1 + (8 < len(owners) <= 16), loc="best")
    return figure


@checked()
def memberships(table: pd.DataFrame) -> Figure:
    """Each population's weights in the fuzzy clusters.

    Args:
        table: The table memberships of `fitted.tables()`.
    """
    weights = membership_weights(table)
    figure, (axis,) = rows_of_names(weights.index, ["weight of each cluster in the population's age effect"])
    for number, cluster in enumerate(weights):
        weight = weights[cluster]
        left = (
            weights.iloc[:, :number]
            .clip(lower=0)
            .sum(axis=1)
            .where(weight >= 0, weights.iloc[:, :number].clip(upper=0).sum(axis=1))
        )
        bars = axis.barh(
            range(len(weight)), weight, left=left, color=COLOURS[number % len(COLOURS)], label=f"cluster {cluster}"
        )
        numbers = [f"{share:.2f}" * (abs(share) >= _NARROWEST_LABELLED) for share in weight]
        axis.bar_label(bars, numbers, label_type="center", color="white", fontsize=7)
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    return figure


@checked()
def dendrogram(table: pd.DataFrame, populations: Sequence[str]) -> Figure:
    """The distances at which clusters of populations merge.

    Args:
        table: The table dendrogram of `fitted.tables()`.
        populations: The names of the fit's populations, in its order.
    """
    tree = hierarchy.dendrogram(table.to_numpy(float), no_plot=True)
    figure, (axis,) = rows_of_names(
        [populations[leaf] for leaf in tree["leaves"]], ["distance at which clusters merge"]
    )
    for rows, distances in zip(tree["icoord"], tree["dcoord"], strict=True):
        axis.plot(distances, [(row - 5) / 10 for row in rows], color=COLOURS[0], linewidth=1.2)
    axis.set_xlim(left=0)
    return figure


@checked()
def granger(table: pd.DataFrame) -> Figure:
    """The VAR's coefficients at each lag: how a column's past increment moves a row's.

    Args:
        table: The table granger of `fitted.tables()`.
    """
    names, limit = list(table["effect"].unique()), table["coefficient"].abs().max() or 1.0
    lags = list(table.groupby("lag"))
    figure, axes = panels(len(lags), "cause", "effect", columns=2, height=3.2 + len(names) / 25)
    figure.set_figwidth(10)
    for (lag, part), axis in zip(lags, axes, strict=True):
        matrix = part.pivot(index="effect", columns="cause", values="coefficient").loc[names, names]
        image = axis.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
        size = max(4, min(8, 200 // len(names)))
        axis.set_xticks(range(len(names)), map(literal, names), rotation=90, fontsize=size)
        axis.set_yticks(range(len(names)), map(literal, names), fontsize=size)
        axis.set_title(f"lag {lag}", fontsize=10)
    figure.colorbar(image, ax=axes, label="coefficient", shrink=0.6)
    return figure
