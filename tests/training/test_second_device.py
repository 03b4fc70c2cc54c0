"""Networks on a simulated second device. tests/test_every_model.py runs every model on it."""

import pandas as pd
import pytest
import torch
from torch import nn

import mortorch
from mortorch import Ensemble, Intervals, MortorchError, Trainer, actuarial, models
from mortorch.cli.studies import device as device_check
from mortorch.cli.studies.study import Study
from mortorch.evaluation import cross_validate
from mortorch.models import Anchored
from mortorch.training.options import Options
from tests import second_device
from tests.helpers import close, fit_named
from tests.second_device import DEVICE, SecondDevice, watch_optimiser_steps

ON_DEVICE = "trainer.accelerator=meta"


def test_the_simulated_device_computes_refuses_and_counts():
    host = torch.arange(6.0).view(2, 3)
    with SecondDevice() as device:
        values = host.to(DEVICE).requires_grad_()
        (values.T @ values).sum().backward()
        assert (len(device.copies), len(device.synchronisations)) == (1, 0)
        assert values.grad.tolist() == [[6, 6, 6], [24, 24, 24]]
        for waiting in (lambda: values.sum().item(), values.nonzero, lambda: values[values > 1], values.cpu):
            before = len(device.synchronisations)
            waiting()
            assert len(device.synchronisations) > before
        for copying in (lambda: values.new_tensor([1, 2]), lambda: values[[0, 1]], lambda: values[torch.tensor([0])]):
            before = len(device.copies)
            copying()
            assert len(device.copies) == before + 1
        for mixing in (lambda: values + host, lambda: host[values.long()[0, :1]], lambda: torch.cat([host, values])):
            with pytest.raises(RuntimeError, match="mixes tensors"):
                mixing()


class QuantileModule(nn.Module):
    def __init__(self, layout):
        super().__init__()
        self.change = nn.Linear(layout.window, 3)

    def forward(self, batch):
        last = batch.log_rates[..., -1:]
        return mortorch.Quantiles(last + self.change(batch.log_rates - last), (0.1, 0.5, 0.9))


class NormalModule(QuantileModule):
    def forward(self, batch):
        centre, scale, _ = super().forward(batch).values.unbind(-1)
        return torch.distributions.Normal(centre, scale.exp())


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (models.Neural(QuantileModule), {}),
        (models.Neural(NormalModule), {}),
        (models.CNN(batch_norm=True), {"gradient_clip_val": 0.1, "early_stopping": 1, "validation_share": 0.2}),
        (models.Auto(weights="train", version=1), {"batch_size": 4096}),
    ],
    ids=["quantiles", "distribution", "clipping", "auto"],
)
def test_heads_clipping_and_auto_keep_the_host_out_of_the_step(small, model, settings):
    def forecast(data, accelerator):
        trainer = Trainer(max_epochs=2, accelerator=accelerator, optimizer="sgd", **settings)
        fitted = mortorch.fit(model, data, ensemble=Ensemble(2), trainer=trainer, intervals=Intervals(noise=False))
        return fitted.forecast(2).rate.log().cpu()

    expected = forecast(small, "cpu")
    with SecondDevice() as device, watch_optimiser_steps(device) as steps:
        close(forecast(small.to(DEVICE), "meta"), expected, 1e-4)
    assert steps
    assert not [step for step in steps if step.copies or step.synchronisations]


def test_auto_trains_and_forecasts_on_a_device_as_on_the_host(small, monkeypatch):
    monkeypatch.setattr("mortorch.procedures.auto.training._STEPS_PER_EPOCH", 1)
    monkeypatch.setattr("mortorch.procedures.auto.simulated_panels.WINDOW_YEARS", 8)

    def paths(data, accelerator):
        trainer = Trainer(max_epochs=1, accelerator=accelerator, optimizer="sgd", schedule="constant")
        return mortorch.fit("auto_v2_1999", data, trainer=trainer).forecast(2).sample(3).log().cpu()

    data = small.select(years=(2000, 2009))
    expected = paths(data, "cpu")
    with SecondDevice():
        close(paths(data.to(DEVICE), "meta"), expected, 1e-4)


def test_a_copy_in_the_step_would_be_seen(small, monkeypatch):
    monkeypatch.setattr(
        "mortorch.models.neural.parts.embedding.constants", lambda values, like: like.new_tensor(values)
    )
    with SecondDevice() as device, watch_optimiser_steps(device) as steps:
        fit_named("ffnn", small, ON_DEVICE, "intervals.noise=false", "trainer.max_epochs=1", "trainer.batch_size=900")
    assert all("embedding.py" in step.copies[0] for step in steps)


def test_gradients_folds_and_checkpoints_cross_the_devices(small, tmp_path):
    annuity, quiet = actuarial.Annuity(age=65, term=2), "intervals.noise=false"
    with SecondDevice():
        fitted = fit_named("cnn", small, ON_DEVICE, quiet)
        found, (log_rate, known) = actuarial.sensitivity(fitted, annuity, 2), fitted.in_sample(small)
        fitted.save(tmp_path / "checkpoint")
        trainer = Trainer(max_epochs=1, accelerator="meta")
        folds = cross_validate(models.CNN(), small.to(DEVICE), 2, ensemble=Ensemble(2), trainer=trainer)
    loaded = mortorch.load(tmp_path / "checkpoint")
    # Opened on a machine without the GPU that trained it.
    without = loaded.with_arguments(options=Options(trainer=Trainer(devices=[7]), intervals=Intervals(noise=False)))
    expected = actuarial.sensitivity(without, annuity, 2)
    for name, gradient in expected.parameters.items():
        assert gradient.any()
        close(found.parameters[name], gradient, 1e-5)
    close(log_rate[known], without.in_sample(small)[0][known], 1e-5)
    on_cpu = cross_validate(models.CNN(), small, 2, ensemble=Ensemble(2), trainer=Trainer(max_epochs=1))
    pd.testing.assert_frame_equal(folds, on_cpu, rtol=1e-3)


def checked(data, monkeypatch):
    monkeypatch.setattr(device_check, "_MODELS", {"anchored": device_check._MODELS["anchored"]})
    options = Options(ensemble=Ensemble(2), trainer=Trainer(max_epochs=1, batch_size=128, accelerator="meta"))
    with SecondDevice():
        (table,) = device_check.check(Study(None, data, options, {})).values()
    return table


def test_the_device_check_passes_a_sound_device(small, monkeypatch):
    (row,) = checked(small, monkeypatch).itertuples()
    assert row.agrees
    assert max(row.difference, row.loss_difference, row.gradient_difference) < 1e-4


def test_the_device_check_fails_on_wrong_gradients_that_no_forecast_shows(small, monkeypatch):
    computed = second_device._computed

    def without_relu_gradients(func, *arguments):
        result = computed(func, *arguments)
        return computed(torch.ops.aten.zero_.default, (result,), {}, True) if "threshold_back" in str(func) else result

    monkeypatch.setattr(second_device, "_computed", without_relu_gradients)
    with pytest.raises(MortorchError, match=r"CPU: anchored by 1 \(gradient_difference, at most 0.05\)$"):
        checked(small, monkeypatch)


def test_the_device_check_fails_on_a_wrong_loss(small, monkeypatch):
    sound = Anchored.cell_losses

    def shifted(*arguments):
        cells = sound(*arguments)
        return cells + 0.1 * cells.is_meta

    monkeypatch.setattr(Anchored, "cell_losses", shifted)
    with pytest.raises(MortorchError, match=r"CPU: anchored by \S+ \(loss_difference, at most 0.002\)$"):
        checked(small, monkeypatch)
