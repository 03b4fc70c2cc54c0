"""After any chain of transforms, centre, quantiles and paths agree, and the tables follow."""

import warnings
from functools import reduce

import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mortorch
from mortorch import actuarial
from mortorch.forecast import sample_quantiles

AGES = (80, 96)
rates = st.floats(-0.01, 0.04)
STEERING = st.one_of(
    st.floats(0.5, 1.5).map(lambda factor: lambda forecast: forecast.scaled(factor)),
    st.floats(0.6, 1.2).map(lambda old: lambda forecast: forecast.scaled(pd.Series({85: 0.9, 90: old}))),
    st.tuples(rates, st.integers(0, 30), st.sampled_from([None, (85, 95)])).map(
        lambda arguments: lambda forecast: forecast.with_long_term_rate(*arguments)
    ),
    rates.map(lambda improvement: lambda forecast: forecast.with_improvements(improvement)),
)


def pooled(forecast):
    return forecast.pool({"all": forecast.populations})


def reconciled(forecast):
    return forecast.reconciled(pooled(forecast).scaled(0.9), {"all": forecast.populations})


CHAINS = st.tuples(
    st.lists(STEERING | st.sampled_from([pooled, reconciled]), max_size=3),
    st.sampled_from([[], [actuarial.close_old_ages]]),
    st.lists(STEERING, min_size=1, max_size=2),
).map(lambda parts: [step for part in parts for step in part])


@pytest.fixture(scope="module")
def past():
    data = mortorch.simulate()
    return data.select(countries=data.grid.countries[0], ages=AGES)


@pytest.fixture(scope="module", params=["lc", "auto"])
def forecast(request, past):
    fitted = mortorch.fit(request.param, past, intervals=mortorch.Intervals(paths=1000))
    return fitted.forecast(8).for_underlying()


@settings(max_examples=12, deadline=None, derandomize=True)
@given(chain=CHAINS)
def test_centre_quantiles_and_paths_agree(forecast, chain):
    result = reduce(lambda earlier, step: step(earlier), chain, forecast)
    with warnings.catch_warnings(action="error"):
        paths = result.sample(1000, seed=5)
    # The share of paths below a quantile has a standard error of at most 0.023, with both from 1000 paths.
    for bound, share in ((result.lower, 0.025), (result.rate, 0.5), (result.upper, 0.975)):
        assert (paths < bound).double().mean().item() == pytest.approx(share, abs=0.07 if share == 0.5 else 0.02)
    lower, upper = sample_quantiles(paths, [0.3, 0.7])
    assert ((lower <= result.rate) & (result.rate <= upper)).all()
    values = actuarial.value_table(actuarial.Annuity(age=85, term=8), result, paths=200)
    assert values["value"].between(values["lower"], values["upper"]).all()
    assert len(result.transforms) == len(chain)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(chain=st.lists(STEERING, min_size=1, max_size=3))
def test_the_workbook_follows_a_closed_and_steered_forecast_to_the_last_age(forecast, past, tmp_path_factory, chain):
    result = reduce(lambda earlier, step: step(earlier), chain, actuarial.close_old_ages(forecast, (80, 90)))
    file = tmp_path_factory.mktemp("chain") / "tables.xlsx"
    actuarial.write_workbook(file, result, past, paths=120)
    sheets = pd.read_excel(file, None)
    shown = torch.tensor(sheets["Period qx"].iloc[:, 2:].to_numpy())
    torch.testing.assert_close(shown, 1 - (-result.rate).exp().flatten(0, 1), rtol=1e-6, atol=0)
    table, year = sheets["Life expectancy"].rename(columns=str.lower), result.years[-1]
    expectancy = actuarial.value(actuarial.LifeExpectancy(age=80, year=year, cohort=False), result)
    rows = table[(table["kind"] == "period") & (table["year"] == year)]
    assert rows["value"].tolist() == pytest.approx(expectancy.tolist())
    assert rows["value"].between(rows["lower"], rows["upper"]).all()
    about = sheets["About"].set_index("Topic")["Explanation"]
    assert all(step.description in about["Basis"] for step in result.transforms[1:])
