from dataclasses import replace

import pytest
import torch

import mortorch
from mortorch import MortorchError, Trainer, actuarial, models
from mortorch.training.losses import Binomial
from tests.helpers import fit_named, randn

ANNUITY = actuarial.Annuity(62, 10, interest=0.01)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (models.LeeCarter(), {}),
        (models.LeeCarter(), {"jump_off": "observed"}),
        (models.LeeCarter(smoothing=1e6), {}),
        (models.LeeCarter("svd"), {}),
        (models.FuzzyCAE(2), {}),
        (models.M6("logit"), {"loss": Binomial()}),
    ],
)
def test_gradients_in_the_deaths_agree_with_refitting(small, model, options):
    def fitted(deaths):
        return mortorch.fit(model, replace(small, deaths=deaths), trainer=Trainer(tolerance=1e-16), **options)

    found = actuarial.sensitivity(mortorch.fit(model, small, **options), ANNUITY, 10)
    one_cell = torch.zeros_like(small.deaths)
    one_cell[2, 9, -1] = 1
    for direction in (small.deaths * randn(*small.grid.shape) / 2000, one_cell):
        up, down = (
            actuarial.value(ANNUITY, fitted(small.deaths + sign * direction).forecast(10)).sum() for sign in (1, -1)
        )
        assert (found.deaths * direction).sum() == pytest.approx((up - down).item() / 2, rel=1e-3)


def test_what_if_last_years_deaths_were_higher(small):
    fitted = mortorch.fit(models.LeeCarter(), small)
    found, more = actuarial.sensitivity(fitted, ANNUITY, 10), small.deaths.clone()
    more[..., -1] *= 1.1
    refit = actuarial.value(ANNUITY, mortorch.fit(models.LeeCarter(), replace(small, deaths=more)).forecast(10)).sum()
    assert found.if_deaths_were(1.1, years=(2009, 2009)) == pytest.approx(refit.item() - found.value, rel=0.02)


def test_gradients_in_rates_and_parameters(small):
    fitted = mortorch.fit(models.LiLee(), small)
    found = actuarial.sensitivity(fitted, ANNUITY, 10)
    # Every payment needs the first year survived.
    assert found.rates[:, 2, 0].sum() == pytest.approx(-found.value)
    assert (found.rates != 0).sum() == 4 * 10
    for name, values in fitted.values.items():
        step = 1e-6 * randn(*values.shape)
        up, down = (
            replace(fitted, values=fitted.values | {name: values + sign * step}).forecast(10) for sign in (1, -1)
        )
        change = (actuarial.value(ANNUITY, up) - actuarial.value(ANNUITY, down)).sum() / 2
        assert (found.parameters[name] * step).sum() == pytest.approx(change.item(), rel=1e-4)
    with pytest.raises(MortorchError, match="smooth loss"):
        found.if_deaths_were(1.1)


def test_a_networks_level_lowers_the_annuity(small):
    fitted = fit_named("cnn", small)
    found = actuarial.sensitivity(fitted, actuarial.Annuity(62, 1), 1)
    rate = fitted.forecast(1).rate[:, 2, 0]
    assert found.parameters["dense.1.bias"][:, 2].sum() == pytest.approx(-(rate * (-rate).exp()).sum().item(), rel=1e-4)
    assert not fitted.forecast(1).rate.requires_grad
