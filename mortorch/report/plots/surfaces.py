"""Heat maps over age and year."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm, Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mortorch._utils.arguments import checked
from mortorch.data import Grid, MortalityData
from mortorch.errors import MortorchError
from mortorch.forecast import Forecast
from mortorch.report.plots.style import literal, panels, spaced
from mortorch.report.spans import age_spans, year_spans
from mortorch.training.fitted import Fitted


def _maps(
    table: pd.DataFrame,
    column: str,
    label: str,
    populations: Sequence[str] | None,
    signed: bool,
    marks: dict[str, float] | None = None,
    decades: int = 0,
    grid: Grid | None = None,
) -> Figure:
    """One panel per population, by default up to six, on one colour scale. Grey cells have no value.

    A signed scale is logarithmic over its top `decades`. `grid` tells how wide the groups and periods are.
    """
    everyone = table["population"].unique()
    names, ages = populations or spaced(everyone, 6), age_spans(table["age"], grid)
    years = year_spans(table["year"], grid)
    table = table[table["population"].isin(names)]
    if signed:
        sizes = table[column].abs()
        limit = float(sizes[sizes > 0].quantile(0.99)) if sizes.any() else 1.0
        norm = Normalize(-limit, limit)
        if decades:
            limit = 10 ** np.ceil(np.log10(limit))
            norm = SymLogNorm(limit / 10**decades, vmin=-limit, vmax=limit)
        colours = {"cmap": "RdBu_r", "norm": norm}
    else:
        table = table[table[column] > 0]
        colours = {"cmap": "viridis", "norm": LogNorm(table[column].min(), table[column].max())}
    figure, axes = panels(len(names), "year", "age", height=3.0, sharey=True)
    if not populations and len(names) < len(everyone):
        figure.suptitle(f"{len(names)} of {len(everyone)} populations", fontsize=10)
    for name, axis in zip(names, axes, strict=True):
        cells = table[table["population"] == name].pivot(index="age", columns="year", values=column)
        edges = years.edges[years.edges.index(cells.columns[0]) : years.edges.index(cells.columns[-1]) + 2]
        cells = cells.reindex(index=ages.starts, columns=edges[:-1])
        mesh = axis.pcolormesh(edges, ages.edges, cells.to_numpy(float), **colours)
        if marks and name in marks:
            axis.axvline(marks[name], color="black", linewidth=0.8, linestyle="--")
        axis.set_facecolor("#d9d9d9")
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axis.set_title(literal(name), fontsize=10)
    figure.colorbar(mesh, ax=axes, label=label, shrink=0.8, extend="both" if signed else "neither")
    return figure


@checked()
def lexis(data: MortalityData, forecast: Forecast | None = None, populations: Sequence[str] | None = None) -> Figure:
    """Observed rates and, right of the dashed line, the forecast.

    Args:
        data: The observed rates.
        forecast: A forecast that continues them.
        populations: Those that are drawn; by default up to six.
    """
    table, marks = data.grid.to_frame(data.mask, rate=data.rates), None
    if forecast is not None:
        ends = dict(zip(forecast.populations, forecast.jump_off, strict=True))
        marks = {name: float(end + forecast.grid.year_step) for name, end in ends.items()}
        table = table[table["year"] <= table["population"].map(ends)]
        table = pd.concat([table, forecast.grid.to_frame(forecast.projected, rate=forecast.rate)])
    grid = data.grid if forecast is None or forecast.grid.ages == data.ages else None
    return _maps(table, "rate", "death rate", populations, signed=False, marks=marks, grid=grid)


@checked()
def residuals(fitted: Fitted, populations: Sequence[str] | None = None) -> Figure:
    """A heat map of the residuals. Diagonal stripes are cohort effects that the model misses.

    Args:
        fitted: A fitted factor model, calibrated or not.
        populations: Those that are drawn; by default up to six.
    """
    surface, history = fitted.residual_surface(), fitted.holdings().history
    if surface is None or history is None:
        raise MortorchError("only a factor model has residuals; judge this one by report.scores_by_age_and_year")
    label = "deviance residual" if history.has_exposure else "residual of the log rate"
    table = fitted.grid.to_frame(~surface.isnan(), residual=surface)
    return _maps(table, "residual", label, populations, signed=True, grid=fitted.grid)


@checked()
def sensitivity(table: pd.DataFrame, populations: Sequence[str] | None = None) -> Figure:
    """The effect of the observed deaths and, right of the dashed line, of the forecast rates on a value.

    Args:
        table: The result of `Sensitivity.to_frame`.
        populations: Those that are drawn; by default up to six.
    """
    marks = table[table["of"] == "forecast rate"].groupby("population")["year"].min().to_dict()
    # On a linear scale, the few forecast rates that count would hide the many deaths.
    return _maps(table, "per_percent", "change in value per 1% more", populations, signed=True, marks=marks, decades=3)
