"""The published figures of Booth et al. (2006), Park (2026) and R's demography, on real data."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline

import mortorch
from mortorch.actuarial import life_table
from mortorch.models import BMS, HyndmanUllah, LeeCarter, LeeMiller, ProductRatio
from tests.helpers import from_log_rates

BOOTH = "AUS CAN CHE DNK FIN FRATNP GBRTENW ITA NOR SWE".split()
NOT_IN_PARK = "CHL DEUTNP FRACNP GBRCENW GBR_NP HKG HRV KOR NZL_MA NZL_NM".split()
BOOTHS_BMS = BMS(min_years=10, first_year=1950)


@pytest.fixture(scope="module")
def booth(hmd):
    return hmd.select(countries=BOOTH, years=(1900, 2000)).group_ages(range(96))


def life_expectancies(source):
    return np.array([life_table(source, year).query("age == 0").ex for year in source.years])


@pytest.mark.parametrize(
    ("model", "of_log_rates", "of_life_expectancy"),
    [
        (LeeCarter(method="svd", match_deaths=True), (0.31, 0.45), (0.89, 0.66)),
        (LeeMiller(), (0.17, 0.17), (1.05, 0.43)),
        (BOOTHS_BMS, (0.15, 0.16), None),
        (HyndmanUllah(first_year=1950), (0.15, 0.15), None),
    ],
)
def test_booths_errors(model, of_log_rates, of_life_expectancy, booth):
    forecast = mortorch.fit(model, booth.select(years=(1900, 1985))).forecast(15)
    for column, sex in enumerate(("male", "female")):
        of_sex, test = forecast.select(sexes=[sex]), booth.select(sexes=[sex], years=(1986, 2000))
        assert float((of_sex.rate.log() - test.log_rates).abs().mean()) == pytest.approx(of_log_rates[column], abs=0.02)
        if of_life_expectancy:  # the other two leave choices to the analyst, to which this error is sensitive
            error = np.abs(life_expectancies(of_sex) - life_expectancies(test)).mean()
            assert error == pytest.approx(of_life_expectancy[column], abs=0.05)


@pytest.mark.parametrize(("population", "published"), [("SWE_male", 1976), ("SWE_female", 1969)])
def test_the_published_swedish_start_years_are_local_minima_of_the_deviance_ratio(population, published, booth):
    table = mortorch.fit(BOOTHS_BMS, booth.select([population], years=(1900, 1985))).tables()["deviance_ratios"]
    assert table.set_index("first_year").deviance_ratio.loc[published - 5 : published + 5].idxmin() == published


def test_the_variation_that_fdm_explains_in_france(real_data):
    """The manual's example has both sexes together, ages 0-110 and no smoothing.

    These figures follow only if each year's positive rates, which end at different ages, are spread over one grid.
    """
    france = mortorch.read(real_data / "layouts/r_objects/france.rda", sexes=["total"])
    curves = []
    for rates in france.rates[0].T.numpy():
        ages = rates.nonzero()[0]
        curves.append(CubicSpline(ages, np.log(rates[ages]))(np.linspace(0, ages[-1], 500)))
    data = from_log_rates(torch.tensor(np.array(curves)).T[None], first_age=0)
    shares = mortorch.fit(HyndmanUllah(smooth=False), data).tables()["explained_variation"].share
    assert (100 * shares).tolist() == pytest.approx([93.8, 2.3, 1.6, 0.6, 0.4, 0.3], abs=0.15)


@pytest.mark.parametrize(
    ("model", "published"),
    [(LeeCarter(method="svd"), 0.231), (HyndmanUllah(), 0.208), (ProductRatio(smooth=False, groups="all"), 0.181)],
)
def test_parks_errors(model, published, hmd):
    countries = sorted(set(hmd.grid.countries) - set(NOT_IN_PARK))
    data = hmd.select(countries=countries, ages=(0, 99), years=(1959, 2015))
    data = replace(data, deaths=torch.where(data.rates > 0, data.rates.clamp(max=1), 9e-6) * data.exposure)
    forecast, test = mortorch.fit(model, data.select(years=(1959, 2005))).forecast(10), data.select(years=(2006, 2015))
    squares = (forecast.rate.log() - test.log_rates).square() * test.mask
    assert float((squares.sum((1, 2)) / test.mask.sum((1, 2))).mean()) == pytest.approx(published, rel=0.05)
