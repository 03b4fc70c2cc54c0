"""Values a quantity on observed rates, a central forecast, its bounds or its sampled paths."""

from collections.abc import Callable
from typing import Annotated, Literal

import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.arguments import Key, check_argument, checked
from mortorch._utils.randomness import derive_seed, stream
from mortorch.actuarial.quantity import Quantity, age_position, periods_lacking, year_position
from mortorch.actuarial.sampled_values import SampledValues
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, warn
from mortorch.forecast import Forecast, sample_quantiles
from mortorch.forecast.forecast import PathCount
from mortorch.training.progress import delayed_bar

Source = Forecast | MortalityData
Method = Annotated[Literal["paths", "bounds"], Key("valuation.method")]
Draws = Callable[[Forecast], Tensor]
"""Gives a quantity's values [path, value] on a forecast. A table and a capital can share one that remembers them."""
Basis = Callable[[Forecast], Forecast]
"""What is done to a model's forecast before it is valued, such as closing the old ages."""
_CELLS_AT_ONCE = 700_000  # a year of so many simulated rates stays in the processor's cache


def unchanged(forecast: Forecast) -> Forecast:
    """The `Basis` that does nothing."""
    return forecast


def default_year(source: Source) -> int:
    """What a year left open means: the first one that is projected, or the last one that is observed."""
    return max(source.jump_off) + source.grid.year_step if isinstance(source, Forecast) else min(source.last_years)


def years_needed(quantity: Quantity, source: Source) -> tuple[int, int]:
    """The first and the last year whose rates a quantity needs. They may lie outside the source, unlike its ages."""
    ages, years = zip(*quantity.cells(source.grid, default_year(source)), strict=True)
    age_position(source.grid, max(ages))
    return min(years), max(years)


def cell_positions(quantity: Quantity, source: Source) -> tuple[list[int], list[int]]:
    """Those of the ages and of the years of the quantity's cells."""
    grid = source.grid
    cells = quantity.cells(grid, default_year(source))
    last = max(year for _, year in cells)
    if isinstance(source, MortalityData) and periods_lacking(grid, last):
        raise MortorchError(
            f"the year {last} is needed, but the observed or fitted rates end in {grid.year_labels[-1]}; "
            "start earlier, use period rates (cohort=False), or continue them by a forecast (actuarial.with_history)"
        )
    year_position(grid, last)  # so that an error names the whole shortfall
    return [age_position(grid, age) for age, _ in cells], [year_position(grid, year) for _, year in cells]


def rates_for(quantity: Quantity, source: Source) -> Tensor:
    """The central or observed rates [population, cell] that a quantity needs."""
    if source.grid.causes:
        warn("each cause of death is valued as if nobody died of anything else; sum the causes first, with pool")
    ages, years = cell_positions(quantity, source)
    if isinstance(source, Forecast):
        return source.rate[:, ages, years]
    needed = torch.zeros_like(source.mask)
    needed[:, ages, years] = True
    if (needed & ~source.mask).any():
        raise MortorchError(
            f"there is no observed rate for {source.place(needed & ~source.mask)}; "
            "at old ages, group them or close them (actuarial.close_old_ages)"
        )
    return source.rates[:, ages, years]


def finite_values(values: Tensor) -> Tensor:
    if not values.isfinite().all():
        raise MortorchError("the value is not finite, because it rests on a rate of 0; group or close the oldest ages")
    return values


@checked()
def value(quantity: Quantity, source: Source) -> Tensor:
    """On the central forecast or the observed rates: one differentiable value per population, or one in all.

    A year left open is the first one that is projected, or the last one that is observed.

    Args:
        quantity: What is valued, such as an `Annuity`.
        source: A forecast, or observed data.
    """
    return finite_values(quantity.evaluate(rates_for(quantity, source), source.grid))


@checked()
def value_paths(
    quantity: Quantity,
    forecast: Forecast,
    paths: PathCount | None = None,
    seed: int | None = None,
    *,
    progress: bool = False,
) -> Tensor:
    """The values [path, value] on sampled paths.

    Only the cells that are needed are kept, for a few hundred paths at a time.

    Args:
        quantity: What is valued, such as an `Annuity`.
        forecast: The forecast.
        paths: The number of sampled paths; by default the forecast's.
        seed: The seed of the paths; by default the forecast's.
        progress: Whether long work shows a progress bar.
    """
    paths, seed = forecast.paths if paths is None else paths, forecast.seed if seed is None else seed
    values = SampledValues(quantity, forecast, *cell_positions(quantity, forecast), paths)
    size, parts = max(100, _CELLS_AT_ONCE // forecast.rate[..., 0].numel()), []
    with delayed_bar("valuation", paths, progress) as bar:
        for first in range(0, paths, size):
            count = min(size, paths - first)
            parts.append(values.draw(count, derive_seed(seed, first), stream(seed, "lives", first)))
            bar.update(count)
    return finite_values(torch.cat(parts))


@checked()
def value_table(
    quantity: Quantity,
    forecast: Source,
    method: Method = "paths",
    paths: PathCount | None = None,
    *,
    progress: bool = False,
) -> pd.DataFrame:
    """The central value with an interval at the forecast's level, and the terms.

    Args:
        quantity: What is valued, such as an `Annuity`.
        forecast: A forecast, or observed data, which gives no interval.
        method: "paths" takes the quantiles over sampled paths, and adds their mean. "bounds" plugs in the rates' bounds
            as Schnürch (2022) does; that treats all errors as one, so it is mostly wider.
        paths: The number of sampled paths; by default the forecast's.
        progress: Whether long work shows a progress bar.
    """
    return table_from(
        lambda source: value_paths(quantity, source, paths, progress=progress), quantity, forecast, method
    )


def table_from(draws: Draws, quantity: Quantity, forecast: Source, method: str) -> pd.DataFrame:
    """The `value_table` on these draws."""
    check_argument("valuation.method", method, Method)
    columns = {"value": value(quantity, forecast)}
    if isinstance(forecast, Forecast):
        columns |= (
            _from_paths(draws(forecast), forecast.level) if method == "paths" else _from_bounds(quantity, forecast)
        )
    numbers = {name: column.tolist() for name, column in columns.items()}
    terms = quantity.terms(forecast.grid, default_year(forecast))
    return pd.DataFrame({"population": quantity.labels(forecast.grid), **numbers, **terms})


def _from_paths(draws: Tensor, level: float) -> dict[str, Tensor]:
    tail = (1 - level) / 2
    lower, upper = sample_quantiles(draws, [tail, 1 - tail])
    return {"lower": lower, "upper": upper, "mean": draws.mean(0)}


def _from_bounds(quantity: Quantity, forecast: Forecast) -> dict[str, Tensor]:
    if quantity.has_lives:
        raise MortorchError("bounds hold no chance deaths of a number of lives; use valuation.method=paths")
    if not quantity.monotone:
        raise MortorchError(f"bounds say nothing about this {type(quantity).__name__}; use valuation.method=paths")
    ages, years = cell_positions(quantity, forecast)
    underlying = forecast.for_underlying()
    ends = quantity.evaluate(torch.stack([underlying.lower, underlying.upper])[..., ages, years], forecast.grid)
    lower, upper = finite_values(ends).aminmax(dim=0)
    return {"lower": lower, "upper": upper}
