"""Factor models in a loop of one's own, and under Lightning's settings."""

from functools import partial

import lightning
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import mortorch
from mortorch import MortorchError, MortorchWarning, Trainer, models
from tests.helpers import close


@pytest.fixture(scope="module")
def split(small):
    return small.select(years=(1980, 2004)), small.select(years=(2005, 2009))


def half_deviance(forecast, data):
    expected = forecast.rate * data.exposure
    return (expected - data.deaths + data.deaths * (data.deaths / expected).log()).mean().item()


def reaches_newton_by_plain_adam(data):
    newton, module = mortorch.fit(models.LeeCarter(), data), mortorch.to_module(models.LeeCarter(), data)
    first = module.predictor().summary
    assert not first["converged"]
    assert first["log_likelihood"] < newton.summary["log_likelihood"] - 10
    optimizer = torch.optim.Adam(module.parameters(), lr=0.01)
    for _ in range(600):
        optimizer.zero_grad()
        module.loss().backward()
        optimizer.step()
    fitted = mortorch.to_predictor(module)
    assert fitted.summary["log_likelihood"] == pytest.approx(newton.summary["log_likelihood"], abs=1)
    close(fitted.values["age_effect"].sum(1), 1)
    close(fitted.log_rates, module().detach())
    for part in ("rate", "upper"):
        close(getattr(fitted.forecast(20), part) / getattr(newton.forecast(20), part), 1, 0.005)


def test_plain_adam_on_simulated_data(small):
    reaches_newton_by_plain_adam(small)


def test_plain_adam_on_real_data(real_data):
    data = mortorch.read(real_data / "hmd", ["GBRTENW"])
    reaches_newton_by_plain_adam(data.select(sexes=["male"], ages=(0, 100), years=(1961, 2011)))


@pytest.mark.parametrize(("model", "validates"), [(models.CAE(), False), (models.Hybrid(hidden=4), True)])
def test_a_lightning_trainer_takes_the_module(split, model, validates, tmp_path):
    module = mortorch.to_module(model, split[0], validation=split[1] if validates else None)
    before = module.loss().item()
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", default_root_dir=tmp_path, enable_progress_bar=False)
    trainer.fit(module)
    assert module.loss() < before
    module.predictor().save(tmp_path / "own")
    loaded = mortorch.load(tmp_path / "own")
    close(mortorch.to_module(loaded, split[0])().detach(), module().detach())
    if validates:
        loss = half_deviance(loaded.forecast(5), split[1])
        assert trainer.callback_metrics["val/loss"].item() == pytest.approx(loss, rel=1e-5)


@pytest.mark.parametrize("model", [models.LeeCarter(), models.Hybrid()])
def test_a_model_without_data_cannot_be_called(model):
    with pytest.raises(MortorchError, match=r"mortorch\.to_module"):
        model()


@pytest.mark.parametrize("algorithm", ["norm", "value"])
def test_a_fit_equals_a_plain_loop(split, algorithm):
    sgd = partial(torch.optim.SGD, lr=0.1, momentum=0.5, weight_decay=0.01)
    halving = partial(torch.optim.lr_scheduler.StepLR, step_size=1, gamma=0.5)
    trainer = Trainer(sgd, 2, schedule=halving, gradient_clip_val=1e-3, gradient_clip_algorithm=algorithm)
    module = mortorch.to_module(models.Hybrid(hidden=4), split[0])
    optimizer = sgd(module.parameters())
    scheduler = halving(optimizer)
    for _epoch in range(2):
        for _step in range(50):
            optimizer.zero_grad()
            module.loss().backward()
            getattr(torch.nn.utils, f"clip_grad_{algorithm}_")(module.parameters(), 1e-3)
            optimizer.step()
        scheduler.step()
    close(mortorch.fit(models.Hybrid(hidden=4), split[0], trainer=trainer).log_rates, module().detach())


class Freeze(lightning.Callback):
    def __init__(self):
        self.steps = []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.steps.append(trainer.global_step)
        for values in module.parameters():
            values.grad.zero_()


def test_a_gradient_hook_acts_on_every_step(small):
    freeze = Freeze()
    fitted = mortorch.fit(models.LeeCarter(), small, trainer=Trainer("adam", 2, callbacks=[freeze]))
    assert freeze.steps == list(range(100))
    close(fitted.log_rates, mortorch.to_module(models.LeeCarter(), small)().detach())


@pytest.mark.parametrize("by_callback", [False, True])
def test_early_stopping_keeps_the_best_epoch(split, by_callback, tmp_path):
    class Spoil(lightning.Callback):
        def on_train_epoch_start(self, trainer, module):
            module.model.moves["level"].data += 1000 * (trainer.current_epoch >= 2)

    saver = ModelCheckpoint(tmp_path, "{epoch}", monitor="val/loss")
    callbacks = [Spoil(), saver, LearningRateMonitor(), *[EarlyStopping("val/loss", patience=2)] * by_callback]
    settings = {"callbacks": callbacks, "early_stopping": 0 if by_callback else 2, "learning_rate": 0.01}
    trainer = Trainer("adam", 20, logger=CSVLogger(tmp_path, "", ""), **settings)
    fitted = mortorch.fit(models.LeeCarter(), split[0], validation=split[1], trainer=trainer)
    log = pd.read_csv(tmp_path / "metrics.csv")
    curve, summary = log["val/loss"].dropna().to_numpy(), fitted.summary
    assert summary["iterations"] == len(curve) == summary["best_epoch"] + 2
    assert summary["val_loss"] == pytest.approx(curve.min())
    assert summary["val_loss"] == pytest.approx(half_deviance(fitted.forecast(5), split[1]))
    assert saver.best_model_path.endswith(f"epoch={curve.argmin()}.ckpt")
    assert log["lr-AdamW"].dropna().iloc[0] == 0.01


def test_held_out_years_choose_the_epochs(small, split):
    trainer = Trainer("adam", 3, learning_rate=0.02)
    chosen = mortorch.fit(models.LeeCarter(), split[0], validation=split[1], trainer=trainer).summary
    fitted = mortorch.fit(models.LeeCarter(), small, validation=5, trainer=trainer)
    assert (fitted.summary["val_loss"], fitted.summary["iterations"]) == (chosen["val_loss"], chosen["best_epoch"])
    assert fitted.forecast(1).years == (2010,)


def test_newton_validates_once_on_the_shared_cells(split, tmp_path):
    early, later = split[0].select(countries=["simulated_B"]), split[1].select(ages=(62, 70), years=(2007, 2009))
    fitted = mortorch.fit(
        models.LeeCarter(), early, validation=later, trainer=Trainer(logger=CSVLogger(tmp_path, "", ""))
    )
    assert torch.equal(fitted.log_rates, mortorch.fit(models.LeeCarter(), early).log_rates)
    loss = half_deviance(fitted.forecast(5).select(ages=(62, 70), years=(2007, 2009)), later.select(early.populations))
    assert fitted.summary["val_loss"] == pytest.approx(loss)
    assert pd.read_csv(tmp_path / "metrics.csv")["val/loss"].tolist() == pytest.approx([loss])
    with pytest.warns(MortorchWarning, match="no validation loss"):
        mortorch.fit(models.LeeCarter(), early, validation=later.select(countries=["simulated_A"]))


def test_settings_that_newton_cannot_follow_give_one_warning(small):
    trainer = Trainer(weight_decay=0.1, gradient_clip_val=1, schedule="cosine", callbacks=[Freeze()])
    with pytest.warns(
        MortorchWarning,
    ) as caught:
        mortorch.fit(models.LeeCarter(), small, validation=3, trainer=trainer)
    of_settings, of_hooks = (str(warning.message) for warning in caught)
    assert all(word in of_settings for word in ("validation", "schedule", "decay", "clip", "optimizer=adam"))
    assert "gradient hooks" in of_hooks
