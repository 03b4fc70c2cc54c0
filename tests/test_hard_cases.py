"""Data on which other packages fail, for every model that each case applies to."""

import warnings
from contextlib import nullcontext
from dataclasses import replace

import pytest
import torch

import mortorch
from mortorch import MortorchError, MortorchWarning
from mortorch.forecast.checks import unchecked
from tests.helpers import MODELS, close, fit_named, from_log_rates

NETWORKS = {
    "anchored",
    "cnn",
    "custom",
    "deep",
    "ffnn",
    "lcconv",
    "localglmnet",
    "lstm",
    "neural",
    "panel",
    "transformer",
}
COHORT = {"apc", "apci", "average", "m6", "m7", "plat", "rh"}
CMT = {"cmt_acf", "cmt_cbd"}
RULES = {"auto", "boosted", "chronos", "flow", "naive", "relative", "trend"}
NO_TREND = {"naive"}
LEARNED = NETWORKS | {"auto", "relative"}  # they need not continue a made-up line exactly
FACTOR = [name for name in MODELS if name not in NETWORKS | CMT | RULES]
LEAST_SQUARES = {"acf", "cae_cpca", "cae_svd", "cmt_acf", "lc_svd", "li_lee", "locally_coherent", "two_tier_acf"}
LEAST_SQUARES |= {"hu", "lee_miller", "product_ratio"}


def sound(forecast, highest=5):
    table = forecast.to_frame()
    assert table.rate.between(1e-12, highest).all()
    assert ((table.lower >= 0) & (table.lower <= table.upper) & (table.upper < float("inf"))).all()
    return table


def trending(years=30):
    """Log rates that fall by 0.02 a year, with a little noise. Every model can follow them."""
    log_rates = (
        torch.tensor([-5, -4.8, -4.6])[:, None, None] + 0.09 * torch.arange(15)[:, None] - 0.02 * torch.arange(years)
    ).double()
    return from_log_rates(log_rates, exposure=1e9, seed=0)


def fit_trend(name, data):
    if name != "rh":
        return fit_named(name, data)
    # A straight line does not identify Renshaw-Haberman. One bad year does, and leaves the drift as it is.
    deaths = data.deaths * torch.where(torch.arange(len(data.years)) == 8, 1.3, 1)
    return fit_named(name, replace(data, deaths=deaths), "model.hunt_villegas=true")


@pytest.fixture(scope="module")
def town(example):
    """50,000 people; nobody ever dies at age 10."""
    data = example.select(countries=["simulated_A"], ages=(0, 90), years=(1995, 2019))
    exposure = data.exposure / data.exposure.sum((0, 1)) * 50_000
    deaths = torch.poisson(data.rates * exposure, torch.Generator().manual_seed(0))
    deaths[:, 10] = 0
    assert (deaths[:, 1:30] == 0).double().mean() > 0.8
    return replace(data, deaths=deaths, exposure=exposure)


@pytest.mark.parametrize("name", MODELS)
def test_a_small_town(name, town):
    # CBD has no parameter for a single age, and auto takes no log of a count, so they need no substitute.
    with nullcontext() if name in ("auto", "cbd") else pytest.warns(MortorchWarning, match="half a death"):
        fitted = fit_named(name, town)
    table = sound(fitted.forecast(5))
    if name in ("lc", "cae", "fuzzy_cae", "joint_kappa"):
        assert (fitted.summary["converged"], fitted.summary["shrunk"]) == (True, list(town.populations))
        assert table.query("age < 40").upper.max() < 0.05


@pytest.mark.parametrize("name", FACTOR)
def test_no_deaths_in_the_jump_off_year(name, small):
    deaths = small.deaths.clone()
    deaths[2, 0, -1] = 0
    with pytest.warns(MortorchWarning, match="1 jump-off cell .* starts from the fitted rate: simulated_B_female$"):
        forecast = fit_named(name, replace(small, deaths=deaths), "jump_off=observed").forecast(2)
    sound(forecast)
    close(forecast.rate[0, 5:, 0] / small.rates[0, 5:, -1], 1, 0.06)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("grouping", ["ages", "years"])
def test_groups_of_ages_or_years(name, grouping):
    whole = trending(50)
    whole = whole.group_ages([60, 61, 65, 67, 70]) if grouping == "ages" else whole.group_years(5)
    train = whole.select(years=(1980, 2019))
    if name in ("lcconv", "localglmnet", "neural", "panel", "transformer"):
        future = whole.select(years=(2020, 2029))
        forecast = fit_named(name, train, "model.window=3").forecast(len(future.years))
        assert forecast.grid == future.grid
        sound(forecast)
    elif name in NETWORKS | COHORT:
        with pytest.raises(MortorchError, match="needs single"):
            fit_named(name, train)
    else:
        future = whole.select(years=(2020, 2029))
        forecast = fit_named(name, train).forecast(len(future.years))
        assert forecast.grid == future.grid
        close(forecast.rate / (train.rates[..., -1:] if name in NO_TREND else future.rates), 1, 0.02)


@pytest.mark.parametrize("name", MODELS)
def test_missing_years(name):
    whole = trending(35)
    train = whole.select(years=(1980, 2009)).masked((torch.arange(30) >= 12) & (torch.arange(30) < 17))
    forecast = fit_trend(name, train).forecast(5)
    sound(forecast)
    if name not in LEARNED | NO_TREND:
        close(forecast.rate / whole.rates[..., 30:], 1, 0.005)


@pytest.mark.parametrize("name", MODELS)
def test_populations_that_end_in_different_years(name):
    whole = trending(33)
    train = whole.select(years=(1980, 2009)).masked((torch.arange(3) == 1)[:, None, None] & (torch.arange(30) >= 26))
    with pytest.warns(MortorchWarning, match=r"their own last year.*P1 \(2005\)"):
        forecast = fit_trend(name, train).forecast(3)
    assert forecast.jump_off == (2009, 2005, 2009)
    assert sound(forecast).groupby("population").year.min().tolist() == [2010, 2006, 2010]
    if name not in LEARNED | NO_TREND:
        close((forecast.rate / whole.rates[..., 26:])[forecast.projected], 1, 0.02)


@pytest.mark.parametrize("name", MODELS)
def test_one_population_one_age_three_years(name):
    whole = trending(4).select(["P0"], ages=(60, 60))
    train = whole.select(years=(1980, 1982))
    if name in NETWORKS - {"deep", "ffnn"} | CMT | {"fuzzy_cae"}:
        with pytest.raises(MortorchError, match=r"years in a row|at least two populations|at least 2 populations"):
            fit_named(name, train)
    elif name == "deep":  # two steps leave its five layers untrained
        sound(fit_named(name, train).forecast(1))
    else:
        close(sound(fit_named(name, train).forecast(1)).rate[0] / whole.rates[0, 0, 3], 1, 0.03)


@pytest.mark.parametrize("name", MODELS)
def test_an_age_effect_that_sums_to_zero(name):
    log_rates = (-4 + 0.01 * torch.linspace(-1, 1, 15)[:, None] * torch.arange(33)).double().expand(3, -1, -1)
    whole = from_log_rates(log_rates, exposure=1e9, seed=0)
    fitted = fit_named(name, whole.select(years=(1980, 2009)))
    sound(fitted.forecast(3))
    if name not in LEARNED | NO_TREND | {"apc", "average"}:  # APC, a part of the average, has a single trend
        close(fitted.forecast(3).rate / whole.rates[..., 30:], 1, 0.01)
    if name == "lc":
        close(fitted.values["age_effect"].norm(dim=1), 1)


@pytest.mark.parametrize("name", MODELS)
def test_rates_above_one(name):
    whole = from_log_rates(trending(31).log_rates + 4.9, exposure=1e6, first_age=96, seed=0)
    assert whole.rates[..., -1].max() > 2
    forecast = fit_trend(name, whole.select(years=(1980, 2009))).forecast(1)
    sound(forecast, highest=10)
    if name not in LEARNED | NO_TREND | {"cmt_cbd"}:  # networks train too briefly here; CBD models probabilities
        close(forecast.rate / whole.rates[..., 30:], 1, 0.01)


@pytest.mark.parametrize("name", MODELS)
def test_rates_without_exposures(name, small):
    rates = replace(small, deaths=small.rates, exposure=small.mask.double(), has_exposure=False)
    if name in (NETWORKS | RULES | LEAST_SQUARES) - {"li_lee", "locally_coherent", "relative"}:
        sound(fit_named(name, rates).forecast(2))
    else:
        with pytest.raises(MortorchError, match="rates only; model=lc_svd"):
            fit_named(name, rates)


def test_an_absurd_forecast_says_so():
    # The rate is 1 in 1989 and doubles each year, so it passes 10 in 1993.
    data = from_log_rates(torch.log(2.0 ** torch.arange(-9, 1, dtype=torch.float64)).expand(1, 3, 10))
    fitted = mortorch.fit(mortorch.models.LeeCarter(), data)
    with warnings.catch_warnings(action="error"), unchecked():  # the plausibility checks object to any doubling
        fitted.forecast(3).to_frame()
    place = r"exceeds a death rate of 10 in 6 cells \(first: P0, age 60, year 1993\)"
    with pytest.warns(mortorch.MortorchWarning, match=f"the forecast {place}"):
        forecast = fitted.forecast(5)
    with pytest.warns(mortorch.MortorchWarning, match=f"the upper bound {place}"):
        forecast.to_frame()
