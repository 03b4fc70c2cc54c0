"""The one-year value at risk: simulate a year, refit, revalue."""

import warnings
from dataclasses import dataclass, field
from typing import Annotated

import torch
from torch import Generator, Tensor

from mortorch._utils.arguments import Key, Natural, checked
from mortorch._utils.randomness import stream
from mortorch.actuarial.quantity import Combination, Quantity, periods_lacking
from mortorch.actuarial.solvency.run_off import CapitalLevel, check_enough_paths, warn_of_independence
from mortorch.actuarial.valuation import (
    Basis,
    cell_positions,
    default_year,
    finite_values,
    unchanged,
    value,
    years_needed,
)
from mortorch.data import Grid, MortalityData
from mortorch.errors import MortorchError, MortorchWarning, by_number, during, warn
from mortorch.forecast import Forecast, sample_quantiles
from mortorch.forecast.checks import unchecked
from mortorch.forecast.forecast import PathCount
from mortorch.training.fit import fit_with
from mortorch.training.fitted import Fitted
from mortorch.training.options import Horizon
from mortorch.training.progress import delayed_bar
from mortorch.training.refits import NextYears

_FIRST_HORIZON = 30
_ENOUGH_IN_THE_TAIL = 4
_PATHS_AT_ONCE = 100  # whose rates are kept until they are valued


@dataclass(frozen=True, eq=False)
class OneYearCapital:
    """The capital that covers what one more year of data can do to a value.

    Args:
        best_estimate: Today's sum of the values on the central forecast.
        value_at_risk: The quantile at `level` of that sum as it will be seen a year later.
        capital: The value at risk less the best estimate.
        standard_error: The Monte Carlo standard error of both, after Maritz and Jarrett.
        level: The level of the value at risk.
        paths: The number of simulated years.
        not_converged: How many of their refits did not converge, and are left out.
        method: What was simulated and how the model took it in, as a sentence.
        values: The sum a year later, for each refit that converged.
    """

    best_estimate: float
    value_at_risk: float
    capital: float
    standard_error: float
    level: float
    paths: int
    not_converged: int
    method: str
    values: Tensor = field(repr=False)


@checked()
def one_year_capital(
    quantity: Quantity,
    fitted: Fitted,
    paths: Annotated[PathCount, Key("valuation.one_year_paths")] = 1000,
    level: CapitalLevel = 0.995,
    *,
    basis: Basis | None = None,
    data: MortalityData | None = None,
    horizon: Horizon | None = None,
    seed: Natural | None = None,
    progress: bool = False,
) -> OneYearCapital:
    """The one-year value at risk of the sum of the quantity's values, after Richards, Currie and Ritchie.

    Each path draws next year's rates from the model, and Poisson deaths at the last exposure. The model takes in that
    year, and the same liability is valued again at the same date: the first year on the drawn rates, and the later
    ones on the new central forecast. A contract's `lives` die by chance in the first year only.

    Args:
        quantity: The liability, such as an `Annuity` or a `Portfolio`.
        fitted: The predictor. A network keeps its weights, and other models are fitted again.
        paths: The number of simulated years.
        level: The level of the value at risk.
        basis: Is applied to every forecast before it is valued, such as `close_old_ages`.
        data: As in `Fitted.forecast`.
        horizon: That of the forecasts which `basis` gets; by default as long as the quantity needs.
        seed: The seed of the simulated years; by default that of the fit.
        progress: Whether long work shows a progress bar.
    """
    check_enough_paths(paths, level, "valuation.one_year_paths")
    seed, read = fitted.options.seed if seed is None else seed, data if fitted.continues_data else None

    def valued(forecast: Forecast) -> Forecast:
        return (basis or unchanged)(forecast.select(data.populations) if data else forecast)

    with torch.no_grad(), unchecked():
        today = fitted.forecast(max(horizon or _FIRST_HORIZON, 2), read, seed=seed)
        if today.grid.year_step != 1:
            raise MortorchError(
                f"a one-year view needs single years, but the data has periods of {today.grid.year_step}; "
                "the run-off capital and the standard stress take any"
            )
        shown = valued(today)
        if horizon is None and (lacking := periods_lacking(shown.grid, years_needed(quantity, shown)[1])):
            today = fitted.forecast(_FIRST_HORIZON + lacking, read, seed=seed)
            shown = valued(today)
        best_estimate = float(value(quantity, shown).sum())
        warn_of_independence(quantity, shown)
        ages, cell_years = cell_positions(quantity, shown)
        years = NextYears.drawn_from(today, paths, seed)
        refits = fitted.refits(years, today.years[-1] - max(today.jump_off) - 1, read, fit_with)
        rates, totals, lives = [], [], stream(seed, "lives")
        with (
            warnings.catch_warnings(action="ignore", category=MortorchWarning),  # today's fit has given them
            during("a simulated year"),
            delayed_bar("one-year view", paths, progress) as bar,
        ):
            for path, (drawn, refit) in enumerate(zip(years.rates, refits.results, strict=True), 1):
                if refit.converged:
                    lived, expected = map(valued, _a_year_later(today, drawn, refit.forecast))
                    rates.append(torch.where(lived.lead > 1, expected.rate, lived.rate)[:, ages, cell_years])
                if rates and (len(rates) == _PATHS_AT_ONCE or path == paths):
                    totals.append(_values(quantity, torch.stack(rates), shown.grid, default_year(shown), lives).sum(1))
                    rates = []
                bar.update()
    values = finite_values(torch.cat(totals)) if totals else today.rate.new_empty(0)
    return _summary(values, best_estimate, level, years, refits.method)


def _a_year_later(today: Forecast, drawn: Tensor, refitted: Forecast) -> tuple[Forecast, Forecast]:
    """One forecast that holds the drawn rates in its first year, and one that holds the new forecast after it.

    Both are on today's grid, so that the valuation date and the basis stay. They are not spliced before the basis is
    applied, since that would take the jump between them for an improvement.
    """
    lead, later = today.lead, refitted.select(today.populations).rate.to(today.rate)
    later = torch.cat([today.rate[..., : len(today.years) - later.shape[-1]], later], -1)

    def shifted_to(rates: Tensor, at_lead: int) -> Tensor:
        before, after = ((cells * (lead == at_lead)).sum(-1, keepdim=True) for cells in (today.rate, rates))
        return torch.where((lead > 0) & (before > 0), today.rate * after / before, today.rate)

    def forecast_of(rate: Tensor) -> Forecast:
        return Forecast(today.grid, rate, today.jump_off, today.level, exposure=today.exposure)

    return forecast_of(shifted_to(drawn[..., None], 1)), forecast_of(torch.where(lead > 1, later, shifted_to(later, 2)))


def _values(quantity: Quantity, rates: Tensor, grid: Grid, year: int, lives: Generator) -> Tensor:
    """[path, value], from rates [path, population, cell], with the chance deaths of this year alone."""
    if not quantity.has_lives:
        return quantity.evaluate(rates, grid)
    if isinstance(quantity, Combination):
        pairs = zip(quantity.parts, quantity.split(rates, grid), strict=True)
        return quantity.combine([_values(part, *inputs, year, lives) for part, inputs in pairs])
    cells, rates = quantity.cells(grid, year), rates.clone()
    for cell, (age, its_year) in enumerate(cells):
        # On a period basis a life's later ages bear the same year, but are not lived in it.
        if its_year == year and (cell == 0 or cells[cell - 1] != (age - 1, year)):
            rates[..., cell] = quantity.with_chance_deaths(rates[..., cell, None], grid, lives)[..., 0]
    return quantity.evaluate(rates, grid)


def _summary(values: Tensor, best_estimate: float, level: float, years: NextYears, how: str) -> OneYearCapital:
    from scipy.stats.mstats import mjci  # slow to import

    if failed := len(years) - len(values):
        message = f"{failed:,} of {len(years):,} refits did not converge"
        with during(f"the one-year view, of which {message}"):
            check_enough_paths(len(values), level, "trainer.max_iterations or trainer.max_epochs")
        warn(f"{message} and {by_number(failed, 'is', 'are')} left out of the one-year value at risk")
    if round(len(values) * (1 - level), 6) < _ENOUGH_IN_THE_TAIL:
        warn(
            f"fewer than {_ENOUGH_IN_THE_TAIL} paths lie beyond the one-year value at risk, so it and its standard "
            "error are rough; raise valuation.one_year_paths"
        )
    at_risk = float(sample_quantiles(values, [level])[0])
    gaps = (values - at_risk).cpu().numpy()  # centred, since the formula subtracts squares
    error = float(mjci(gaps, [level])[0]) if gaps.any() else 0.0
    counted = "Poisson deaths at the last exposure"
    if years.exposure is None:
        counted = "no counting noise, since the data has rates only"
    method = f"{len(years):,} next years are simulated, with {counted}; on each, {how}."
    return OneYearCapital(
        best_estimate, at_risk, at_risk - best_estimate, error, level, len(years), failed, method, values
    )
