"""Plots of rates and forecasts."""

from collections.abc import Mapping, Sequence

import pandas as pd
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mortorch._utils.arguments import Count, checked
from mortorch.data import MortalityData
from mortorch.errors import check_choice
from mortorch.forecast import Forecast
from mortorch.report.plot_data import loss_range, variances_by
from mortorch.report.plots.style import COLOURS, draw_curve, draw_curves, line_style, literal, panels, spaced, words


@checked()
def fan_chart(
    forecast: Forecast,
    data: MortalityData | None = None,
    populations: Sequence[str] | None = None,
    ages: Sequence[int] | None = None,
) -> Figure:
    """Forecasts with their intervals, over the observed rates.

    Args:
        forecast: The forecast.
        data: The observed rates.
        populations: Those that are drawn; by default up to six.
        ages: Those that are drawn; by default four adult ones.
    """
    populations = populations or spaced(forecast.populations, 6)
    adult = [age for age in forecast.ages if 40 <= age <= 90]
    ages = ages or spaced(adult if len(adult) > 3 else forecast.ages, 4)
    figure, axes = panels(len(populations), "year", "death rate", height=3.0, sharey=True)
    for name, axis in zip(populations, axes, strict=True):
        row = forecast.populations.index(name)
        ahead = forecast.projected[row, 0]
        years = [year for year, projected in zip(forecast.years, ahead, strict=True) if projected]
        for age, colour in zip(ages, COLOURS, strict=False):
            cell = row, forecast.ages.index(age), ahead
            label = f"age {forecast.grid.age_labels[cell[1]]}"
            axis.plot(
                years, forecast.rate[cell].tolist(), color=colour, label=label, marker="_" if len(years) == 1 else ""
            )
            if forecast.has_intervals:
                axis.fill_between(
                    years, forecast.lower[cell].tolist(), forecast.upper[cell].tolist(), color=colour, alpha=0.22, lw=0
                )
            if data is not None and name in data.populations and age in data.ages:
                seen = data.select([name], ages=(age, age))
                rates = torch.where(seen.rates > 0, seen.rates, torch.nan).flatten().tolist()
                recent = [(year, rate) for year, rate in zip(seen.years, rates, strict=True) if year >= years[0] - 40]
                axis.plot(*zip(*recent, strict=True), ".", color=colour, markersize=3)
        axis.set_yscale("log")
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axis.set_title(literal(name), fontsize=10)
    band = f"; bands: {forecast.level:.0%} prediction intervals" if forecast.has_intervals else ""
    title = ("Simulated data. " if forecast.grid.simulated else "") + f"Dots: observed; lines: forecast{band}"
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False, title=title)
    return figure


@checked()
def age_profiles(
    forecasts: Mapping[str, Forecast], population: str, leads: Sequence[Count], data: MortalityData | None = None
) -> Figure:
    """One population's rates over age in some years, with a panel for each forecast. The last year has its interval.

    Args:
        forecasts: The forecasts, by the titles of their panels.
        population: The one that is drawn.
        leads: The periods after the jump-off that are drawn.
        data: The observed rates. Only their ages are drawn.
    """
    figure, axes = panels(len(forecasts), "age", "death rate", height=3.0, sharey=True)
    for (label, forecast), axis in zip(forecasts.items(), axes, strict=True):
        check_choice(f"the population of {label}", population, forecast.populations)
        cells = forecast.to_frame()
        cells = cells[(cells["population"] == population) & cells["age"].isin((data or forecast).ages)]
        years = dict(enumerate(sorted(set(cells["year"])), 1))
        for number, lead in enumerate(leads):
            check_choice(f"a lead of {label}", lead, list(years))
            year = years[lead]
            profile = cells[cells["year"] == year]
            draw_curve(axis, profile if lead == max(leads) else profile[["age", "rate"]], "age", "rate", year, number)
            if data is not None and population in data.populations and year in data.years:
                rates = data.rates[data.populations.index(population), :, data.years.index(year)]
                colour = line_style(number)["color"]
                axis.plot(data.ages, rates.where(rates > 0, torch.nan).tolist(), ".", color=colour, markersize=3)
        axis.set_yscale("log")
        axis.set_title(literal(label), fontsize=10)
    simulated = any(forecast.grid.simulated for forecast in forecasts.values())
    title = "Simulated data. " * simulated + "Dots: observed; lines: forecast; band: prediction interval"
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False, title=title)
    return figure


@checked()
def curves(table: pd.DataFrame, x: str, y: str, by: str | None = None, ylabel: str | None = None) -> Figure:
    """A line for each value of `by`, with a band where the table has lower and upper.

    Args:
        table: A row for each point.
        x: The column along the horizontal axis.
        y: The column along the vertical axis.
        by: The column that tells the lines apart.
        ylabel: The label of the vertical axis; by default `y` in words.
    """
    figure, (axis,) = panels(1, words(x), ylabel or words(y), height=3.6)
    figure.set_figwidth(8)
    draw_curves(axis, table, x, y, by)
    if by:
        figure.legend(loc="outside right upper", frameon=False, fontsize=9)
    return figure


@checked()
def variance_split(forecast: Forecast) -> Figure:
    """The mean variance of the log rates by source, over age and over year.

    Args:
        forecast: One that has `variances`.
    """
    figure, axes = panels(2, "", "variance of the log rate", height=3.0)
    figure.set_figwidth(10)
    for by, axis in zip(("age", "year"), axes, strict=True):
        cells = variances_by(forecast, by)
        draw_curves(axis, cells, by, "variance", "source")
        axis.set(xlabel=by, yscale="log" if cells["variance"].any() else "linear")
    axes[1].legend(frameon=False)
    return figure


@checked()
def training_loss(table: pd.DataFrame, validation: pd.DataFrame | None = None) -> Figure:
    """The median loss over an ensemble's members, and their range.

    Args:
        table: The table training_loss of `fitted.tables()`.
        validation: Its table validation_loss, which a fit with validation has.
    """
    return curves(loss_range(table, validation), "epoch", "loss", "kind", "loss: median and range of the members")
