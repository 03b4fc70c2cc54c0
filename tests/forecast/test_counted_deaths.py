import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mortorch._utils.randomness import stream
from mortorch.data import Grid
from mortorch.forecast.counted_deaths import DeathDistribution
from mortorch.forecast.quantile_curve import QuantileCurve
from mortorch.uncertainty.dependence import Dependence
from tests.helpers import close, randn


def lognormal(expected, spread):
    expected = torch.as_tensor(expected, dtype=torch.float64)
    return DeathDistribution(expected, QuantileCurve.normal(torch.full_like(expected, spread)))


def by_brute_force(function, deaths, expected, offsets_of):
    scores = np.linspace(-14, 14, 40_001)
    values = function(deaths.numpy()[:, None], expected * np.exp(offsets_of(scores)))
    return values @ stats.norm.pdf(scores) * (scores[1] - scores[0])


@pytest.mark.parametrize("expected", [0.02, 0.7, 6.0, 90.0, 2e4])
@pytest.mark.parametrize("spread", [0.0, 0.01, 0.1, 0.4, 1.0])
def test_against_a_fine_sum_over_the_underlying_rate(expected, spread):
    scores = torch.tensor([-3.0, -1, 0, 1, 3], dtype=torch.float64)
    deaths = (expected * (scores * spread).exp() + scores * expected**0.5).round().clamp(min=0)
    ours = lognormal([expected] * 5, spread)
    cdf, mass = (
        by_brute_force(function, deaths, expected, lambda z: spread * z)
        for function in (stats.poisson.cdf, stats.poisson.pmf)
    )
    close(ours.cdf(deaths), cdf, 3e-4)
    close(ours.log_prob(deaths), np.log(mass), 1e-3)


def test_far_tails_have_a_finite_and_right_log_probability():
    deaths = torch.tensor([0.0, 600, 1500], dtype=torch.float64)
    mass = by_brute_force(stats.poisson.pmf, deaths[1:], 1000, lambda z: 0.03 * z)
    found = lognormal([1000] * 3, 0.03).log_prob(deaths)
    close(found[1:], np.log(mass), 1e-4)
    assert -1000 < found[0] < found[1]


def test_a_skewed_curve():
    def bent(z):
        return np.where(z < 0, 0.05 * z, 0.2 * z)

    deaths = torch.tensor([420.0, 480, 600, 800], dtype=torch.float64)
    offsets = torch.tensor([-0.05, 0, 0.2], dtype=torch.float64)[:, None]
    ours = DeathDistribution(torch.full_like(deaths, 500), QuantileCurve(torch.tensor([-1.0, 0, 1]), offsets))
    close(ours.cdf(deaths), by_brute_force(stats.poisson.cdf, deaths, 500, bent), 0.01)


@given(st.floats(0, 1.5), st.floats(0.001, 0.999))
def test_a_quantile_is_the_first_count_that_reaches_its_probability(spread, probability):
    ours = lognormal(torch.cat([torch.zeros(1), torch.logspace(-3, 6, 40)]), spread)
    deaths = ours.quantile(probability)
    assert (ours.cdf(deaths) >= probability).all()
    assert (ours.cdf(deaths - 1) < probability).all()


def test_the_pit_of_its_own_draws_is_uniform():
    expected = torch.logspace(-1, 4, 20_000, dtype=torch.float64)
    deaths = torch.poisson(expected * (0.2 * randn(20_000)).exp(), stream(1))
    assert stats.kstest(lognormal(expected, 0.2).pit(deaths), "uniform").pvalue > 0.05
    assert stats.kstest(lognormal(expected, 0.15).pit(deaths), "uniform").pvalue < 1e-6


def test_dependence_is_drawn_and_recovered():
    grid = Grid(("A_female", "B_male", "A_male", "B_female", "C"), (0,), (2000,), 0)
    draws = Dependence(0.8, 0.3).normal((20_000, 5), grid, stream(0), randn(1)).T
    close(draws.std(1), 1, 0.01)
    close(draws.corrcoef()[0, 1:], [0.3, 0.8, 0.3, 0.3], 0.02)
    known = randn(5, 20_000) > -0.5
    found = Dependence.of(torch.where(known, 3 * draws + 1, torch.nan), known, grid)
    close([found.sexes, found.countries], [0.8, 0.3], 0.02)
    assert Dependence.of(draws[:1], known[:1], grid.locate(["C"])[0]) is None


def test_neighbours_keep_their_own_correlation_net_of_counting_noise():
    grid = Grid(("A", "B", "C"), (0,), (2000,), 0)
    errors = randn(3, 20_000)
    errors[1] = 0.6 * errors[0] + 0.8 * errors[1]
    names = ("A_female", "A_male", "B_female", "B_male", "C_female", "C_male")
    both = Grid(names, (0,), (2000,), 0)
    noisy = 0.9**0.5 * errors.repeat_interleave(2, 0) + 0.1**0.5 * randn(6, 20_000, seed=1) + randn(6, 20_000, seed=2)
    found = Dependence.of(noisy, noisy.isfinite(), both, torch.ones_like(noisy))
    close([found.sexes, found.countries], [0.9, 0.18], 0.03)
    others = grid.with_arguments(populations=("B", "new", "A", "C"))
    draws = found.normal((20_000, 4), others, stream(0), errors).T
    close(draws.corrcoef()[0, 1:], [0.18, 0.54, 0], 0.04)
