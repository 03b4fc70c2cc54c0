from dataclasses import replace
from math import exp

import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mortorch
from mortorch import MortorchError, actuarial, models
from mortorch.actuarial import Annuity, Assurance, Holding, LifeExpectancy, Portfolio, value
from tests.helpers import close, from_log_rates, randn


def opened(data):
    return replace(data, grid=replace(data.grid, last_age=None))


def constant(rate, ages=40):
    return opened(from_log_rates(torch.full((1, ages, 60), rate, dtype=torch.float64).log()))


@pytest.fixture(scope="module")
def forecast(example):
    return mortorch.fit(models.LeeCarter(), example.select(ages=(50, 100))).forecast(50)


def test_closed_forms_at_a_constant_rate():
    data, ratio = constant(0.05), exp(-0.05) / 1.02
    annuity = ratio * (1 - ratio**20) / (1 - ratio)
    close(value(Annuity(60, 20, 1990, 0.02), data), annuity)
    close(value(Assurance(60, 20, 1990, 0.02), data), (exp(0.05) - 1) * annuity)
    close(value(Annuity(60, 2, 1990, [0.01, 0.03, 0.5]), data), exp(-0.05) / 1.01 + exp(-0.1) / 1.03**2)
    close(value(LifeExpectancy(60), data), 20)


def test_a_cohort_follows_the_diagonal():
    data = from_log_rates(randn(1, 5, 6) / 3 - 3)
    close(value(Annuity(61, 3, 1982), data), (-data.rates[0, 1:4, 2:5].diag().cumsum(0)).exp().sum())
    close(value(Annuity(61, 3, 1982, cohort=False), data), (-data.rates[0, 1:4, 2].cumsum(0)).exp().sum())
    period = opened(from_log_rates(data.log_rates[0, :, 1:].diag()[None, :, None]))
    close(value(LifeExpectancy(60, 1981, cohort=True), opened(data)), value(LifeExpectancy(60), period))


@given(st.integers(0, 1000), st.floats(-0.01, 0.1))
def test_whole_life_assurance_is_1_without_interest_and_mirrors_the_annuity(seed, interest):
    data = opened(from_log_rates(randn(2, 20, 30, seed=seed) - 3))
    close(value(Assurance(62, year=1980), data), 1)
    due = 1 + value(Annuity(62, None, 1980, interest), data)
    close(value(Assurance(62, None, 1980, interest), data), 1 - interest / (1 + interest) * due)


def test_life_expectancy_of_the_hmd(real_data):
    file = real_data / "layouts/hmd_other/USA.mltper_1x1.txt"
    data, theirs = mortorch.read(file), pd.read_csv(file, sep=r"\s+", skiprows=2)
    for year, table in theirs.groupby("Year"):
        ours = actuarial.life_table(data, year)
        assert ours.ex.to_numpy() == pytest.approx(table.ex.to_numpy(), abs=0.02)
        assert value(LifeExpectancy(65, year), data).item() == pytest.approx(ours.ex[65])


@pytest.mark.parametrize("year", [1900, 2015])
def test_age_groups_give_nearly_the_life_expectancy_of_single_ages(hmd, year):
    data = hmd.select(countries=["SWE", "FRATNP"], years=(year, year))
    single, grouped = (data.group_ages(ages) for ages in (range(96), [0, 1, *range(5, 100, 5)]))
    assert (value(LifeExpectancy(), single) - value(LifeExpectancy(), grouped)).abs().max() < 0.1


def test_rates_above_two_leave_no_negative_survivors():
    table = actuarial.life_table(constant(3.0, 5))
    assert table.lx.tolist() == pytest.approx([1, 0, 0, 0, 0], abs=1e-12)
    assert table.ex.tolist() == pytest.approx([1 / 3] * 5)


def test_closing_recovers_kannistos_law():
    law = torch.sigmoid(-2.5 + 0.12 * (torch.arange(60, 111) - 80.0).double())[None, :, None] * torch.ones(4)
    data = from_log_rates(law[:, :36].log())
    close(actuarial.close_old_ages(data).rates, law)
    noisy = actuarial.close_old_ages(from_log_rates(law[:, :36].log(), seed=0))
    close(noisy.rates, law, 0.005)
    assert noisy.grid.age_labels[-1] == "110+"
    closed = actuarial.close_old_ages(mortorch.Forecast(data.grid, data.rates, (1979,)))
    close(closed.rate, law)


@pytest.mark.parametrize(
    ("quantity", "remedy"),
    [
        (Annuity(50, 51), "extend the horizon by 1"),
        (Annuity(80, 30), "age 109 is needed.*close the old"),
        (Annuity(30, 5), "extend data.ages"),
        (Annuity(65, 5, 2019), "begin in 2020"),
        (LifeExpectancy(65), "open age"),
        (Annuity(65, 5, interest=[0.01]), "yield curve has 1 year,"),
    ],
)
def test_asking_for_too_much_says_what_to_extend(forecast, quantity, remedy):
    with pytest.raises(MortorchError, match=remedy):
        value(quantity, forecast)


def test_interest_in_per_cent_is_refused(forecast):
    with pytest.raises(MortorchError, match=r"0\.01 is 1%"):
        Annuity(65, 5, interest=2)
    with pytest.raises(MortorchError, match=r"0\.01 is 1%"):
        value(Annuity(65, 5, interest=torch.tensor(2.0)), forecast)


def test_intervals_from_paths_and_from_bounds(forecast):
    one_year = [actuarial.value_table(Annuity(70, 1, 2030), forecast, method, 20_000) for method in ("paths", "bounds")]
    widths = [table.upper - table.lower for table in one_year]
    close((widths[0] / widths[1]).to_numpy(), 1, 0.02)
    paths, bounds = (actuarial.value_table(Annuity(65, 30), forecast, method, 2000) for method in ("paths", "bounds"))
    assert ((bounds.lower < paths.lower) & (paths.lower < paths.value) & (paths.upper < bounds.upper)).all()
    whole_life = actuarial.value_paths(Assurance(65), actuarial.close_old_ages(forecast), 50)
    close(whole_life, 1)


def test_a_portfolio_sums_its_holdings_and_diversifies(forecast):
    annuity, name = Annuity(65, 30, interest=0.01), forecast.populations[3]
    mixed = Portfolio([Holding(annuity, 2), Holding(Assurance(55, 10), 7, name)])
    close(value(mixed, forecast), 2 * value(annuity, forecast).sum() + 7 * value(Assurance(55, 10), forecast)[3])
    spread = actuarial.value_paths(annuity, forecast, 10_000).std(0)
    capital = actuarial.capital(annuity, forecast, 10_000)
    assert capital.scr == pytest.approx(2.576 * spread.norm().item(), rel=0.06)


def test_divergence_index_and_dispersion():
    trend = (
        torch.tensor([0.97, 0.99], dtype=torch.float64).log()[:, None, None] * torch.arange(10)
        - torch.ones(1, 6, 1) * 3
    )
    data = from_log_rates(trend)
    close(value(actuarial.DivergenceIndex("P0", "P1", (63, 65), (60, 61), 1989), data), 0.02)
    close(actuarial.dispersion(data, 62).dispersion.to_numpy(), (trend[1, 0] - trend[0, 0]) / 2**0.5)
