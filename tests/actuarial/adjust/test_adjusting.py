"""A forecast applied to a base table, or scaled to a portfolio."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import mortorch
from mortorch import actuarial
from mortorch.actuarial import apply_improvements, credibility_table, scale_to_portfolio
from mortorch.errors import MortorchError, MortorchWarning
from tests.actuarial.known_forecasts import YEARLY_SHOCK, falling, observed_like
from tests.helpers import close

FORECAST = falling(ages=range(60, 91), years=range(2020, 2030), is_open=False, paths=400)
PAST = observed_like(FORECAST, first_year=2010)
AGES = np.arange(65, 86)
BASE = pd.DataFrame({"age": AGES, "female": 0.004 * 1.1 ** (AGES - 65), "male": 0.007 * 1.1 ** (AGES - 65)})


def men(table):
    return table.set_index(["population", "age"]).loc["A_male"]


def portfolio(factor, exposure, seed=None, **years):
    data = observed_like(FORECAST, **{"first_year": 2015} | years, factor=factor, exposure=exposure)
    deaths = data.deaths if seed is None else torch.poisson(data.deaths, torch.Generator().manual_seed(seed))
    return replace(data, grid=replace(data.grid, populations=("fund_female", "fund_male")), deaths=deaths)


def test_a_base_table_holds_in_its_year_and_improves_as_the_forecast_does():
    improved = apply_improvements(FORECAST, BASE, 2022)
    close(men(actuarial.qx_table(improved))[2022].tolist(), BASE["male"].tolist())
    pd.testing.assert_frame_equal(*(men(actuarial.improvement_table(each)).loc[65:85] for each in (improved, FORECAST)))
    spread = improved.sample(2000, seed=1)[:, 1, 0].log().std(0)
    close(spread[2], 0)
    assert spread[6] == pytest.approx(2 * YEARLY_SHOCK, rel=0.05)


def test_an_earlier_base_year_is_bridged_by_the_past():
    improved = apply_improvements(FORECAST, BASE, 2012, PAST)
    fall = math.expm1(-FORECAST.rate[1, 5, 3]) / math.expm1(-PAST.rates[1, 5, 2])
    close(men(actuarial.qx_table(improved)).loc[65, 2023], 0.007 * fall)
    deaths = PAST.deaths.clone()
    deaths[1, 5, 2] = 0  # the chance of one age must not decide its improvement
    assert (
        apply_improvements(FORECAST, BASE, 2012, replace(PAST, deaths=deaths)).rate[1, 0, 3]
        < 1.1 * improved.rate[1, 0, 3]
    )
    for year, past in [(2012, None), (2005, PAST), (2040, PAST)]:
        with pytest.raises(MortorchError, match=str(year)):
            apply_improvements(FORECAST, BASE, year, past)


def test_a_fit_s_own_table_gives_back_its_forecast(small):
    fitted = mortorch.fit("lc", small.select(countries=["simulated_A"]))
    female, male = -torch.expm1(-fitted.log_rates[..., small.years.index(2000)].exp()).numpy()
    base, forecast = pd.DataFrame({"age": small.ages, "female": female, "male": male}), fitted.forecast(5)
    close(apply_improvements(forecast, base, 2000, fitted).rate, forecast.rate)


def test_a_table_that_ends_in_certain_death_gives_an_open_age():
    base = pd.DataFrame({"x": range(88, 95), "qx": [0.2, 0.3, 0.4, 0.5, 0.6, 1, 1]})
    with pytest.warns(MortorchWarning, match="ages 91 to 92; they improve as age 90"):
        improved = apply_improvements(FORECAST, base, 2020)
    assert improved.grid.age_labels[-1] == "93+"
    close(actuarial.value(actuarial.Annuity(91, cohort=False), improved), 0.5 + 0.5 * 0.4, 1e-4)


def test_the_layouts_of_a_base_table_agree(tmp_path):
    long = BASE.melt("age", var_name="Sex", value_name="qx").replace({"female": "F", "male": "M"})
    long.to_csv(tmp_path / "long.csv", sep=";", decimal=",", index=False)
    BASE.rename(columns={"male": "qx_male", "female": "qx_female"}).to_excel(tmp_path / "wide.xlsx", index=False)
    per_mille = long.assign(qx=long["qx"] * 1000).rename(columns={"qx": "qx (per 1000)"})
    for base in (tmp_path / "long.csv", tmp_path / "wide.xlsx", per_mille, BASE.set_index("age")):
        close(apply_improvements(FORECAST, base, 2020).rate, apply_improvements(FORECAST, BASE, 2020).rate)


@pytest.mark.parametrize(
    ("base", "message"),
    [
        (BASE.drop(index=3), "no probability for age 68"),
        (BASE.assign(male=BASE["male"] * 1000), "row 0: 7 in column male must be above 0 and at most 1"),
        (pd.concat([BASE, BASE]), "age 65 has a second probability"),
        (BASE.drop(columns="age"), "no column of ages"),
        (pd.DataFrame({"age": [65], "mx": [0.01]}), "no death probabilities"),
        (pd.DataFrame({"age": [65], "qx": [0.01], "sex": [7]}), "not female, male or total"),
        (pd.DataFrame({"age": [65], "qx": [0.01], "sex": ["total"]}), "forecast those sexes"),
        (pd.DataFrame({"age": [20], "qx": [0.01]}), "choose data.ages"),
    ],
)
def test_a_faulty_base_table_is_refused(base, message):
    with pytest.raises(MortorchError, match=message):
        apply_improvements(FORECAST, base, 2020)


def test_a_simulated_factor_is_recovered():
    table = credibility_table(FORECAST, portfolio(0.7, 2000, seed=0), PAST)
    assert table["reference"].tolist() == ["A_female", "A_male"]
    assert (abs(table["factor"] - 0.7) < 3 * 0.7 / np.sqrt(table["deaths"])).all()


def test_the_factor_is_the_mean_of_the_posterior_by_quadrature():
    found = credibility_table(FORECAST, portfolio(0.6, 3), PAST, spread=0.2).iloc[0]
    factors = np.linspace(1e-4, 3, 60_000)
    density = factors ** (25 - 1 + found["deaths"]) * np.exp(-factors * (25 + found["expected"]))
    density /= density.sum()
    close(found["factor"], factors @ density, 1e-6)
    close(np.interp([found["lower"], found["upper"]], factors, density.cumsum()), [0.025, 0.975], 1e-3)


def test_the_limits_are_the_reference_and_the_portfolio_s_own_ratio():
    fund = portfolio(0.6, 3)
    unscaled = scale_to_portfolio(FORECAST, fund, PAST, spread=0)
    close(unscaled.rate, FORECAST.rate)
    close(unscaled.sample(5), FORECAST.sample(5))
    close(scale_to_portfolio(FORECAST, fund, PAST, spread=math.inf).rate, 0.6 * FORECAST.rate)
    close(credibility_table(FORECAST, portfolio(0.6, 1e-6), PAST)["factor"].tolist(), 1, 1e-6)
    close(credibility_table(FORECAST, portfolio(0.6, 1e9), PAST)["factor"].tolist(), 0.6, 1e-6)


def test_each_path_keeps_a_factor_of_its_own():
    fund = portfolio(0.6, 3)
    found = credibility_table(FORECAST, fund, PAST).iloc[1]
    factors = (scale_to_portfolio(FORECAST, fund, PAST).sample(4000) / FORECAST.sample(4000))[:, 1]
    close(factors, factors[:, :1, :1])
    assert factors.std() == pytest.approx(math.sqrt(16 + found["deaths"]) / (16 + found["expected"]), rel=0.04)
    assert factors.mean() == pytest.approx(found["factor"], rel=0.01)


def test_years_after_the_jump_off_do_not_reach_the_factor():
    longer, past = portfolio(0.6, 100, last_year=2023), observed_like(FORECAST, 2010, 2023)
    deaths = longer.deaths.clone()
    deaths[..., -4:] *= 3
    with pytest.warns(MortorchWarning, match="outside the training years"):
        table = credibility_table(FORECAST, replace(longer, deaths=deaths), past)
    pd.testing.assert_frame_equal(table, credibility_table(FORECAST, portfolio(0.6, 100), PAST))


def test_a_portfolio_may_have_wider_groups_than_its_reference():
    grouped = portfolio(0.6, 100, first_year=2010).group_ages([60, 70, 80]).group_years(5)
    close(credibility_table(FORECAST, grouped, PAST)["ratio"].tolist(), 0.6)
    with pytest.warns(MortorchWarning, match="no rate for their ages"):
        table = credibility_table(FORECAST, replace(grouped, grid=replace(grouped.grid, last_age=None)), PAST)
    close(table["deaths"].tolist(), grouped.deaths[:, :2].sum((1, 2)))


@pytest.mark.parametrize(
    ("fund", "spread", "message"),
    [
        (replace(portfolio(1, 1), has_exposure=False), 0.25, "rates only"),
        (portfolio(1, 1, first_year=2021, last_year=2022), 0.25, "no deaths to compare"),
        (portfolio(0, 1), math.inf, "no deaths to compare"),
        (portfolio(1, 1).pool({"fund": ["fund_male"]}), 0.25, "one population of its sex"),
        (portfolio(1, 1), -1, "spread"),
    ],
)
def test_a_portfolio_that_cannot_be_compared_is_refused(fund, spread, message):
    with pytest.raises(MortorchError, match=message):
        scale_to_portfolio(FORECAST, fund, PAST, spread)
