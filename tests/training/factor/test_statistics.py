"""The dispersion of a fit, and the effective parameters of a smoothed one."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
import torch

import mortorch
from mortorch import models


@pytest.fixture
def data(small):
    return small.select(small.populations[:2], ages=(60, 71), years=(1990, 2004))


def test_the_dispersion_is_that_of_statsmodels(data):
    data = data.select(data.populations[:1])
    data = data.masked(data.deaths == data.deaths.max())
    age, year = (axis[data.mask[0]] for axis in np.indices(data.grid.shape[1:]))
    design = np.hstack([np.eye(12)[age], np.eye(15)[year], np.eye(26)[year - age + 11]])
    design = np.linalg.svd(design, full_matrices=False)[0][:, : np.linalg.matrix_rank(design)]
    deaths, exposure = (counts[data.mask].numpy() for counts in (data.deaths, data.exposure))
    reference = sm.GLM(deaths, design, sm.families.Poisson(), exposure=exposure).fit()
    found = mortorch.fit("apc", data).summary["pearson_dispersion"]
    assert found == pytest.approx(reference.pearson_chi2 / reference.df_resid, rel=1e-5)


@pytest.mark.parametrize(("size", "expected"), [(1e9, 1), (100, 1 + 500 / 100)])
def test_the_dispersion_of_simulated_deaths_is_recovered(small, size, expected):
    rates = mortorch.fit("lc", small).log_rates.exp()
    deaths = np.random.default_rng(0).negative_binomial(size, size / (size + 500), rates.shape)
    summary = mortorch.fit("lc", replace(small, deaths=rates.new_tensor(deaths), exposure=500 / rates)).summary
    error = (2 / (summary["n_observations"] - summary["n_parameters"])) ** 0.5
    assert summary["pearson_dispersion"] == pytest.approx(expected, rel=3 * error)


def dense_trace(fitted, smoothing):
    """Of log m = a + b k, where each b keeps its sum."""
    level, effect, index = (fitted.values[name] for name in ("level", "age_effect", "period_index"))
    ages = effect.shape[1]
    moves = torch.eye(ages, dtype=torch.float64).diff(dim=0)

    def log_rates(level, move, index):
        return (level[..., None] + (effect + move @ moves)[..., None] * index[:, None]).flatten()

    parts = torch.autograd.functional.jacobian(log_rates, (level, 0 * effect[:, 1:], index), vectorize=True)
    slope = torch.cat([part.flatten(1) for part in parts], 1)
    information = slope.T @ (slope * (fitted.data.exposure * fitted.log_rates.exp() * fitted.data.mask).view(-1, 1))
    rough = moves.diff(n=2) @ moves.diff(n=2).T * smoothing
    penalty = torch.block_diag(torch.zeros(level.numel(), level.numel()), *[rough] * len(effect))
    penalty = torch.block_diag(penalty, torch.zeros(index.numel(), index.numel()))
    units = (information + penalty).diagonal().rsqrt()
    information, penalty = (matrix * units * units[:, None] for matrix in (information, penalty))
    return float((torch.linalg.pinv(information + penalty, rtol=1e-11, hermitian=True) @ information).trace())


@pytest.mark.parametrize("kind", [models.LeeCarter, models.CAE])
def test_a_smoothed_fit_counts_the_trace_of_its_hat_matrix(data, kind):
    data = data.masked(data.deaths == data.deaths.max())
    fitted = mortorch.fit(kind(smoothing=1e5), data)
    summary, count = fitted.summary, dense_trace(fitted, 1e5)
    assert summary["n_parameters"] == pytest.approx(count, abs=0.01)
    assert count < mortorch.fit(kind(), data).summary["n_parameters"] - 2
    assert summary["aic"] == pytest.approx(2 * count - 2 * summary["log_likelihood"], abs=0.02)
    assert summary["bic"] == pytest.approx(np.log(359) * count - 2 * summary["log_likelihood"], abs=0.06)
    expected = data.exposure * fitted.log_rates.exp()
    pearson = float(((data.deaths - expected) ** 2 / expected)[data.mask].sum())
    assert summary["pearson_dispersion"] == pytest.approx(pearson / (359 - count), rel=1e-4)
    other = mortorch.fit(kind(smoothing=1e5), data, constraints=models.Constraints(age="norm"))
    assert other.summary["n_parameters"] == pytest.approx(count, abs=0.01)


@pytest.mark.parametrize(("smoothing", "lost"), [(1e-3, 0), (1e13, 2 * (12 - 2))])
def test_the_count_runs_from_all_parameters_to_those_of_straight_age_effects(data, smoothing, lost):
    free = mortorch.fit("lc", data).summary["n_parameters"]
    smoothed = mortorch.fit(models.LeeCarter(smoothing=smoothing), data).summary["n_parameters"]
    assert isinstance(free, int)
    assert smoothed == pytest.approx(free - lost, abs=0.01)
