"""The naive, trend and boosted baselines."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy.optimize import minimize
from sklearn.ensemble import HistGradientBoostingRegressor

import mortorch
from mortorch import MortorchError, MortorchWarning
from mortorch.data.history import History
from mortorch.procedures.baselines import Boosted, Naive, Trend
from mortorch.procedures.baselines.boosted.features import features_of
from mortorch.procedures.baselines.boosted.trees import Trees
from mortorch.procedures.baselines.levels_and_slopes import population_slopes, whittaker
from mortorch.procedures.baselines.trend import TrendLines
from tests.helpers import EVALUATION, close, from_log_rates, randn


def lines(populations=2, ages=12, years=40, slope=-0.02):
    return (-5 + 0.09 * torch.arange(ages)[:, None] + slope * torch.arange(years)).double().repeat(populations, 1, 1)


def test_an_exact_trend_is_continued_and_infants_stay_apart():
    log_rates = lines()
    log_rates[:, 0] += 3 - 0.02 * torch.arange(40)
    whole = from_log_rates(log_rates, exposure=1e12, first_age=0)
    close(mortorch.fit("trend", whole.select(years=(1980, 2009))).forecast(10).rate.log(), log_rates[..., 30:], 1e-6)


def test_the_slope_is_half_its_own_and_half_the_median_of_its_sex():
    data = from_log_rates(torch.cat([lines(1, slope=slope) for slope in (-0.04, -0.02, 0.0, 0.02)]), exposure=1e12)
    data = replace(data, grid=replace(data.grid, populations=("A_male", "B_male", "C_male", "A_female")))
    close(mortorch.fit("trend", data).forecast(2).rate.log().diff()[:, 0, 0], [-0.03, -0.02, -0.01, 0.02], 1e-6)


def test_the_slope_is_that_of_a_poisson_regression():
    data = from_log_rates(lines(1, 1) + 0.1 * randn(1, 1, 40), exposure=1e9)
    deaths, design = data.deaths[0, 0, -15:].numpy(), sm.add_constant(np.arange(15.0))
    expected = sm.GLM(deaths, design, sm.families.Poisson()).fit().params[1]
    close(population_slopes(History.of(data), torch.tensor([39])).slope, expected, 1e-6)


def test_the_level_maximises_the_penalised_likelihood():
    deaths, exposure = np.array([3.0, 0, 9, 4, 20, 11, 30]), np.full(7, 500.0)

    def loss(level):
        return (exposure * np.exp(level) - deaths * level).sum() + (np.diff(level, 2) ** 2).sum() / 0.01**2 / 2

    expected = minimize(loss, np.full(7, -4.0), jac="3-point", tol=1e-10).x
    close(whittaker(torch.tensor(deaths), torch.tensor(exposure), torch.arange(60.0, 67).double()), expected, 1e-5)


def test_an_origin_reads_no_later_year(small):
    def features(data, origins):
        history, origins = History.of(data), torch.tensor(origins)
        return torch.stack(list(features_of(history, origins, TrendLines.of(history, origins), True).values()))

    close(features(small, [12, 19, 25])[..., 1], features(small.select(years=(1980, 1999)), [19])[..., 0])


def test_naive_keeps_the_last_rates_and_smooths_an_empty_cell():
    data = from_log_rates(lines(), exposure=1e5, seed=0)
    deaths = data.deaths.clone()
    deaths[0, 5, -1] = 0
    rate = mortorch.fit("naive", replace(data, deaths=deaths)).forecast(3).rate
    close(rate[1], data.rates[1, :, -1:])
    assert data.rates[0, 1, -1] < rate[0, 5, 0] < data.rates[0, 7, -1]


@pytest.mark.parametrize("exposure", [3e3, 1e6])
@pytest.mark.parametrize("model", [Naive(), Trend()])
def test_intervals_cover_a_random_walk(model, exposure):
    log_rates = lines(150, 8, 50, slope=0) + 0.02 * randn(150, 1, 50).cumsum(-1)
    whole = from_log_rates(log_rates, exposure, seed=1)
    forecast = mortorch.fit(model, whole.select(years=(1980, 2019)), intervals={"level": 0.8}).forecast(10)
    assert forecast.observed
    for bounded, truth in (
        (forecast, whole.rates[..., 40:]),
        (forecast.for_underlying(), log_rates[..., 40:].exp()),
    ):
        assert 0.74 < ((bounded.lower <= truth) & (truth <= bounded.upper)).double().mean() < 0.87


def test_naive_recovers_the_variance_and_correlations_of_a_random_walk():
    data = from_log_rates(lines(100, 8, slope=0) + 0.03 * randn(100, 1, 40).cumsum(-1), 1e7, seed=0)
    forecast = mortorch.fit("naive", data).forecast(30)
    close(forecast.log_std[..., :10] / (0.03 * torch.arange(1, 11).sqrt()), 1, 0.05)
    assert (forecast.log_std.diff() > 0).all()
    paths = forecast.select(["P0", "P1"], years=(2020, 2025)).sample(500).log()
    close(paths[:, 0, 0, 5].std() / forecast.log_std[0, 0, 5], 1, 0.05)
    series = torch.stack([paths[:, 0, 0, 5], paths[:, 0, 7, 5], paths[:, 0, 0, 4], paths[:, 1, 0, 5]])
    _, ages, years, populations = series.corrcoef()[0]
    assert min(ages, years) > 0.75
    assert abs(populations) < 0.15


@pytest.mark.parametrize("years", [1, 6])
@pytest.mark.parametrize("name", ["naive", "trend", "boosted"])
def test_a_short_history_gets_the_stated_variance(name, years):
    with pytest.warns(MortorchWarning, match="assumed variance"):
        fitted = mortorch.fit(name, from_log_rates(lines(years=years), exposure=1e12))
    lead = torch.arange(1, 6).double()
    close(fitted.forecast(5).log_std ** 2, 0.02**2 * (1 + lead) + (0.01 * lead) ** 2, 1e-8)


def test_stored_trees_predict_as_scikit_learn():
    rows, fresh = randn(1500, 4).round(decimals=1), randn(700, 4, seed=1).round(decimals=2)
    regressor = HistGradientBoostingRegressor(loss="absolute_error", max_iter=15)
    regressor.fit(rows.numpy(), (rows[:, 0] * rows[:, 1] + rows[:, 2].sin()).numpy())
    close(Trees.of(regressor).predict(fresh), regressor.predict(fresh.numpy()), 1e-12)


def test_trees_learn_a_trend_and_follow_it_beyond_their_longest_lead():
    whole = from_log_rates(lines(years=50), exposure=1e10, seed=0)
    forecast = mortorch.fit(Boosted(horizon=4, learning_rate=0.3), whole.select(years=(1980, 2009))).forecast(20)
    assert (forecast.rate.log() - whole.log_rates[..., 30:]).abs().max() < 0.003


def test_the_errors_of_the_trees_are_out_of_sample(small):
    later = replace(small, deaths=small.deaths * torch.where(torch.arange(30) >= 20, 1.5, 1))
    first, second = (Boosted(trees=5).rule_and_hindcast(data, 0)[1] for data in (small, later))
    assert first.origins[0] == 19
    close(first.log_rate[:, :, 0], second.log_rate[:, :, 0])


def test_settings_take_effect_or_say_that_they_do_not(small):
    assert not mortorch.fit("trend", small, intervals={"noise": False}).forecast(1).observed
    assert not torch.equal(*(mortorch.fit(Trend(years), small).forecast(1).rate for years in (5, 15)))
    with pytest.warns(MortorchWarning, match="dynamics has no effect on Trend"):
        mortorch.fit("trend", small, dynamics="arima")
    with pytest.warns(MortorchWarning, match="intervals.bootstrap.* no effect on Naive"):
        mortorch.fit("naive", small, intervals="bootstrap")
    with pytest.raises(MortorchError, match=r"model\.years"):
        Trend(1)


@pytest.mark.parametrize(("origin", "horizon", "reference"), [(1999, 17, 7.46), (2006, 10, 4.40), (2009, 10, 4.58)])
def test_the_trend_reaches_its_reference_error(hmd, origin, horizon, reference):
    data = hmd.select(countries=EVALUATION, sexes=["female", "male"], ages=(60, 89))
    forecast = mortorch.fit("trend", data.select(years=(1950, origin))).forecast(horizon)
    seen = data.select(years=(origin + 1, origin + horizon))
    error = (forecast.select(years=(origin + 1, origin + horizon)).rate / seen.rates - 1).abs()[seen.mask]
    assert 100 * float(error.median()) == pytest.approx(reference, abs=0.2)
    covered = (forecast.lower <= seen.rates) & (seen.rates <= forecast.upper)
    assert covered[seen.mask].double().mean() > 0.85
