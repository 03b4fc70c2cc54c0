"""A base table whose year lies far from the trend."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import mortorch
from mortorch import MortorchWarning
from mortorch.actuarial import apply_improvements, credibility_table
from tests.actuarial.known_forecasts import falling, observed_like
from tests.helpers import close

FORECAST = falling(ages=range(60, 91), years=range(2020, 2030), is_open=False, paths=50)
PAST = observed_like(FORECAST, first_year=2000)
AGES = np.arange(65, 86)
BASE = pd.DataFrame({"age": AGES, "qx": 0.004 * 1.1 ** (AGES - 65)})


def shock(grid, years, factor):
    """It strikes the men."""
    factors = torch.ones(grid.shape, dtype=torch.float64)
    factors[1, :, [grid.years.index(year) for year in years]] = factor
    return factors


def struck(data, years, factor):
    return replace(data, deaths=data.deaths * shock(data.grid, years, factor))


def quietly(*arguments):
    with warnings.catch_warnings(action="error", category=MortorchWarning):
        return apply_improvements(*arguments)


@pytest.mark.parametrize(
    ("year", "years", "factor", "told"),
    [
        (2010, [2010], 1.25, "20% lower"),
        (2019, [2019], 1.25, "20% lower"),
        (2000, [2000], 1.25, "20% lower"),
        (2015, [2015, 2016, 2017], 1.25, "20% lower"),
        (2010, [2010], 0.8, "25% higher"),
    ],
)
def test_a_shock_in_the_base_year_is_named_and_can_be_left_out(year, years, factor, told):
    past = struck(PAST, years, factor)
    with pytest.warns(MortorchWarning, match=f"in {year}, .* about {told} for A_male; set"):
        warned = apply_improvements(FORECAST, BASE, year, past)
    close(quietly(FORECAST, BASE, year, past, "year").rate, warned.rate)
    from_trend, without_shock = quietly(FORECAST, BASE, year, past, "trend"), quietly(FORECAST, BASE, year, PAST)
    close(from_trend.rate, without_shock.rate)
    close(from_trend.sample(5, seed=1), without_shock.sample(5, seed=1))
    quietly(FORECAST, BASE, year - 1 if year > 2000 else year + 1, past)


def test_a_shock_in_a_fit_or_in_the_forecast_itself_is_found():
    fitted = mortorch.fit("lc", struck(PAST, [2012], 1.25))
    with pytest.warns(MortorchWarning, match="lower for A_male;"):
        apply_improvements(fitted.forecast(10), BASE, 2012, fitted)
    fading = replace(FORECAST, rate=FORECAST.rate * shock(FORECAST.grid, [2020], 1.25), sampler=None)
    with pytest.warns(MortorchWarning, match="20% lower for A_male;"):
        apply_improvements(fading, BASE, 2020)
    close(quietly(fading, BASE, 2020, PAST, "trend").rate[..., 1:], quietly(FORECAST, BASE, 2020).rate[..., 1:])


def test_a_lasting_step_is_no_shock():
    past = struck(PAST, range(2000, 2010), 0.8)
    for year in (2009, 2010):
        close(quietly(FORECAST, BASE, year, past, "trend").rate, quietly(FORECAST, BASE, year, past).rate)


@pytest.mark.parametrize("has_exposure", [True, False])
def test_chance_in_a_small_population_gives_no_warning(has_exposure):
    past = observed_like(FORECAST, first_year=1970, exposure=40)
    past = replace(past, deaths=torch.poisson(past.deaths, torch.Generator().manual_seed(0)))
    assert (past.deaths.sum(1)[:, 1:] / past.deaths.sum(1)[:, :-1]).log().std() > 0.08
    if not has_exposure:
        past = replace(past, deaths=past.rates, exposure=torch.ones_like(past.exposure), has_exposure=False)
    for year in range(2000, 2020):
        quietly(FORECAST, BASE, year, past)


def test_periods_of_five_years_have_a_trend_too():
    forecast = falling(ages=range(60, 91), years=range(2020, 2050, 5), is_open=False)
    past = observed_like(forecast, first_year=1990)
    close(
        quietly(forecast, BASE, 2012, struck(past, [2010], 1.25), "trend").rate,
        quietly(forecast, BASE, 2012, past).rate,
    )


def test_gradients_pass_through_the_trend():
    noise = torch.rand(PAST.grid.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    past = struck(replace(PAST, deaths=PAST.deaths * (1 + 0.1 * noise)), [2018], 1.25)

    def total(slope):
        forecast = replace(FORECAST, rate=FORECAST.rate * (slope * torch.arange(10)).exp(), sampler=None)
        return apply_improvements(forecast, BASE, 2018, past, "trend").rate.sum()

    assert torch.autograd.gradcheck(total, torch.tensor(0.001, dtype=torch.float64, requires_grad=True))


def test_a_shock_cancels_in_a_portfolio_s_experience():
    past = struck(PAST, [2019], 1.25)
    fund = past.select(years=(2018, 2019))
    close(credibility_table(FORECAST, replace(fund, deaths=0.8 * fund.deaths), past)["ratio"].tolist(), [0.8, 0.8])


def test_the_command_warns_and_takes_the_way_out(command, tmp_path):
    past = struck(PAST, [2012], 1.25)
    past.grid.to_frame(past.mask, deaths=past.deaths, exposure=past.exposure).to_csv("past.csv", index=False)
    BASE.to_csv("base.csv", index=False)
    line = "model=lc data.path=past.csv adjust=base_table adjust.path=base.csv adjust.year=2012 report=false"
    assert "lower for A_male; set adjust.measure_from=trend" in command(f"{line} output_dir=year").err
    printed = command(f"{line} adjust.measure_from=trend output_dir=trend")
    assert "measure_from" not in printed.err
    assert "since the trend in 2012" in printed.out
    year, trend = (pd.read_csv(tmp_path / name / "qx.csv").iloc[-len(AGES)] for name in ("year", "trend"))
    assert trend["2025"] / year["2025"] == pytest.approx(1.25, rel=0.01)
