"""Errors of life expectancies and of an annuity, each computed from the central rates of one year."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.arguments import checked
from mortorch.actuarial.contracts import Annuity
from mortorch.actuarial.quantity import age_position
from mortorch.actuarial.tables.life_table import LifeExpectancy
from mortorch.data import Grid, MortalityData
from mortorch.errors import by_number, counted, warn
from mortorch.evaluation.scores.metrics import cell_errors
from mortorch.forecast import Forecast

QUANTITIES = ("e0", "e65", "annuity")
RETIREMENT, _ANNUITY_TERM, ANNUITY_INTEREST = 65, 30, 0.02
EXPECTANCIES = {"e0": 0, "e65": RETIREMENT}
MAY_BE_EXTINCT = 90  # from this age on, a cell without a rate means that nobody was alive
ALL_DIE = 1e12  # a rate that ends a life table
_COLUMNS = ("quantity", "value", "observed", "error")


@checked()
def value_errors(forecast: Forecast, data: MortalityData) -> pd.DataFrame:
    """One row per population, year and `quantity`, with the forecast's `value`, the `observed` one and the `error`.

    "e0" and "e65" are period life expectancies, which count only the years lived within the scored
    ages. "annuity" pays 1 at the end of each of at most 30 years from age 65, at 2% interest.
    A quantity whose first age is not scored has no rows, and neither have causes of death.

    Args:
        forecast: What is scored.
        data: What was observed.
    """
    return values_of(cell_errors(forecast, data, intervals=False), data.grid)


def values_of(cells: pd.DataFrame, grid: Grid) -> pd.DataFrame:
    """The `value_errors` behind a table of `cell_errors` or of a backtest. `grid` is that of the data."""
    keys = [key for key in ("population", "origin", "year", "lead") if key in cells]
    if cells.empty or grid.causes:  # one cause has no life table
        return pd.DataFrame(columns=[*keys, *_COLUMNS])
    grid = grid.locate(ages=(int(cells["age"].min()), int(cells["age"].max())))[0]
    row = cells.groupby(keys, sort=False, observed=True).ngroup().to_numpy()
    labels = cells[keys].iloc[np.unique(row, return_index=True)[1]].reset_index(drop=True)
    rates = _rates_by_age(cells, row, grid)
    # Each row is a population of its own to the life table, which reads the sex from the end of the name.
    names = tuple(f"{number}_{name}" for number, name in enumerate(labels["population"]))
    open_ages = grid.ages if grid.last_age is None else (*grid.ages, grid.last_age + 1)
    closed = replace(grid, populations=names, ages=open_ages, last_age=None)

    values = {}
    for name, age in EXPECTANCIES.items():
        if age in grid.ages:
            values[name] = LifeExpectancy(age).evaluate(rates[..., grid.ages.index(age) :], closed)
    if grid.ages[0] <= RETIREMENT <= (grid.ages[-1] if grid.last_age is None else grid.last_age):
        annuity = Annuity(RETIREMENT, _ANNUITY_TERM, interest=ANNUITY_INTEREST, cohort=False)
        ages = [age_position(closed, age) for age, _ in annuity.cells(closed, grid.years[0])]
        values["annuity"] = annuity.evaluate(rates[..., ages], closed)
    if not values:
        return pd.DataFrame(columns=[*keys, *_COLUMNS])
    parts = [
        labels.assign(quantity=name, value=pair[0].numpy(), observed=pair[1].numpy()) for name, pair in values.items()
    ]
    table = pd.concat(parts, ignore_index=True)
    table["error"] = table["value"] - table["observed"]
    if gaps := int(table["error"].isna().sum()):
        unscored = counted(gaps, "life expectancy or annuity is", "life expectancies and annuities are")
        warn(f"{unscored} not scored, since some of {by_number(gaps, 'its', 'their')} ages have no rate")
    return table.dropna(subset="error").reset_index(drop=True)


def _rates_by_age(cells: pd.DataFrame, row: np.ndarray, grid: Grid) -> Tensor:
    """Forecast and observed rates [2, row, age], NaN in gaps. Ages that are cut get one more, at which all die."""
    age = np.searchsorted(grid.ages, cells["age"])
    rate, observed = cells["rate"].to_numpy(float), cells["observed"].to_numpy(float)
    if grid.last_age is None:
        # Nobody would ever die in an open group without deaths, so it counts half a death, as in `log_error`.
        immortal = (age == len(grid.ages) - 1) & (observed == 0)
        observed = np.where(immortal, rate * np.exp(-cells["log_error"].to_numpy(float)), observed)
    rates = np.full((2, row.max() + 1, len(grid.ages) + (grid.last_age is not None)), ALL_DIE)
    rates[..., : np.searchsorted(grid.ages, MAY_BE_EXTINCT)] = np.nan
    rates[:, row, age] = rate, observed
    return torch.from_numpy(rates)


@checked()
def summarise_values(table: pd.DataFrame) -> dict[str, float]:
    """The mean absolute errors e0_mae, e65_mae and annuity_mae of `value_errors`, where they exist.

    Args:
        table: A table from `value_errors`.
    """
    errors = {name: table.loc[table["quantity"] == name, "error"] for name in QUANTITIES}
    return {f"{name}_mae": float(error.abs().mean()) for name, error in errors.items() if len(error)}
