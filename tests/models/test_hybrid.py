import pytest
import torch

import mortorch
from mortorch import MortorchError, Trainer, actuarial, models
from tests.helpers import close, from_log_rates

AGE, YEAR = torch.arange(20.0).double()[:, None], torch.arange(25.0).double()
TRUTH = (-5 + 0.09 * AGE - (0.03 - 0.001 * AGE) * YEAR + 0.08 * torch.exp(-(((YEAR - AGE - 8) / 3) ** 2)))[None]
"""A Lee-Carter surface with a ridge along one cohort."""


@pytest.fixture(scope="module")
def ridge():
    return from_log_rates(TRUTH, exposure=2e6, seed=0)


@pytest.fixture(scope="module")
def fitted(ridge):
    return mortorch.fit(models.Hybrid(), ridge)


def test_a_planted_cohort_ridge_is_recovered(ridge, fitted):
    plain, hybrid = ((fit.log_rates - TRUTH).std() for fit in (mortorch.fit(models.LeeCarter(), ridge), fitted))
    assert hybrid < plain / 3
    assert hybrid < (ridge.log_rates - TRUTH).std()


def test_the_forecast_is_the_projection_plus_the_last_correction(fitted):
    level, effect, index = (fitted.values[name][0] for name in ("level", "age_effect", "period_index"))
    future = index[-1] + index.diff().mean() * torch.arange(1, 101)
    expected = level[:, None] + effect[:, None] * future + fitted.correction[0, :, -1:]
    forecast = fitted.forecast(100)
    close(forecast.rate[0].log(), expected)
    close(forecast.sample(4000)[:, 0, :, 0].log().mean(0), expected[:, 0], 2e-4)


def test_an_observed_jump_off_takes_the_place_of_the_correction(ridge):
    fitted = mortorch.fit(models.Hybrid(), ridge, jump_off="observed", trainer=Trainer(max_epochs=1))
    step = fitted.values["age_effect"] * fitted.values["period_index"].diff().mean()
    close(fitted.forecast(1).rate[..., 0].log(), ridge.log_rates[..., -1] + step)


@pytest.mark.parametrize("factor_model", [models.CBD("logit"), models.APC(), models.LiLee(), models.FuzzyCAE()])
def test_any_factor_model_gains_likelihood(small, factor_model):
    hybrid = mortorch.fit(models.Hybrid(factor_model, hidden=4), small, trainer=Trainer(max_epochs=1))
    assert hybrid.summary["log_likelihood"] > mortorch.fit(factor_model, small).summary["log_likelihood"]
    close(hybrid.module().detach(), hybrid.log_rates)


def test_sensitivity_covers_the_correction(fitted):
    annuity = actuarial.Annuity(age=62, term=10)
    found = actuarial.sensitivity(fitted, annuity, 10)
    value = actuarial.value(annuity, fitted.forecast(10, differentiable=True)).sum()
    close(
        found.parameters["correction.output"], torch.autograd.grad(value, fitted.module.correction.weights["output"])[0]
    )
    assert found.deaths is None


def test_a_network_is_no_factor_model():
    with pytest.raises(MortorchError, match="must be a factor model"):
        models.Hybrid(models.CNN())
