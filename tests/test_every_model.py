"""The checks that every model in conf/model must pass."""

import json
import sys
from dataclasses import replace
from functools import cache

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors

import mortorch
from mortorch import actuarial
from mortorch.evaluation.conformance import CHECKS
from mortorch.training import optimisation
from mortorch.training.factor.fitted import FittedFactorModel
from mortorch.training.neural.fitted import FittedEnsemble
from tests.helpers import MODELS, QUICK, ROOT, close, fit_named, write_hmd
from tests.second_device import CPU, DEVICE, SecondDevice, watch_optimiser_steps

pytestmark = pytest.mark.parametrize("name", MODELS)
fitted_once = cache(fit_named)
BASIC_CHECKS = ["forecast", "seed", "save_and_load", "missing_cells"]
# The settings are tried in tests/training/test_idle_settings.py.
OTHER_CHECKS = [check for check in CHECKS if check not in (*BASIC_CHECKS, "settings")]


@pytest.mark.parametrize(
    "checks", [BASIC_CHECKS, pytest.param(OTHER_CHECKS, marks=pytest.mark.slow)], ids=["basic", "other"]
)
def test_the_model_keeps_the_contract(name, checks):
    table = mortorch.check_model(name, checks=checks)
    assert table["passed"].all(), table.to_string()


def test_the_forecast_is_plausible_and_has_intervals(name, small):
    forecast = fitted_once(name, small).forecast(5)
    assert forecast.sample(7).shape == (7, 4, 15, 5)
    assert ((forecast.lower > 0) & (forecast.lower < forecast.rate) & (forecast.rate < forecast.upper)).all()
    assert (forecast.rate[..., 0].log() - small.log_rates[..., -1]).abs().median() < 1
    basis = forecast.pool("sexes").with_long_term_rate(0.01, 3).scaled(0.8)
    lower, upper = basis.sample(100).aminmax(dim=0)
    assert ((lower < basis.rate) & (basis.rate < upper)).all()


def test_forecasts_do_not_depend_on_the_constraints(name, small):
    usual = fitted_once(name, small).forecast(5)
    other = fit_named(name, small, "constraints.period=first", "constraints.age=norm").forecast(5)
    for part in ("rate", "lower", "upper"):
        close(getattr(other, part).log(), getattr(usual, part).log(), 1e-7)
    close(other.sample(4, seed=2).log(), usual.sample(4, seed=2).log(), 1e-7)


def test_test_years_are_not_used(name, small, command, tmp_path):
    results = []
    for factor in (1, 3):
        deaths = small.deaths.clone()
        deaths[..., -3:] *= factor
        for country, rows in (("AAA", slice(0, 2)), ("BBB", slice(2, 4))):
            part = replace(small, deaths=deaths).select(small.populations[rows])
            write_hmd(tmp_path / f"data{factor}", part, country)
        settings = (
            f"model={name} data.path=data{factor} data.test_years=[2007,2009] report=false output_dir=out{factor}"
        )
        command([*settings.split(), *QUICK])
        out = tmp_path / f"out{factor}"
        results.append(((out / "forecast.csv").read_text(), json.loads((out / "metrics.json").read_text())["test"]))
    assert results[0][0] == results[1][0]
    assert results[0][1]["bias"] > results[1][1]["bias"]


class DeviceWatch(TorchFunctionMode):
    """Notes where the package creates a tensor without saying on which device."""

    def __init__(self):
        super().__init__()
        self.places, self.checked = set(), 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func in _device_constructors():
            frame = sys._getframe(1)
            if frame.f_code.co_filename.startswith(str(ROOT / "mortorch")):
                self.checked += 1
                if "device" not in (kwargs or {}):
                    self.places.add(f"{frame.f_code.co_filename}:{frame.f_lineno}")
        return func(*args, **kwargs or {})


def test_every_tensor_is_created_on_a_stated_device(name, small):
    with DeviceWatch() as watch:
        forecast = fit_named(name, small).forecast(2)
        forecast.to_frame()
        forecast.sample(2)
    assert watch.checked
    assert not watch.places


def results_of(fitted, place):
    """The logs of rates, of paths and of an annuity's value, and the table of that value."""
    forecast, annuity = fitted.forecast(3), actuarial.Annuity(age=65, term=3, interest=0.02)
    assert forecast.rate.device == place
    assert forecast.to_frame().notna().all(axis=None)
    values = actuarial.value_table(annuity, forecast, paths=20).select_dtypes(float)
    parts = forecast.rate, forecast.sample(3, seed=1), actuarial.value(annuity, forecast)
    return [*(own.cpu().log() for own in parts), torch.tensor(values.to_numpy())]


def test_a_second_device_gives_the_results_of_the_cpu(name, small, monkeypatch):
    """With the data on the CPU and on the device. No optimiser step of a network may involve the host."""
    on_cpu, pinned = fitted_once(name, small), ["model.kernel=plain"] * (name == "cnn")
    if is_network := isinstance(on_cpu, FittedEnsemble):
        # The simulated device lacks the fused Adam, whose other rounding a network magnifies.
        monkeypatch.setattr(optimisation, "_DEVICES_WITH_FUSED_ADAM", ())
        on_cpu = fit_named(name, small, *pinned)
    expected = results_of(on_cpu, CPU)
    for place in (CPU, DEVICE):
        with SecondDevice() as device, watch_optimiser_steps(device) as steps:
            fitted = fit_named(name, small.to(place), "trainer.accelerator=meta", *pinned)
            in_fit = device.operations
            found = results_of(fitted, place)
        for ours, theirs in zip(found, expected, strict=True):
            close(ours, theirs, 1e-4 if is_network else 1e-9)
        if is_network:
            assert steps
            assert all(step.operations and not step.copies and not step.synchronisations for step in steps), steps
            assert device.operations > in_fit
        elif place == DEVICE or type(fitted) is FittedFactorModel:
            assert device.operations


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_gpu_agrees_with_cpu(name, small):
    rates = [fit_named(name, small, f"trainer.accelerator={device}").forecast(2).rate for device in ("cpu", "cuda")]
    torch.testing.assert_close(*rates, rtol=0.05, atol=0)
