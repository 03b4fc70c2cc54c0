from itertools import product

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import mortorch
from mortorch import MortorchError, MortorchWarning, dynamics, models, procedures
from mortorch._utils.randomness import stream
from mortorch.dynamics import Series
from mortorch.dynamics.shocks.filters import jump_filter, regime_filter
from mortorch.dynamics.shocks.heavy_tails import body_likelihood, tail_likelihood
from tests.helpers import close, randn

KINDS = [dynamics.Lognormal(), dynamics.PeaksOverThreshold(), dynamics.TransitoryJumps(), dynamics.RegimeSwitching()]


def walk(increments):
    return Series.of(torch.tensor(np.r_[0, increments]).cumsum(0), 1900)


def estimates(kind, increments):
    return {name: value.item() for name, value in kind.fit(walk(increments)).estimates().items()}


def test_the_jump_likelihood_is_the_sum_over_all_histories():
    change, gaps = np.array([-0.3, 2.5, -2.9, 0.2, 1.7, 0.4]), np.array([1.0, 1, 2, 1, 1, 1])
    difference, total, with_last = np.diff(np.eye(7), axis=0), 0, 0
    for jumps in map(np.array, product((0, 1), repeat=7)):
        covariance = np.diag(gaps * 0.25) + difference @ np.diag(jumps * 0.81) @ difference.T
        weight = stats.multivariate_normal.pdf(change, -0.2 * gaps + difference @ jumps * 2, covariance)
        weight *= stats.bernoulli.pmf(jumps, 0.15).prod()
        total, with_last = total + weight, with_last + weight * jumps[-1]
    likelihood, _, chances = jump_filter(change, gaps, -0.2, 0.5, 2.0, 0.9, 0.15)
    assert (likelihood, chances[-1]) == pytest.approx((np.log(total), with_last / total))


def test_the_regime_likelihood_and_probabilities_are_those_of_statsmodels():
    change = (randn(40) * (1 + 2 * (torch.arange(40) % 13 < 3))).numpy()
    theirs = MarkovRegression(change, 2, switching_variance=True).smooth([0.9, 0.4, -0.2, 0.5, 0.81, 9])
    likelihood, chances = regime_filter(change, np.ones(40), -0.2, 0.9, 0.5, 3.0, 0.1, 0.6)
    assert likelihood == pytest.approx(theirs.llf)
    assert chances == pytest.approx(theirs.smoothed_marginal_probabilities[:, 1])


def test_the_heavy_tailed_likelihoods_are_scipys():
    values = stats.lognorm.rvs(0.5, -3, 2, size=200, random_state=0)
    found = estimates(dynamics.Lognormal(), values)
    shape, location, scale = stats.lognorm.fit(values)
    assert found["log_likelihood"] == pytest.approx(
        stats.lognorm.logpdf(values, shape, location, scale).sum(), abs=1e-3
    )
    excess = values[values > 1] - 1
    assert tail_likelihood(excess, 0.3, 0.7) == pytest.approx(stats.genpareto.logpdf(excess, 0.3, scale=0.7).sum())
    assert tail_likelihood(excess, 0.3, 0.7, True) - tail_likelihood(excess, 0.3, 0.7) == pytest.approx(1 - 1 / 0.7)

    def density(value):
        one = np.array([value])
        return np.exp(body_likelihood(one, 1, -0.5, 1.2) + tail_likelihood(one[one > 1] - 1, 0.3, 0.7))

    assert integrate.quad(density, -np.inf, 1)[0] + integrate.quad(density, 1, np.inf)[0] == pytest.approx(1)


def long_series(name, random, size=6000):
    size *= 8 if name == "PeaksOverThreshold" else 1  # only a tenth of them tell of the tail
    usual = random.normal(-0.3, 0.2, size)
    if name == "Lognormal":
        return random.lognormal(0.1, 0.4, size) - 1.5, {"shift": 1.5, "log_sigma": 0.4}
    if name == "PeaksOverThreshold":
        threshold = stats.norm.ppf(0.9, -0.3, 0.2)
        values = np.where(
            usual > threshold, threshold + stats.genpareto.rvs(0.3, scale=0.8, size=size, random_state=random), usual
        )
        return values, {"drift": -0.3, "sigma": 0.2, "shape": 0.3, "scale": 0.8, "quantile": 0.9}
    if name == "TransitoryJumps":
        jumps = random.normal(1.5, 0.6, size + 1) * (random.random(size + 1) < 0.08)
        return usual + np.diff(jumps), {
            "drift": -0.3,
            "sigma": 0.2,
            "shock_mean": 1.5,
            "shock_sigma": 0.6,
            "probability": 0.08,
        }
    shocked = [False]
    for draw in random.random(size - 1):
        shocked.append(draw < (0.7 if shocked[-1] else 0.05))
    truth = {"drift": -0.3, "sigma": 0.2, "shock_mean": 0.5, "shock_sigma": 1, "enter": 0.05, "stay": 0.7}
    return np.where(shocked, random.normal(0.5, 1, size), usual), truth


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: type(kind).__name__)
def test_parameters_are_recovered_and_the_simulator_draws_the_same_law(kind):
    values, truth = long_series(type(kind).__name__, np.random.default_rng(1))
    process = kind.fit(walk(values))
    assert {name: process.estimates()[name].item() for name in truth} == pytest.approx(truth, rel=0.2)
    drawn = process.sample(30, 6000, stream(0), drift=False)[:, 0, 0].diff()[:, -1]
    assert stats.ks_2samp(drawn, values).statistic < 0.03


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: type(kind).__name__)
@pytest.mark.parametrize("seed", range(3))
def test_without_shocks_the_forecast_is_nearly_the_random_walks(kind, seed):
    series = walk(np.random.default_rng(seed).normal(-0.3, 0.2, 60))
    ours, plain = (
        rival.fit(series).sample(20, 4000, stream(0), drift=False)[:, 0, 0, -1]
        for rival in (kind, dynamics.RandomWalk())
    )
    assert abs(ours.median() - plain.median()) < plain.std() / 2
    assert 0.5 < ours.std() / plain.std() < 1.7


def test_a_jump_in_the_last_year_is_forecast_to_pass():
    values = np.r_[np.random.default_rng(0).normal(-0.3, 0.1, 80), 2.7]
    values[[20, 21, 50, 51]] += [2.5, -2.5, 3.5, -3.5]
    close(dynamics.TransitoryJumps().fit(walk(values)).central(1), values[:-1].sum() - 0.6, 0.01)


def test_an_intervention_is_a_regression_with_dummies():
    values = np.array([-1, -1.2, 3, 0.5, -5, -0.7, -1.1, 4])
    listed = dynamics.Intervention(years=[1903, 1904, 1908]).fit(walk(values))
    close(listed.constant, -1)
    close(listed.sigma, np.std([-1, -1.2, -0.7, -1.1], ddof=1))
    close(listed.central(1), values.sum() - 1)
    automatic, rest = estimates(dynamics.Intervention(), values), values[:-1] - values[:-1].mean()
    assert automatic["drift"] == pytest.approx(values[:-1].mean())
    likelihood = stats.norm.logpdf(np.r_[rest, 0], scale=np.sqrt((rest**2).sum() / 8)).sum()
    assert automatic["bic"] == pytest.approx(3 * np.log(8) - 2 * likelihood)


@pytest.fixture(scope="module")
def shocked(small):
    return small.with_arguments(deaths=small.deaths * (1 + 0.25 * (torch.arange(30) >= 28)))


@pytest.mark.parametrize("model", [models.LeeCarter(), models.LeeCarter("svd"), models.CBD()])
def test_best_estimates_ignore_the_shock_years(shocked, model, tmp_path):
    mortorch.fit(model, shocked, dynamics=dynamics.BestEstimate(years=[2008, 2009])).save(tmp_path / "fit")
    forecast, before = (
        mortorch.load(tmp_path / "fit").forecast(3),
        mortorch.fit(model, shocked.select(years=(1980, 2007))),
    )
    assert forecast.years == (2010, 2011, 2012)
    close(forecast.upper, before.forecast(5).upper[..., 2:], 1e-7)


def test_cbd_takes_an_intervention_but_no_jumps(shocked, small):
    plain, treated = (
        mortorch.fit(models.CBD(), small),
        mortorch.fit(models.CBD(), shocked, dynamics=dynamics.Intervention()),
    )
    close(treated.tables()["dynamics"].drift.to_numpy(), plain.tables()["dynamics"].drift.to_numpy(), 0.002)
    with pytest.raises(MortorchError, match="one period index per population"):
        mortorch.fit(models.CBD(), shocked, dynamics=dynamics.TransitoryJumps()).forecast(1)


@pytest.mark.filterwarnings("error::mortorch.errors.MortorchWarning")
def test_a_shock_at_the_jump_off_is_reported_with_its_remedy(shocked, small):
    mortorch.fit(models.LeeCarter(), small).forecast(1)
    with pytest.warns(MortorchWarning, match="looks like a shock.*best_estimate"):
        mortorch.fit(models.LeeCarter(), shocked).forecast(1)


@pytest.mark.parametrize("kind", KINDS[1:], ids=lambda kind: type(kind).__name__)
def test_two_windows_on_real_series(real_data, kind):
    data = mortorch.read(real_data / "hmd_2025", sexes="total", years=(1900, 2020)).group_ages(range(35, 95, 5))
    recent, long = (
        mortorch.fit(model, data, dynamics=kind)
        for model in (procedures.TwoWindow(models.LeeCarter("svd")), models.LeeCarter("svd"))
    )
    ours, theirs = recent.tables()["dynamics"], long.tables()["dynamics"]
    assert recent.grid.years == tuple(range(1991, 2021))
    assert ours[list(kind.shock_parameters)].equals(theirs[list(kind.shock_parameters)])
    assert (ours.drift != theirs.drift).all()
    assert ours.converged.all()
    usual = recent.values["period_index"].diff()[:, :-1].std(1).numpy()
    assert (ours.sigma / usual).between(0.4, 2).all()
    assert (theirs.sigma / usual > 0.4).all()
    assert recent.forecast(30).upper.max() < 10
