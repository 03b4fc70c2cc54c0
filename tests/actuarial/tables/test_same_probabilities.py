"""Death probabilities that were read come back from every table, and observed rates keep the HMD's life table."""

import numpy as np
import pandas as pd
import pytest

import mortorch
from mortorch import actuarial
from mortorch.data import Grid
from tests.helpers import close

pytestmark = pytest.mark.filterwarnings("ignore:the rates end at age")


def table_of_q(ages, years=(2019,)):
    widths = np.diff(ages, append=2 * ages[-1] - ages[-2])
    q = 1 - np.exp(-widths * (0.004 * (np.array(ages) == 0) + 2e-4 + 3e-5 * np.exp(0.094 * np.array(ages))))
    return pd.concat(pd.DataFrame({"year": year, "age": ages, "qx": q}) for year in years)


@pytest.mark.parametrize("ages", [list(range(106)), [0, 1, *range(5, 101, 5)]], ids=["single", "groups"])
@pytest.mark.parametrize("more", [{}, {"exposure": 5000.0}])
def test_the_life_table_and_the_table_of_q_give_the_probabilities_back(ages, more):
    given = table_of_q(ages)
    data = mortorch.read(given.assign(**more))
    table = actuarial.life_table(data)
    close(table["qx"].tolist(), given["qx"].tolist())
    close(actuarial.qx_table(data)[2019].tolist(), given["qx"].tolist())
    close(table["mx"].tolist(), (table["dx"] / table["Lx"]).tolist())


def test_life_expectancy_is_that_of_the_given_probabilities():
    given = table_of_q(list(range(60, 101)))
    data = mortorch.read(given)
    by_hand = (np.cumprod(1 - given["qx"]) + given["qx"] * np.cumprod(1 - given["qx"]).shift(fill_value=1) / 2).sum()
    close(actuarial.life_expectancy_table(data, ages=[60], close=False)["value"][0], by_hand)


def test_a_stored_fit_and_its_forecast_keep_the_probabilities(tmp_path):
    given = table_of_q(list(range(80, 101)), range(2010, 2020))
    given["qx"] *= 0.99 ** (given["year"] - 2010)
    mortorch.fit("lc_svd", mortorch.read(given)).save(tmp_path / "fit.pt")
    forecast = mortorch.load(tmp_path / "fit.pt").forecast(1)
    close(actuarial.life_table(forecast)["qx"].tolist(), actuarial.qx_table(forecast)[2020].tolist())


def test_a_base_table_comes_back_in_its_own_year():
    base = table_of_q(list(range(60, 101))).drop(columns="year")
    forecast = mortorch.fit("lc_svd", mortorch.simulate().select(["simulated_A_male"], ages=(60, 100))).forecast(2)
    rebased = actuarial.apply_improvements(forecast, base, forecast.years[0], measure_from="year")
    close(actuarial.life_table(rebased)["qx"].tolist(), base["qx"].tolist())


def test_observed_rates_keep_deaths_in_the_middle_of_the_year():
    counts = pd.DataFrame({"year": 2019, "age": ["99", "100+"], "deaths": [40, 90], "exposure": [100, 180], "qx": 0.33})
    close(actuarial.life_table(mortorch.read(counts))["qx"][0], 0.4 / 1.2)
    assert "from_probabilities" not in Grid(("A",), (0,), (2019,), None).arguments()


def test_wider_groups_have_central_rates():
    data = mortorch.read(table_of_q(list(range(60, 90))).assign(exposure=100.0))
    assert data.group_ages(range(60, 86)).grid.from_probabilities
    assert not data.group_ages(range(60, 86, 5)).grid.from_probabilities
