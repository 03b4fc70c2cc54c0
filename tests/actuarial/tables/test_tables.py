"""Death probabilities, improvements and life expectancies by year."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import mortorch
from mortorch import actuarial
from mortorch.actuarial import LifeExpectancy, life_expectancy_table
from mortorch.errors import MortorchError
from tests.actuarial.known_forecasts import falling, observed_like
from tests.helpers import close

GROUPS = (0, 1, *range(5, 91, 5))
SHAPES = {
    "single ages": {"ages": range(91), "years": range(2020, 2130)},
    "age groups": {"ages": GROUPS, "years": range(2020, 2130)},
    "five-year periods": {"ages": range(91), "years": range(2020, 2130, 5)},
}


def row(table, **labels):
    (found,) = table.loc[(table[list(labels)] == list(labels.values())).all(axis=1)].itertuples()
    return found


def test_probabilities_and_improvements_follow_their_formulas():
    forecast = falling(ages=GROUPS, years=range(2020, 2040, 5))
    qx, improvement = (
        table(forecast).set_index(["population", "age"]) for table in (actuarial.qx_table, actuarial.improvement_table)
    )
    assert (list(qx.columns), list(improvement.columns)) == ([2020, 2025, 2030, 2035], [2025, 2030, 2035])
    before, after = forecast.rate[1, GROUPS.index(60), :2].tolist()
    close(qx.loc[("A_male", 60), 2020], 1 - math.exp(-5 * before))
    close(qx.loc[("A_male", 90), 2020], 1 - math.exp(-forecast.rate[1, -1, 0]))
    close((1 - improvement.loc[("A_male", 60), 2025]) ** 5, (1 - math.exp(-after)) / (1 - math.exp(-before)))


def test_the_generational_table_prices_an_annuity_as_the_contract_does():
    forecast = falling(ages=range(60, 91), years=range(2020, 2051))
    table = actuarial.generational_table(forecast).set_index(["population", "birth_year"]).loc["A_male"]
    assert (table.index[0], table.index[-1]) == (1960, 1930)
    assert table.loc[1955, :64].isna().all()
    by_hand = (np.cumprod(1 - table.loc[1955, 65:84].to_numpy()) / 1.02 ** np.arange(1, 21)).sum()
    close(actuarial.value(actuarial.Annuity(65, 20, 2020, 0.02), forecast)[1], by_hand)


def test_a_constant_rate_gives_the_closed_forms():
    forecast = falling(ages=range(20, 61), years=range(2020, 2023), is_open=False)
    forecast = replace(forecast, rate=torch.full_like(forecast.rate, 0.04), sampler=None)
    partial = life_expectancy_table(forecast)
    close(partial["value"].to_numpy().copy(), (1 - (0.98 / 1.02) ** 41) / 0.04)
    assert set(partial["age"]) == {20}
    assert "years lived before age 61" in partial.attrs["note"]
    assert partial["lower"].isna().all()
    whole = life_expectancy_table(replace(forecast, grid=replace(forecast.grid, last_age=None)))
    close(whole["value"].to_numpy().copy(), 25)


@pytest.mark.parametrize("shape", SHAPES)
def test_values_and_bounds_are_those_of_the_life_table(shape):
    forecast = falling(**SHAPES[shape], paths=100)
    past = observed_like(forecast, first_year=1990)
    table, joined = life_expectancy_table(forecast, past), actuarial.with_history(forecast, past)
    for kind, age, year in [("period", 0, 2045), ("period", 65, 2020), ("cohort", 0, 2030), ("cohort", 65, 2005)]:
        expected = actuarial.value_table(LifeExpectancy(age, year, kind == "cohort"), joined).iloc[1]
        found = row(table, population="A_male", kind=kind, age=age, year=year)
        assert found.source == "forecast"
        close(found.value, expected["value"])
        close([found.lower, found.upper], [expected["lower"], expected["upper"]], 1e-5)
    for kind, year in [("period", 2000), ("cohort", 1990)]:
        found = row(table, population="A_male", kind=kind, age=65, year=year)
        assert found.source == "observed"
        close(found.value, actuarial.value(LifeExpectancy(65, year, kind == "cohort"), past)[1])
    # The last cohort is the last one that the forecast sees to the open age.
    assert table.query("kind == 'cohort' and age == 65")["year"].max() == forecast.years[-1] - 25


def test_old_ages_are_closed_as_in_a_valuation_unless_they_are_to_stay():
    forecast = falling(ages=range(60, 101), years=range(2020, 2023), is_open=False)
    table = life_expectancy_table(forecast, ages=[80])
    assert "ages 80 to 95" in table.attrs["note"]
    close(table["value"][0], actuarial.value(LifeExpectancy(80), actuarial.close_old_ages(forecast))[0])
    assert "before age 101" in life_expectancy_table(forecast, close=False).attrs["note"]


def test_intervals_cover_futures_that_were_not_sampled():
    forecast = falling(ages=range(65, 91), years=range(2020, 2050), level=0.8)
    table = life_expectancy_table(forecast, paths=4000).query("population == 'A_female'")
    for kind in ("period", "cohort"):
        found = row(table, kind=kind, year=2024)
        futures = actuarial.value_paths(LifeExpectancy(65, 2024, kind == "cohort"), forecast, 4000, seed=7)[:, 0]
        # Three standard errors of the two samples together.
        assert abs(((found.lower < futures) & (futures < found.upper)).double().mean() - 0.8) < 0.027


def test_each_population_is_observed_up_to_its_own_jump_off():
    forecast = replace(falling(ages=range(65, 91), years=range(2020, 2050)), jump_off=(2019, 2022))
    past = observed_like(forecast, first_year=1990, last_year=2022, factor=2.0)
    table = life_expectancy_table(forecast, past).query("population == 'A_male'")
    assert table.query("kind == 'period' and source == 'forecast'")["year"].min() == 2023
    ended, living = (row(table, kind="cohort", year=year) for year in (1997, 2000))
    assert (ended.source, living.source) == ("observed", "forecast")
    assert living.lower < living.value < living.upper < living.value + 0.1
    assert actuarial.qx_table(forecast).query("population == 'A_male'")[2022].isna().all()


def test_years_without_a_value_are_left_out_and_counted():
    forecast = falling(ages=range(65, 91), years=range(2020, 2022))
    past = observed_like(forecast, first_year=2010)
    deaths, recorded = past.deaths.clone(), past.recorded.clone()
    deaths[0, -1, 0], recorded[1, 3, 1], deaths[1, 3, 2] = 0, False, 0
    table = life_expectancy_table(forecast, replace(past, deaths=deaths, recorded=recorded))
    assert "2 of 24 period values are left out" in table.attrs["note"]
    assert np.isfinite(table["value"]).all()


@pytest.mark.parametrize("ages", [[62], [200], [], 65, [65.5]])
def test_an_age_without_a_life_expectancy_is_refused(ages):
    with pytest.raises(MortorchError, match="age"):
        life_expectancy_table(falling(ages=GROUPS, years=range(2020, 2022)), ages=ages)


def test_swedish_life_expectancies_agree_with_plain_life_tables(real_data):
    data = mortorch.read(real_data / "hmd_2025", ["SWE"], years=(1990, 2023))
    thin_ages_joined = data.group_ages(range(101))
    table = life_expectancy_table(mortorch.fit("lc", thin_ages_joined).forecast(1), thin_ages_joined)
    found = table.query("kind == 'period' and age == 0 and year == 2023")["value"]
    assert np.abs(found.to_numpy() - actuarial.value(LifeExpectancy(0, 2023), thin_ages_joined).numpy()).max() < 0.03
