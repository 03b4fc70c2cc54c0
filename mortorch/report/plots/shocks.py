"""Plots of excess deaths and shock years."""

import pandas as pd
from matplotlib.figure import Figure

from mortorch._utils.arguments import checked
from mortorch.report.plots.style import COLOURS, draw_curves, literal, panels, spaced, words

_MOST_PANELS = 12


@checked()
def excess_deaths(table: pd.DataFrame, column: str = "ratio") -> Figure:
    """Excess deaths by week, with a line per age group.

    Args:
        table: The result of `actuarial.excess_deaths`.
        column: The column that is drawn.
    """
    names = spaced(table["population"].unique(), _MOST_PANELS)
    figure, axes = panels(len(names), "week", f"excess death {words(column)}", sharey=True)
    for name, axis in zip(names, axes, strict=True):
        axis.axhline(0, color="black", linewidth=0.6)
        draw_curves(axis, table[table["population"] == name], "week", column, "age")
        axis.set_title(literal(name), fontsize=10)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=8, frameon=False, title="age group from"
    )
    return figure


@checked()
def shock_probabilities(table: pd.DataFrame) -> Figure:
    """The increments of the period index over each year's probability of being a shock.

    Args:
        table: The table shock_probabilities of `fitted.tables()`.
    """
    names = spaced(table["population"].unique(), _MOST_PANELS)
    figure, axes = panels(len(names), "year", "increment of the index")
    for name, axis in zip(names, axes, strict=True):
        of_population, twin = table[table["population"] == name], axis.twinx()
        bars = twin.bar(of_population["year"], of_population["probability"], width=1, color=COLOURS[1], alpha=0.35)
        twin.set_ylim(0, 1)
        twin.tick_params(labelsize=8, colors=COLOURS[1])
        draw_curves(axis, of_population, "year", "increment", None)
        axis.set_title(literal(name), fontsize=10)
    labels = ["increment (left axis)", "probability of a shock (right axis)"]
    figure.legend([axes[0].lines[0], bars], labels, loc="outside lower center", ncols=2, frameon=False)
    return figure
