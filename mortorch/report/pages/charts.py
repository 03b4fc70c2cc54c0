"""Charts that the browser draws, as figures in Plotly's JSON."""

import html
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import pandas as pd

from mortorch.report.labels import is_share, label_of
from mortorch.report.plot_data import COLOURS, marker_of
from mortorch.report.spans import age_spans, year_spans

_DIGITS = 5
_DASHES = ("solid", "dash", "dot", "dashdot")
_MARKERS = ("circle", "square", "diamond", "triangle-up", "triangle-down", "cross", "star", "x")
_ROW_PIXELS, _MARGIN_PIXELS, _USUAL_PIXELS = 16, 120, 340
_BLUE_TO_RED = ((0, "#2166ac"), (0.5, "#f7f7f7"), (1, "#b2182b"))
_BAND_OPACITY = "33"
_REFERENCE = {"color": "#444", "width": 1, "dash": "dash"}


@dataclass(frozen=True)
class Chart:
    traces: list[dict[str, Any]]
    layout: dict[str, Any] = field(default_factory=dict)

    def with_reference(self, axis: str, value: float) -> Self:
        """With a dashed line where `axis`, "x" or "y", has this value."""
        across = "y" if axis == "x" else "x"
        ends = {f"{axis}0": value, f"{axis}1": value, f"{across}0": 0, f"{across}1": 1, f"{across}ref": "paper"}
        return replace(self, layout=self.layout | {"shapes": [{"type": "line", "line": _REFERENCE, **ends}]})


def literal(text: object) -> str:
    """Plotly reads tags in its texts, and a user's name must stay a name."""
    return html.escape(str(text), quote=False)


def numbers(column: pd.Series) -> list[float]:
    """No more digits than a chart can show."""
    if column.dtype.kind != "f":
        return list(column.tolist())
    return [float(f"{value:.{_DIGITS}g}") for value in column.tolist()]


def lines(table: pd.DataFrame, x: str, y: str, by: str | None = None, **y_axis: Any) -> Chart:
    """A line for each value of `by`, with a band where the table has lower and upper."""
    traces = []
    for number, (name, part) in enumerate(_parts(table, by)):
        colour, along = _colour(number), numbers(part[x])
        if "lower" in part:
            outline = {"x": along + along[::-1], "y": numbers(part["upper"]) + numbers(part["lower"])[::-1]}
            fill = {"fill": "toself", "fillcolor": colour + _BAND_OPACITY, "mode": "none"}
            traces.append(outline | fill | {"showlegend": False, "hoverinfo": "skip", "legendgroup": name})
        line = {"color": colour, "width": 1.8, "dash": _DASHES[number // len(COLOURS) % len(_DASHES)]}
        mode = "lines" if len(part) > 2 else "lines+markers"
        traces.append(
            {"x": along, "y": numbers(part[y]), "mode": mode, "line": line, "name": name, "legendgroup": name}
        )
    return Chart(traces, {"xaxis": _axis(x), "yaxis": _axis(y) | y_axis, "showlegend": len(_parts(table, by)) > 1})


def dots_by_row(table: pd.DataFrame, rows: Sequence[str], value: str, by: str) -> Chart:
    """A row for each population, with a dot for each value of `by`, and a bar from lower to upper if there are such."""
    parts, traces = _parts(table, by), []
    apart = 0.8 if "lower" in table else 0  # so that the bars do not hide each other
    for number, (name, part) in enumerate(parts):
        places = part["population"].map(list(rows).index).astype(float) + apart * ((number + 0.5) / len(parts) - 0.5)
        marker = {"color": _colour(number), "symbol": marker_of(number, _MARKERS)}
        trace = {"x": numbers(part[value]), "y": numbers(places), "mode": "markers", "marker": marker, "name": name}
        trace |= {"text": [literal(population) for population in part["population"]], "hoverinfo": "x+text+name"}
        if apart:
            above, below = part["upper"] - part[value], part[value] - part["lower"]
            trace["error_x"] = {"array": numbers(above), "arrayminus": numbers(below), "width": 0, "thickness": 1}
        traces.append(trace)
    names = {"tickvals": list(range(len(rows))), "ticktext": [literal(row) for row in rows], "zeroline": False}
    height = _MARGIN_PIXELS + round(len(rows) * _ROW_PIXELS * max(1, apart * len(parts) / 2)) + _ROW_PIXELS * len(parts)
    layout = {"xaxis": _axis(value), "yaxis": names | {"range": [len(rows) - 0.4, -0.6]}, "height": height}
    return Chart(traces, layout | {"showlegend": len(parts) > 1})


def histogram(shares: pd.Series, title: str, x_title: str) -> Chart:
    """Shares of equally wide bins between 0 and 1."""
    width = 1 / len(shares)
    middles = [width * (place + 0.5) for place in range(len(shares))]
    bars = {"type": "bar", "x": middles, "y": numbers(shares), "marker": {"color": COLOURS[0]}, "hoverinfo": "y"}
    axes = {"xaxis": {"title": {"text": x_title}}, "yaxis": _axis("share")}
    return Chart([bars], axes | {"title": {"text": literal(title)}, "bargap": 0.04, "height": 260})


def heat_map(table: pd.DataFrame, x: str, y: str, value: str) -> Chart:
    """The sums of `value` for each year `x` and age `y`: red above 0, and blue below."""
    years, ages = year_spans(table[x]), age_spans(table[y])
    sums = table.pivot_table(value, y, x, aggfunc="sum").reindex(index=ages.starts, columns=years.starts)
    cells = {"x": years.edges, "y": ages.edges, "z": [numbers(row) for _, row in sums.iterrows()]}
    cells["text"] = [[f"age {age} in {year}" for year in years.labels] for age in ages.labels]
    colours = {"colorscale": _BLUE_TO_RED, "zmid": 0, "colorbar": {"thickness": 12, "exponentformat": "power"}}
    return Chart([{"type": "heatmap", "hoverinfo": "text+z"} | cells | colours], {"xaxis": _axis(x), "yaxis": _axis(y)})


def bars_by_row(table: pd.DataFrame, row: str, values: Sequence[str]) -> Chart:
    """A row for each entry of the column `row`, with a bar for each of the columns `values`."""
    bars = {"type": "bar", "orientation": "h", "y": [literal(name) for name in table[row]]}
    traces = [
        bars | {"x": numbers(table[value]), "name": label_of(value), "marker": {"color": _colour(number)}}
        for number, value in enumerate(values)
    ]
    height = max(_USUAL_PIXELS, _MARGIN_PIXELS + len(table) * _ROW_PIXELS)
    rows = {"type": "category", "autorange": "reversed", "dtick": 1}
    return Chart(traces, {"xaxis": {"exponentformat": "power"}, "yaxis": rows, "height": height})


def _parts(table: pd.DataFrame, by: str | None) -> list[tuple[str, pd.DataFrame]]:
    return [(literal(name), part) for name, part in table.groupby(by, sort=False)] if by else [("", table)]


def _colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def _axis(column: str) -> dict[str, Any]:
    percent = {"tickformat": ".1~%", "hoverformat": ".1%"} if is_share(column) else {}
    return {"title": {"text": literal(label_of(column))}} | percent
