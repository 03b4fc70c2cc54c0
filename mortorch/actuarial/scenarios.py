"""Possible futures, and the impact of a shock year (Schnürch 2022, section 5.2.2 and appendix 5.C)."""

from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortorch._utils.arguments import Count, Natural, check_argument, checked
from mortorch.actuarial.shock_statistics import improvements
from mortorch.actuarial.tables.closing import Rates
from mortorch.data import MortalityData
from mortorch.data.added_years import on_years, with_counts
from mortorch.errors import MortorchError
from mortorch.forecast import Forecast
from mortorch.forecast.transforms.by_cell import ByCell
from mortorch.training.fit import GivenModel, fit_with, settled
from mortorch.training.fitted import Fitted
from mortorch.training.options import Options


@checked()
def scenario(data: Rates, improvement: ByCell) -> Rates:
    """The rates under given improvements.

    Args:
        data: A forecast gives a forecast with paths, which starts from the model's smooth level; see
            `Forecast.with_improvements`. Observed data gives rates alone, which start from those of its last year.
        improvement: Yearly improvements that broadcast to [population, age, year]; 0.02 is a fall of 2%. After
            observed data, they are a tensor whose last axis says how many years follow.
    """
    check_argument("data", data, Forecast | MortalityData)
    if isinstance(data, Forecast):
        return cast(Rates, data.with_improvements(improvement))
    check_argument("improvement", improvement, Tensor)
    return cast(Rates, _after_last_year(cast(MortalityData, data), cast(Tensor, improvement)))


def _after_last_year(data: MortalityData, improvement: Tensor) -> MortalityData:
    data = data.select(years=(data.years[-1], data.years[-1]))
    if not data.mask.all():
        raise MortorchError(f"a scenario starts from the last year, which lacks {data.place(~data.mask)}")
    if not (improvement < 1).all():
        raise MortorchError("improvement rates must be below 1; 0.02 is a fall of 2%")
    rates = data.rates[..., -1:] * (1 - improvement.to(data.rates)).cumprod(-1)
    grid = data.grid.extended(rates.shape[-1], len(data.years))
    return MortalityData(grid, rates, torch.ones_like(rates), rates >= 0, has_exposure=False)


@checked()
def thesis_scenarios(data: MortalityData) -> dict[str, MortalityData]:
    """The five 30-year futures after a shock in the data's last year. Usual years repeat those 31 years earlier.

    Args:
        data: At least 32 single years, with deaths at every age.
    """
    values, known = improvements(data)
    if len(data.years) < 32 or data.grid.year_step != 1 or not known[..., -31:].all():
        raise MortorchError("the scenarios need deaths at every age in each of the last 32 years; group the ages")
    usual, shock = values[..., -31:-1], values[..., -1]

    def changed(base: Tensor, by_step: Mapping[int, Tensor | float]) -> Tensor:
        result = base.clone()
        for step, improvement in by_step.items():
            result[..., step - 1] = improvement
        return result

    def undone(improvement: Tensor) -> Tensor:
        return 1 - 1 / (1 - improvement)

    def after_recovery(slowdown: Tensor | float) -> Tensor:
        return (usual[..., 0] - shock - slowdown) / (1 - shock)

    wave, larger, mean = changed(usual, {1: 0.0, 2: undone(shock)}), (2 * shock).clamp(max=0), usual[..., 1:].mean(-1)
    futures = {
        "second wave": wave,
        "short-term impairments": changed(
            usual, {1: after_recovery(0.04)} | {1 + h: usual[..., h] - 0.01 * (4 - h) for h in (1, 2, 3)}
        ),
        **{
            f"pandemic in {data.years[-1] + step}": changed(
                wave, {step: larger, step + 1: 0.0, step + 2: undone(larger)}
            )
            for step in (14, 28)
        },
        "persistent reduction": changed(usual - mean[..., None], {1: after_recovery(mean)}),
    }
    return {name: scenario(data, future) for name, future in futures.items()}


class Impact(NamedTuple):
    real: Fitted
    counterfactual: Fitted


@checked()
def shock_impact(
    model: GivenModel,
    data: MortalityData,
    year: Count,
    years_after: Natural = 0,
    window: Count = 30,
    **options: Any,
) -> Impact:
    """Two fits: with a shock year as observed, and with its best estimate from a fit to the years before.

    Args:
        model: The model or its name, as for `mortorch.fit`.
        data: The observed deaths and exposures.
        year: The shock year.
        years_after: Both fits go on for so many years of best estimates, so that the shock lies before the jump-off
            year.
        window: The number of years of each fit.
        **options: The keywords of `mortorch.fit`.

    Returns:
        The predictors `real` and `counterfactual`.
    """
    data, settings = data.select(years=(year - window + 1, year)), Options(**options)
    if set(data.last_years) != {year}:
        raise MortorchError(f"every population needs data for the shock year {year}")
    with settled(model, data, settings) as (model, settings):
        estimate = fit_with(model, data.select(years=(year - window + 1, year - 1)), settings).forecast(years_after + 1)
        whole, exposure = on_years(data, data.grid.extended(years_after)), data.exposure[..., -1:]
        expected = pad(estimate.rate[..., -years_after - 1 :] * exposure, (len(data.years) - 1, 0))
        years, last = expected.new_tensor(whole.years), year + years_after
        worlds = (with_counts(whole, estimated, expected, exposure) for estimated in (years > year, years >= year))
        fits = [fit_with(model, world.select(years=(last - window + 1, last)), settings) for world in worlds]
    return Impact(*fits)
