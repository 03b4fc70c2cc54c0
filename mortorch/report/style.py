"""What all plots share. Figures are made without pyplot, so they touch no global state."""

import math
from typing import Any

from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")


def panels(
    count: int, xlabel: str, ylabel: str, columns: int = 3, height: float = 2.7, **shared: Any
) -> tuple[Figure, list[Any]]:
    """A grid of `count` axes, labelled along its left and lower edges."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(3.4 * columns, 6), height * rows + 0.5), layout="constrained")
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
