from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mortorch
from mortorch import Intervals, MortorchError, MortorchWarning, Trainer
from mortorch.models import Constraints, LeeCarter
from mortorch.training.losses import AbsoluteError
from tests.helpers import EVALUATION, TEN, close, from_log_rates, randn


@pytest.mark.parametrize(
    ("population", "ages", "years", "likelihood", "parameters"),
    [
        ("GBRTENW_male", (55, 89), (1961, 2011), -15234.737, 119),
        ("GBRTENW_male", (0, 100), (1961, 2011), -36878.509, 251),
        ("ISL_female", (0, 90), (1970, 2019), -8100.194, 230),
        ("BEL_male", (20, 80), (1900, 1939), -11647.589, 155),
    ],
)
def test_likelihoods_of_gnm(hmd, population, ages, years, likelihood, parameters):
    summary = mortorch.fit(LeeCarter(), hmd.select([population], ages=ages, years=years)).summary
    assert summary["log_likelihood"] == pytest.approx(likelihood, abs=0.002)
    assert (summary["n_parameters"], summary["converged"]) == (parameters, True)


def test_individual_models_of_the_ten(hmd):
    data = hmd.select(countries=TEN, sexes=["male"], ages=(53, 87))
    poisson, svd = (
        mortorch.fit(LeeCarter(method), data.select(years=(1948, 1987))) for method in ("likelihood", "svd")
    )
    assert poisson.summary["log_likelihood"] == pytest.approx(-86789.10, abs=0.01)
    assert svd.summary["bic"] == pytest.approx(-77550, abs=0.5)
    assert poisson.summary["n_parameters"] == svd.summary["n_parameters"] == 1080
    assert mortorch.score(poisson.forecast(20), data)["mae"] == pytest.approx(6.705e-3, abs=5e-7)
    assert mortorch.score(svd.forecast(20), data)["mae"] == pytest.approx(6.723e-3, abs=5e-7)
    young = hmd.select(countries=TEN, sexes=["male"], ages=(18, 52), years=(1948, 1987))
    assert mortorch.fit(LeeCarter(), young).summary["log_likelihood"] == pytest.approx(-69379.45, abs=0.01)


@pytest.mark.parametrize(("ages", "errors"), [((53, 87), (2.073, 1.538)), ((18, 52), (14.095, 10.273))])
def test_kleinow_individual_errors(hmd, ages, errors):
    data = hmd.select(countries=TEN, sexes=["male"], ages=ages, years=(1948, 2007))
    found = [mortorch.fit(LeeCarter("svd", order), data).summary["mse_log"] * 1e3 for order in (1, 2)]
    assert found == pytest.approx(errors, abs=5e-4)


@pytest.mark.parametrize(
    ("first", "expected"),
    [(1997, (4.89e-5, 3.72e-3, 0.0568, 18.6, 0.732, 0.0117)), (1987, (5.47e-5, 3.99e-3, 0.0580, 20.2, 0.738, 0.0109))],
)
def test_lc10_and_lc20(hmd, first, expected):
    data = hmd.select(countries=EVALUATION, ages=(60, 89))
    scores = mortorch.score(mortorch.fit(LeeCarter(), data.select(years=(first, 2006))).forecast(10), data)
    last_digits = {"mse": 1e-7, "mae": 1e-5, "mdape": 1e-4, "deviance": 0.1, "picp": 1e-3, "mpiw": 1e-4}
    for (name, digit), value in zip(last_digits.items(), expected, strict=True):
        assert scores[name] == pytest.approx(value, abs=0.51 * digit), name


@given(st.integers(0, 1000), st.sampled_from(["likelihood", "svd"]))
def test_recovers_the_parameters_of_exact_data(seed, method):
    level = -4 + randn(2, 6, seed=seed) / 2
    effect = randn(2, 6, seed=seed + 1).softmax(-1)
    index = randn(2, 9, seed=seed + 2).cumsum(-1)
    index = index - index.mean(-1, True)
    data = from_log_rates(level[..., None] + effect[..., None] * index[:, None])
    values = mortorch.fit(LeeCarter(method), data.masked(randn(2, 6, 9, seed=seed) > 2)).values
    for name, truth in (("level", level), ("age_effect", effect), ("period_index", index)):
        close(values[name], truth, 1e-4)


def test_svd_is_numpys(small):
    centred = (small.log_rates - small.log_rates.mean(-1, True))[0].numpy()
    left, singular, right = np.linalg.svd(centred)
    values = mortorch.fit(LeeCarter("svd"), small).values
    close(values["age_effect"][0], left[:, 0] / left[:, 0].sum())
    close(values["period_index"][0], right[0] * singular[0] * left[:, 0].sum())


def test_matching_deaths_reproduces_each_years_total(small):
    fitted = mortorch.fit(LeeCarter("svd", match_deaths=True), small)
    close((fitted.log_rates.exp() * small.exposure).sum(1), small.deaths.sum(1))


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])
def test_autograd_reaches_newtons_maximum(small, optimizer):
    newton, other = (mortorch.fit(LeeCarter(), small, trainer=Trainer(name)).summary for name in ("newton", optimizer))
    assert other["converged"]
    assert other["log_likelihood"] == pytest.approx(newton["log_likelihood"], abs=0.02)


@pytest.mark.parametrize("optimizer", ["newton", "adam", "lbfgs"])
def test_mae_ignores_an_outlier(optimizer):
    truth = (-4 + torch.linspace(0.5, 1, 8)[:, None] * torch.linspace(0.5, -0.5, 12))[None].double()
    spoilt = truth.clone()
    spoilt[0, 3, 5] += 0.7
    trainer = Trainer(optimizer, max_epochs=20, progress=False)
    fitted = mortorch.fit(LeeCarter(), from_log_rates(spoilt), loss=AbsoluteError(), trainer=trainer)
    assert (fitted.log_rates - truth).abs().max() < 0.01


def test_an_unfinished_fit_says_so(small):
    with pytest.warns(MortorchWarning, match="did not converge"):
        fitted = mortorch.fit(LeeCarter(), small, trainer=Trainer(max_iterations=1, tolerance=1e-12))
    assert fitted.summary["converged"] is False


def test_constraints_change_parameters_but_no_forecast(small):
    usual, first, unit = (
        mortorch.fit(LeeCarter(), small, constraints=constraints)
        for constraints in (Constraints(), Constraints("first"), Constraints(age="norm"))
    )
    close(usual.values["period_index"].sum(-1), 0)
    close(usual.values["age_effect"].sum(-1), 1)
    close(first.values["period_index"][:, 0], 0)
    close(unit.values["age_effect"].norm(dim=-1), 1)
    for other in (first, unit):
        close(other.forecast(5).upper, usual.forecast(5).upper)


@pytest.mark.parametrize("drift", [False, True])
def test_intervals_are_the_thesis_formula_also_for_negative_age_effects(drift):
    effect = torch.tensor([0.9, 0.4, -0.3], dtype=torch.float64)
    index = (randn(12) / 10 - 0.1).cumsum(0)
    fitted = mortorch.fit(LeeCarter(), from_log_rates((-4 + effect[:, None] * index)[None]))
    forecast = fitted.forecast(6, intervals=Intervals(drift=drift))
    h, steps = torch.arange(1, 7), index.diff()
    centre = -4 + effect[:, None] * (index[-1] + h * steps.mean())
    half = 1.959963985 * effect.abs()[:, None] * steps.std() * (h + drift * h**2 / 11).sqrt()
    close(forecast.lower[0].log(), centre - half, 1e-6)
    close(forecast.upper[0].log(), centre + half, 1e-6)
    close(replace(forecast, log_std=None, paths=100_000).upper[0].log(), centre + half, 3e-3)


def test_observed_jump_off_starts_from_the_last_rates(small):
    fitted = mortorch.fit(LeeCarter(), small, jump_off="observed")
    drift = fitted.values["period_index"].diff().mean(-1, True)
    close(fitted.forecast(1).rate[..., 0], small.rates[..., -1] * (fitted.values["age_effect"] * drift).exp())


def test_the_module_gives_the_fitted_rates_and_has_no_gradient_at_the_maximum(small):
    module = mortorch.fit(LeeCarter(), small, trainer=Trainer(tolerance=1e-14)).module
    log_rate = module()
    (small.deaths * log_rate - small.exposure * log_rate.exp()).sum().backward()
    assert max(values.grad.abs().max() for values in module.parameters()) < 1e-3


def test_an_age_without_data_is_refused(small):
    with pytest.raises(MortorchError, match="no exposure at age 62"):
        mortorch.fit(LeeCarter(), small.masked(torch.arange(15)[:, None] == 2))
