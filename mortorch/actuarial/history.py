"""The rates of past years, alone or in front of a forecast."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortorch._utils.arguments import checked
from mortorch.data import Grid, MortalityData
from mortorch.errors import MortorchError, by_number, counted, warn
from mortorch.forecast import Forecast
from mortorch.training.fitted import Fitted

_NO_DEATHS = 1e-12  # stands for a rate of 0, since paths hold logarithms


def matching_past(past: MortalityData, grid: Grid) -> MortalityData:
    """The populations and ages of a forecast on this grid."""
    part = past.select(grid.populations, ages=(grid.ages[0], grid.ages[-1]))
    if (part.ages, part.grid.last_age) != (grid.ages, grid.last_age):
        raise MortorchError(f"the observed years need the age groups of the forecast, unlike {past}")
    if part.grid.year_step != grid.year_step or (part.years[0] - grid.years[0]) % grid.year_step:
        raise MortorchError(f"the observed years need periods like those of the forecast, unlike {past}")
    return part


def with_parts(fitted: Fitted) -> list[Fitted]:
    """The predictor, and all that it calibrates or averages, however deep."""
    return [fitted, *(inner for part in fitted.holdings().parts for inner in with_parts(part))]


def held_histories(fitted: Fitted) -> list[MortalityData]:
    return [history for part in with_parts(fitted) if (history := part.holdings().history) is not None]


def observed_past(fitted: Fitted, grid: Grid, data: MortalityData | None = None) -> MortalityData | None:
    """`data` or else the predictor's own, if either has the populations and ages of a forecast on this grid."""
    for candidate in (data, *held_histories(fitted)):
        if candidate is not None:
            with suppress(MortorchError):
                return matching_past(candidate, grid)
    return None


def has_fitted_rates(fitted: Fitted) -> bool:
    """Networks, simple rules and averages only forecast."""
    return fitted.holdings().has_fitted_rates


@checked()
def past_rates(fitted: Fitted, data: MortalityData | None = None) -> MortalityData:
    """A model's fitted rates or, if it has none, the observed ones.

    Args:
        fitted: The predictor.
        data: The observed rates; by default those that the predictor holds.
    """
    holdings = fitted.holdings()
    if holdings.has_fitted_rates and (history := holdings.history) is not None:
        log_rates, known = fitted.in_sample(history)
        return MortalityData(history.grid, log_rates.exp(), torch.ones_like(log_rates), known, has_exposure=False)
    # A network keeps only its last window, so the order of an average's parts must not decide.
    observed = data or max(held_histories(fitted), key=lambda held: len(held.years), default=None)
    if observed is None:
        raise MortorchError("this model has neither fitted rates nor data of its own; give the observed data instead")
    return observed


@checked()
def with_history(forecast: Forecast, past: Fitted | MortalityData, first_year: int | None = None) -> Forecast:
    """The forecast with the years before it, so that cohorts can start in the past.

    Past rates are the same in every path, and the bounds are those of underlying rates. A cell without
    a rate takes that of the next year which has one, with a warning.

    Args:
        forecast: The forecast.
        past: A fit (see `past_rates`) or observed data.
        first_year: The first year that is wanted; by default that of `past`.
    """
    past = past_rates(past) if isinstance(past, Fitted) else past
    grid = forecast.grid
    years = [year for year in past.years if year < grid.years[0]]
    years = [year for year in years if first_year is None or year + grid.year_step > first_year]
    if not years:
        return forecast
    history = _filled(_matching(past, grid, years), forecast.rate[..., 0].detach())
    whole, curve = forecast.sampler, forecast.quantile_curve

    def certain(spread: Tensor) -> Tensor:
        return pad(spread, (len(years), 0))

    def sampler(paths: int, seed: int) -> Iterator[Tensor]:
        assert whole is not None
        for log_rate in history.log().unbind(-1):
            yield log_rate.expand(paths, -1, -1)
        yield from whole(paths, seed)

    return replace(
        forecast,
        grid=replace(grid, years=(*years, *grid.years)),
        rate=torch.cat([history, forecast.rate], -1),
        log_std=None if forecast.log_std is None else certain(forecast.log_std),
        sampler=sampler if whole else None,
        variances={name: certain(variance) for name, variance in forecast.variances.items()},
        quantile_curve=curve and replace(curve, offsets=certain(curve.offsets), observed_offsets=None),
        exposure=None,
        observed=False,
    )


def _matching(past: MortalityData, grid: Grid, years: list[int]) -> MortalityData:
    """The part of the past that adjoins a forecast on this grid."""
    if past.grid.year_step != grid.year_step or years[-1] + grid.year_step != grid.years[0]:
        raise MortorchError(f"the forecast begins in {grid.years[0]}, so it does not continue {past}")
    part = past.select(grid.populations, ages=(grid.ages[0], grid.ages[-1]), years=(years[0], years[-1]))
    if part.grid.age_labels != grid.age_labels:
        raise MortorchError(
            f"the forecast has the ages {grid.age_labels[0]} to {grid.age_labels[-1]}, unlike {past}; "
            "use the same age groups, and close the old ages of both or of neither"
        )
    return part


def _filled(past: MortalityData, first_forecast: Tensor) -> Tensor:
    """Rates [population, age, year] without gaps. `first_forecast` [population, age] follows the last year."""
    rates = past.rates.clamp(min=_NO_DEATHS)
    if past.grid.last_age is None:  # without half a death, nobody would ever leave an open group that has none
        rates = torch.cat([rates[:, :-1], past.log_rates[:, -1:].exp()], 1)
    if not past.mask.all():
        count = int((~past.mask).sum())
        warn(
            f"{counted(count, 'past cell has', 'past cells have')} no rate (first: {past.place(~past.mask)}), "
            f"and {by_number(count, 'takes', 'take')} that of the next year which has one"
        )
    rates, known = rates.to(first_forecast), past.mask.to(first_forecast.device)
    backwards = [first_forecast]
    for year in reversed(range(len(past.years))):
        backwards.append(torch.where(known[..., year], rates[..., year], backwards[-1]))
    return torch.stack(backwards[:0:-1], -1)
