"""Differentiable forecasts, and predictors that follow their module."""

from functools import cache

import pytest
import torch

import mortorch
from mortorch import Intervals, MortorchError, Trainer, actuarial, models, procedures
from mortorch.dynamics import RandomWalk
from tests.helpers import close, randn, same_forecast

ANNUITY = actuarial.Annuity(age=62, term=10)
MODELS = {
    "lc": models.LeeCarter(),
    "hybrid": models.Hybrid(hidden=4),
    "average": procedures.Average([models.LeeCarter(), models.CBD()]),
    "calibrated": procedures.Calibrated(models.LeeCarter(), horizon=3, origins=1),
    "common_trend": procedures.CommonTrend(max_lag=1, k=1),
}


@cache
def fitted_once(name, data):
    return mortorch.fit(MODELS[name], data, dynamics=RandomWalk(), trainer=Trainer(max_epochs=1, progress=False))


@pytest.fixture(params=MODELS)
def fitted(request, small, tmp_path):
    fitted_once(request.param, small).save(tmp_path / "saved")
    return mortorch.load(tmp_path / "saved")


@pytest.mark.parametrize(
    "target",
    [lambda forecast: actuarial.value(ANNUITY, forecast).sum(), lambda forecast: forecast.sample(5, seed=1).sum()],
    ids=["annuity", "paths"],
)
def test_backward_agrees_with_finite_differences(fitted, target):
    for _ in range(2):  # the second pass needs a graph of its own
        fitted.module.zero_grad()
        target(fitted.forecast(10, differentiable=True)).backward()
    for seed, values in enumerate(fitted.module.parameters()):
        step, ends = 1e-6 * randn(*values.shape, seed=seed), []
        for move in (step, -2 * step, step):
            values.data += move
            ends.append(target(fitted.forecast(10)).item())
        assert (values.grad * step).sum().item() == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-4, abs=1e-13)


def test_optimiser_steps_move_the_forecast_but_no_earlier_one(fitted, tmp_path):
    earlier, values = fitted.forecast(10), []
    paths = earlier.sample(3)
    assert not earlier.rate.requires_grad
    assert not paths.requires_grad
    optimizer = torch.optim.Adam(fitted.module.parameters(), lr=1e-4)
    for _ in range(3):
        optimizer.zero_grad()
        values.append(actuarial.value(ANNUITY, fitted.forecast(10, differentiable=True)).sum())
        values[-1].backward()
        optimizer.step()
    fitted.save(tmp_path / "changed")
    loaded = mortorch.load(tmp_path / "changed")
    assert values[0] > values[1] > values[2] > actuarial.value(ANNUITY, loaded.forecast(10)).sum()
    assert torch.equal(earlier.sample(3), paths)
    assert same_forecast(loaded.forecast(3), fitted.forecast(3))
    assert loaded.summary == fitted.summary
    assert not fitted.summary.get("converged")


def test_covariates_are_refused(fitted, small):
    with pytest.raises(MortorchError, match="without covariates"):
        fitted.forecast(3, covariates=small.to_frame())


@pytest.mark.parametrize("model", [models.LeeCarter(), models.LiLee(), models.LeeCarter(smoothing=1e4)])
def test_the_summary_follows_the_module_there_and_back(small, model):
    fitted = mortorch.fit(model, small)
    before, table = dict(fitted.summary), fitted.tables()["level"]
    fitted.module.effects["level"].data += 0.1
    deaths = torch.distributions.Poisson(fitted.module().exp() * small.exposure, validate_args=False)
    assert fitted.summary["log_likelihood"] == pytest.approx(deaths.log_prob(small.deaths).sum().item())
    assert fitted.summary["bic"] > before["bic"]
    assert fitted.summary["converged"] is False
    close((fitted.tables()["level"].value - table.value).tolist(), 0.1)
    fitted.module.effects["level"].data -= 0.1
    assert fitted.summary == pytest.approx(before)


def test_dynamics_and_bootstrap_follow_the_module(small):
    intervals = Intervals(bootstrap="semiparametric", replicates=10, paths=50)
    fitted = mortorch.fit(models.LeeCarter(), small, intervals=intervals)
    paths, drift = fitted.forecast(3).sample(20), fitted.tables()["dynamics"].drift
    fitted.module.effects["level"].data += 0.5
    close(fitted.forecast(3).sample(20).log() - paths.log(), 0.5, 1e-6)
    fitted.forecast(3, differentiable=True).sample(20).log().sum().backward()
    close(fitted.module.effects["level"].grad, 3 * 20)
    fitted.module.effects["period_index"].data *= 2
    close((fitted.tables()["dynamics"].drift / drift).tolist(), 2)
