"""What all plots share. Figures are made without pyplot, so they touch no global state."""

import io
import math
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mortorch.report.plot_data import COLOURS as COLOURS


class _Figure(Figure):
    """A notebook shows it without pyplot's inline backend."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return image.getvalue()


def panels(
    count: int, xlabel: str, ylabel: str, columns: int = 3, height: float = 2.7, **shared: Any
) -> tuple[Figure, list[Any]]:
    """A grid of `count` axes, labelled along its left and lower edges."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = _Figure(figsize=(max(3.4 * columns, 6), height * rows + 0.5), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in axes[count:]:
        spare.remove()
    for place, axis in enumerate(axes[:count]):
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(labelsize=8)
        if place >= count - columns:
            axis.set_xlabel(xlabel)
        if place % columns == 0:
            axis.set_ylabel(ylabel)
    return figure, axes[:count]


def literal(text: object) -> str:
    """Keeps matplotlib from reading a name as mathematics."""
    return str(text).replace("$", r"\$")


def spaced(items: Any, most: int) -> list[Any]:
    """Up to `most` items, evenly spread and including both ends."""
    items = list(items)
    return items if len(items) <= most else [items[round(i * (len(items) - 1) / (most - 1))] for i in range(most)]


def words(name: str) -> str:
    return name.replace("_", " ")


def line_style(number: int) -> dict[str, str]:
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": ("-", "--", ":", "-.")[number // len(COLOURS) % 4]}


def draw_curves(axis: Any, table: pd.DataFrame, x: str, y: str, by: str | None) -> None:
    """Of more lines than there are colours, a spread is coloured and named, and the rest is grey."""
    parts = dict(list(table.groupby(by, sort=False))) if by else {"": table}
    named = list(parts) if len(parts) <= 2 * len(COLOURS) else spaced(parts, 6)
    for name, part in parts.items():
        if name not in named:
            axis.plot(part[x], part[y], color="#cccccc", linewidth=0.6, zorder=1)
            continue
        draw_curve(axis, part, x, y, name, named.index(name))
    axis.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def draw_curve(axis: Any, table: pd.DataFrame, x: str, y: str, name: object, number: int) -> None:
    """One line in the style of its `number`, with a band where the table has lower and upper."""
    style = line_style(number)
    axis.plot(table[x], table[y], label=literal(name), linewidth=1.4, marker="o" if len(table) < 3 else "", **style)
    if "lower" in table and table["lower"].notna().any():
        axis.fill_between(table[x], table["lower"], table["upper"], color=style["color"], alpha=0.2, linewidth=0)


def rows_of_names(names: Any, xlabels: list[str]) -> tuple[Figure, list[Any]]:
    """Panels side by side with a row for each name, as tall as it takes to read them all."""
    figure, axes = panels(len(xlabels), "", "", height=1 + 0.17 * len(names), sharey=True)
    figure.set_figwidth(10 if len(xlabels) > 1 else 8)
    axes[0].set_yticks(range(len(names)), map(literal, names), fontsize=8)
    axes[0].set_ylim(len(names) - 0.4, -0.6)
    for axis, label in zip(axes, xlabels, strict=True):
        axis.set_xlabel(label)
    return figure, axes
