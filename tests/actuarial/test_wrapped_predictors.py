"""What is asked of a predictor reaches the models that it calibrates or averages."""

from dataclasses import replace

import pytest
import torch

import mortorch
from mortorch import MortorchError, MortorchWarning, Trainer, actuarial, dynamics, models, report
from mortorch.actuarial.adjust.rebasing import continues_its_fit
from mortorch.procedures import average
from mortorch.report.pages.panels import run_explorer
from tests.helpers import close, fit_named, randn

ANNUITY = actuarial.Annuity(62, 10, 2007, 0.01)  # starts on past rates


@pytest.fixture(scope="module")
def plain(small):
    return mortorch.fit(models.LeeCarter(), small)


@pytest.fixture(scope="module")
def calibrated(small):
    return mortorch.fit(models.Calibrated(models.LeeCarter(), horizon=3, origins=2, step=2), small)


def test_a_calibration_changes_no_gradient(plain, calibrated):
    found, expected = (actuarial.sensitivity(fitted, ANNUITY, 10) for fitted in (calibrated, plain))
    assert found.parameters.keys() == plain.values.keys()
    for name, gradient in expected.parameters.items():
        close(found.parameters[name], gradient)
    close(found.deaths, expected.deaths)


def test_an_average_s_gradient_in_the_deaths_agrees_with_refitting(small):
    def fitted(deaths):
        model = models.Average([models.LeeCarter(), models.CBD()], [3, 1])
        return mortorch.fit(model, replace(small, deaths=deaths), trainer=Trainer(tolerance=1e-16))

    def value(fit):
        return actuarial.value(ANNUITY, actuarial.with_history(fit.forecast(10), fit)).sum().item()

    found, step = (
        actuarial.sensitivity(fitted(small.deaths), ANNUITY, 10),
        small.deaths * randn(*small.grid.shape) / 2000,
    )
    change = (value(fitted(small.deaths + step)) - value(fitted(small.deaths - step))) / 2
    assert (found.deaths * step).sum() == pytest.approx(change, rel=1e-3)


def test_an_average_has_the_gradients_of_the_parts_that_have_any(small, plain):
    rule, annuity = fit_named("naive", small), actuarial.Annuity(62, 10)
    found = actuarial.sensitivity(average([rule, plain]), annuity, 10)
    assert found.deaths is None
    assert set(found.parameters) == {f"1.{name}" for name in plain.values}
    step = 1e-6 * randn(*plain.values["period_index"].shape)
    up, down = (
        average([rule, replace(plain, values=plain.values | {"period_index": plain.values["period_index"] + move})])
        for move in (step, -step)
    )
    change = (actuarial.value(annuity, up.forecast(10)) - actuarial.value(annuity, down.forecast(10))).sum() / 2
    assert (found.parameters["1.period_index"] * step).sum() == pytest.approx(change.item(), rel=1e-4)


def test_parts_that_saw_other_deaths_share_no_gradient_in_them(small, plain):
    recent = mortorch.fit(models.LeeCarter(), small.select(years=(1995, 2009)))
    assert actuarial.sensitivity(average([plain, recent]), ANNUITY, 10).deaths is None


def test_inexact_dynamics_inside_an_average_are_warned_of(small, plain):
    inexact = mortorch.fit(models.LeeCarter(), small, dynamics=dynamics.ARIMA(order=(1, 1, 0)))
    with pytest.warns(MortorchWarning, match="hold the dynamics' parameters fixed"):
        actuarial.sensitivity(average([plain, inexact]), ANNUITY, 10)


def test_the_past_is_fitted_for_a_calibration_and_observed_for_an_average(small, plain, calibrated):
    close(actuarial.past_rates(calibrated).rates, plain.log_rates.exp())
    assert continues_its_fit(calibrated)
    anchored = mortorch.fit(models.LeeCarter(), small.select(years=(1995, 2009)), jump_off="observed")
    assert not continues_its_fit(replace(calibrated, base=anchored))
    for parts in ([anchored, plain], [plain, anchored]):
        close(actuarial.past_rates(average(parts)).rates, small.rates)
        assert not continues_its_fit(average(parts))


def test_a_calibrated_model_shows_its_residuals(small, plain, calibrated):
    ((_, surface),) = run_explorer("lc", calibrated, calibrated.forecast(1), small, {}).maps.values()
    close(surface, plain.residuals())
    drawn = report.residuals(calibrated, small.populations[:1]).axes[0].collections[0].get_array()
    close(torch.tensor(drawn.filled()), plain.residuals()[0])
    with pytest.raises(MortorchError, match="only a factor model has residuals"):
        report.residuals(average([plain, plain]))
