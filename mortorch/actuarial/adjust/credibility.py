"""Scales a forecast to the deaths of a portfolio or a region, as far as they are credible."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

import pandas as pd
import torch
from torch import Tensor

from mortorch._utils import limits
from mortorch._utils.arguments import NonNegative, Wanted, check_argument
from mortorch._utils.randomness import stream, uniform
from mortorch.data import Grid, MortalityData
from mortorch.errors import MortorchError, by_number, counted, listing, warn
from mortorch.forecast import Forecast, Transform

DEFAULT_SPREAD = 0.25


def credibility_table(
    forecast: Forecast, portfolio: MortalityData, past: MortalityData, spread: float = DEFAULT_SPREAD
) -> pd.DataFrame:
    """The factor between each population of a portfolio and its reference, a population of the forecast.

    The portfolio's D deaths are Poisson with the mean factor * X, where X are the deaths expected at
    the observed rates of the reference in `past`. Before they are seen, the factor is gamma with mean 1
    and standard deviation `spread`. Afterwards it is gamma with the mean Z D / X + 1 - Z, where the
    credibility is Z = X / (X + 1 / spread^2). This is Buhlmann and Straub's estimate, which Hardy and
    Panjer (1998) apply to mortality. Years after the forecast's jump-off are not used.

    Args:
        forecast: That of the references.
        portfolio: The deaths and exposures of the portfolio, as `mortorch.read` gives them.
        past: The observed years behind the forecast.
        spread: The standard deviation of the factor before the deaths are seen. 0 gives no credibility, and `inf` full
            credibility.

    Returns:
        The columns population, reference, first_year, last_year, deaths, expected, ratio, credibility, factor, and the
        factor's lower and upper bound.
    """
    check_argument("forecast", forecast, Forecast)
    for name, data in (("the portfolio", portfolio), ("past", past)):
        check_argument(name, data, Annotated[MortalityData, Wanted("MortalityData, as mortorch.read gives")])
    if spread != math.inf:  # which `checked` would refuse
        check_argument("adjust.spread", spread, Annotated[NonNegative, Wanted("a number of at least 0, or inf")])
    if not portfolio.has_exposure:
        raise MortorchError("credibility rests on the number of deaths, but the portfolio has rates only")
    rows = _references(portfolio.grid, forecast.grid)
    rates, usable = _reference_rates(portfolio, past, forecast, rows)
    deaths, expected = ((counts * usable).sum((1, 2)) for counts in (portfolio.deaths, portfolio.exposure * rates))
    prior = 1 / spread**2 if spread else math.inf  # the expected deaths that give half credibility
    for row in ((expected == 0) | (deaths + prior == 0)).nonzero().flatten().tolist():
        reference, jump_off = forecast.populations[rows[row]], forecast.jump_off[rows[row]]
        cause = (
            "a spread of inf needs at least one death; choose a finite one"
            if expected[row]
            else f"the portfolio has {_extent(portfolio.grid, portfolio.years[-1])}, and the data behind the forecast "
            f"{_extent(past.grid, jump_off)}; forecast from data that includes the portfolio's ages and years"
        )
        raise MortorchError(f"{portfolio.populations[row]} has no deaths to compare with {reference}: {cause}")
    years = [
        [year for year, used in zip(portfolio.years, by_year, strict=True) if used]
        for by_year in usable.any(1).tolist()
    ]
    credibility, ratio = expected / (expected + prior), deaths / expected
    numbers = {"deaths": deaths, "expected": expected, "ratio": ratio, "credibility": credibility}
    table = pd.DataFrame(
        {
            "population": portfolio.populations,
            "reference": [forecast.populations[row] for row in rows],
            "first_year": [used_years[0] for used_years in years],
            "last_year": [used_years[-1] + portfolio.grid.year_step - 1 for used_years in years],
            **{name: column.tolist() for name, column in numbers.items()},
            "factor": (credibility * ratio + 1 - credibility).tolist(),
        }
    )
    tails = deaths.new_tensor([[(1 - forecast.level) / 2], [(1 + forecast.level) / 2]])
    table["lower"], table["upper"] = _factor_quantiles(table, tails).tolist()
    return table


def scale_to_portfolio(
    forecast: Forecast, portfolio: MortalityData, past: MortalityData, spread: float = DEFAULT_SPREAD
) -> Forecast:
    """The forecast of the portfolio's populations: that of their references times the `credibility_table`'s factors.

    A factor holds at all ages and in all years. Each path draws a factor of its own, so that
    intervals and capital hold its uncertainty.

    Args:
        forecast: That of the references.
        portfolio: The deaths and exposures of the portfolio, as `mortorch.read` gives them.
        past: The observed years behind the forecast.
        spread: The standard deviation of the factor before the deaths are seen. 0 gives no credibility, and `inf` full
            credibility.
    """
    table = credibility_table(forecast, portfolio, past, spread)
    rows = [forecast.populations.index(name) for name in table["reference"]]

    def sampler(paths: int, seed: int) -> Iterator[Tensor]:
        factors = _factor_quantiles(table, uniform((paths, len(rows)), stream(seed, "factor"), portfolio.deaths))
        shift = factors.log().to(forecast.rate)[..., None]
        return (log_rate[:, rows] + shift for log_rate in forecast.simulate_logs(paths, seed))

    rate = forecast.rate[rows] * forecast.rate.new_tensor(table["factor"].tolist())[:, None, None]
    transform = Transform("adjusted", "The forecast is scaled to a portfolio's deaths.")
    grid = replace(forecast.grid, populations=portfolio.populations)
    return forecast.derived(transform, rate, sampler, grid, [[row] for row in rows])


def _extent(grid: Grid, last_year: int) -> str:
    ages = f"{grid.age_labels[0]} to {grid.age_labels[-1]}"
    return f"ages {ages} in the years {grid.years[0]} to {last_year + grid.year_step - 1}"


def _factor_quantiles(table: pd.DataFrame, probabilities: Tensor) -> Tensor:
    """Those of the gamma distributions, [probability, population]."""
    from scipy.special import gammaincinv

    factor, credibility, expected = (table[name].to_numpy() for name in ("factor", "credibility", "expected"))
    if not credibility.any():
        return probabilities.new_ones(len(probabilities), len(table))
    inverse_scale = expected / credibility
    quantiles = gammaincinv(factor * inverse_scale, probabilities.cpu().numpy()) / inverse_scale
    return probabilities.new_tensor(quantiles)


def _references(portfolio: Grid, forecast: Grid) -> list[int]:
    """For each population, the forecast's row of the same name, or else its only one of that sex."""
    rows = []
    for name, sex in zip(portfolio.populations, portfolio.sexes, strict=True):
        alike = [
            row for row, forecast_sex in enumerate(forecast.sexes) if (forecast_sex or "total") == (sex or "total")
        ]
        if name in forecast.populations:
            alike = [forecast.populations.index(name)]
        elif len(forecast.populations) == 1 and None in (sex, forecast.sexes[0]):
            alike = [0]
        if len(alike) != 1:
            raise MortorchError(
                f"the portfolio's {name} needs one population of its sex to compare with, but the forecast has "
                f"{listing(forecast.populations)}; forecast one country, with the portfolio's sexes "
                "(data.countries, data.sexes), or state the portfolio's sex (adjust.sex)"
            )
        rows.append(alike[0])
    return rows


def _reference_rates(
    portfolio: MortalityData, past: MortalityData, forecast: Forecast, rows: list[int]
) -> tuple[Tensor, Tensor]:
    """The references' observed rates in the portfolio's cells, and the cells that can be compared."""
    past_rows = [past.grid.locate([forecast.populations[row]])[1][0][0] for row in rows]
    like, jump_off = portfolio.deaths, portfolio.deaths.new_tensor([forecast.jump_off[row] for row in rows])
    is_seen = (like.new_tensor(past.years) <= jump_off[:, None])[:, None] & past.mask[past_rows].any(1, keepdim=True)
    by_age, by_year = (_overlaps(edges(portfolio.grid, like), edges(past.grid, like)) for edges in (_ages, _years))

    def pooled(values: Tensor) -> Tensor:
        return by_age @ (values * past.mask)[past_rows].to(like) @ by_year.T

    # The reference must cover the whole of a cell, or its rate would be that of other ages or years.
    has_age = (by_age @ _ages(past.grid, like).diff()).round() == _ages(portfolio.grid, like).diff()
    has_year = (is_seen.to(like) @ by_year.T * past.grid.year_step).round() == portfolio.grid.year_step
    exposure = pooled(past.exposure)
    usable = portfolio.mask & has_year & has_age[:, None] & (exposure > 0)
    for left_out, cause, of_one, of_several in (
        (portfolio.mask & ~has_year, "{} outside the training years of the forecast", "it lies", "they lie"),
        (portfolio.mask & has_year & ~usable, "the forecast's data has no rate for {}", "its age", "their ages"),
    ):
        if left_out.any():
            count, deaths = int(left_out.sum()), round(float(portfolio.deaths[left_out].sum()))
            reason = cause.format(by_number(count, of_one, of_several))
            warn(
                f"{counted(count, 'cell')} of the portfolio, with {counted(deaths, 'death')}, "
                f"{by_number(count, 'does', 'do')} not count, because {reason} (first: {portfolio.place(left_out)})"
            )
    return pooled(past.deaths) / exposure.where(exposure > 0, 1), usable


def _ages(grid: Grid, like: Tensor) -> Tensor:
    """The edges of the age groups."""
    return like.new_tensor([*grid.ages, (limits.AGE if grid.last_age is None else grid.last_age) + 1])


def _years(grid: Grid, like: Tensor) -> Tensor:
    """The edges of the periods."""
    return like.new_tensor(grid.extended(1).years)


def _overlaps(edges: Tensor, others: Tensor) -> Tensor:
    """The share of each of the other groups that lies in each group, [group, other group]."""
    common = torch.minimum(edges[1:, None], others[1:]) - torch.maximum(edges[:-1, None], others[:-1])
    return common.clamp(min=0) / others.diff()
