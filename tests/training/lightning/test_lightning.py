"""Callbacks, loggers and validation years, judged by their effect."""

from dataclasses import replace
from functools import partial

import lightning
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mortorch
from mortorch import Ensemble, Intervals, MortorchError, Trainer
from mortorch.evaluation import backtest
from mortorch.models import FFNN, Custom
from mortorch.models.neural.wrappers.custom import LinearFilter
from tests.helpers import close

BATCHES = 5
NOISY = {"learning_rate": 0.1, "max_epochs": 30}


def fit(data, validation=None, model=None, **trainer):
    settings = Trainer(**{"max_epochs": 3, "batch_size": 16, "schedule": "constant"} | trainer)
    return mortorch.fit(
        model or Custom(LinearFilter),
        data,
        ensemble=Ensemble(3, chunk=2),
        trainer=settings,
        validation=validation,
        intervals=Intervals(noise=False),
    )


def weights(fitted):
    return torch.cat([values.detach().flatten(1) for values in fitted.network.parameters()], 1)


@pytest.fixture
def later(example, small):
    return example.select(small.populations, ages=(60, 74), years=(2010, 2014))


class Diary(lightning.Callback):
    def __init__(self):
        self.events = []
        for hook in "train_batch_start before_zero_grad before_backward after_backward before_optimizer_step".split():
            setattr(self, f"on_{hook}", partial(self.note, hook))

    def note(self, hook, trainer, *_):
        self.events.append((hook, trainer.global_step))


def test_every_hook_fires_once_per_optimiser_step_and_changes_nothing(small):
    diary = Diary()
    watched = fit(small, callbacks=[diary])
    hooks = ["train_batch_start", "before_zero_grad", "before_backward", "after_backward", "before_optimizer_step"]
    assert diary.events == [(hook, step) for step in range(3 * BATCHES) for hook in hooks]
    assert torch.equal(weights(watched), weights(fit(small)))


def test_single_steps_and_the_fast_path_draw_the_same_dropout(small):
    settings = {"model": FFNN(hidden=[4], dropout=0.3), "max_epochs": 1}  # 113 batches
    assert torch.equal(weights(fit(small, callbacks=[Diary()], **settings)), weights(fit(small, **settings)))


class HalveInPlace(lightning.Callback):
    def on_after_backward(self, trainer, module):
        for values in module.parameters():
            values.grad.mul_(0.5)


class HalveByReplacing(lightning.Callback):
    def on_before_optimizer_step(self, trainer, module, optimizer):
        for values in module.parameters():
            values.grad = values.grad / 2


class HalveThroughTheOptimiser(lightning.Callback):
    def on_before_optimizer_step(self, trainer, module, optimizer):
        for group in optimizer.param_groups:
            for values in group["params"]:
                values.grad.mul_(0.5)


@pytest.mark.parametrize("callback", [HalveInPlace, HalveByReplacing, HalveThroughTheOptimiser])
@pytest.mark.parametrize("optimizer", ["sgd", lambda parameters, lr: torch.optim.SGD(parameters, lr)])
def test_halving_the_gradients_is_halving_the_learning_rate(small, callback, optimizer):
    halved = weights(fit(small, optimizer=optimizer, learning_rate=0.2, callbacks=[callback()]))
    close(halved, weights(fit(small, optimizer=optimizer, learning_rate=0.1)), 1e-6)
    assert (halved - weights(fit(small, optimizer=optimizer, learning_rate=0.2))).abs().max() > 1e-3


def test_the_learning_rate_monitor_logs_the_schedule(small, tmp_path):
    logger, schedule = CSVLogger(tmp_path), partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5)
    monitor = LearningRateMonitor("step")
    fit(small, learning_rate=0.08, schedule=schedule, logger=logger, callbacks=[monitor], log_every_n_steps=1)
    log = pd.read_csv(f"{logger.log_dir}/metrics.csv")
    rates = log.dropna(subset="lr-AdamW")
    assert rates["step"].tolist() == list(range(3 * BATCHES))
    assert rates["lr-AdamW"].tolist() == pytest.approx([0.08] * BATCHES + [0.04] * BATCHES + [0.02] * BATCHES)
    assert log.dropna(subset="train/loss")[["epoch", "step"]].to_numpy().tolist() == [[0, 4], [1, 9], [2, 14]]


def validation_losses(fitted):
    return fitted.tables()["validation_loss"].pivot(index="epoch", columns="member", values="loss")


def test_model_checkpoint_holds_the_weights_of_the_best_epoch(small, later, tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="val/loss")
    fitted = fit(small, later, callbacks=[saver], learning_rate=0.1, max_epochs=12)
    best = int(validation_losses(fitted).mean(axis=1).idxmin())
    saved = torch.load(saver.best_model_path)
    assert (saved["epoch"] + 1, saved["global_step"]) == (best, best * BATCHES)
    fitted.module.stack.load_state_dict(saved["members"])
    assert torch.equal(fitted.forecast(2).rate, fit(small, learning_rate=0.1, max_epochs=best).forecast(2).rate)


def test_each_member_stops_on_its_own_validation_loss_and_keeps_its_best_epoch(small, later, example):
    fitted = fit(small, later, early_stopping=2, **NOISY)
    curves, best = validation_losses(fitted), fitted.summary["best_epochs"]
    assert best == curves.idxmin().tolist()
    assert curves.count().tolist() == [epoch + 2 for epoch in best]
    assert len(set(best)) > 1
    assert fitted.summary["epochs"] == max(best) + 2 < 30
    whole = example.select(small.populations, ages=(60, 74), years=(1980, 2014))
    for member, epochs in enumerate(best):
        assert torch.equal(weights(fitted)[member], weights(fit(small, learning_rate=0.1, max_epochs=epochs))[member])
        one = replace(fitted, network=fitted.network.with_members([fitted.network.members(member, member + 1)]))
        errors = (one.in_sample(whole)[0] - whole.log_rates)[..., -5:]
        close(errors.abs().mean(), curves[member].min(), 1e-5)


def test_validation_years_reach_neither_gradients_nor_scaling(small, later, example):
    first, second = (fit(small, validation) for validation in (later, replace(later, deaths=later.deaths * 2)))
    assert torch.equal(first.losses, second.losses)
    assert torch.equal(first.losses, fit(small).losses)
    assert second.summary["val_loss"] > 2 * first.summary["val_loss"]
    by_number = fit(example.select(small.populations, ages=(60, 74), years=(1980, 2014)), 5)
    assert torch.equal(weights(by_number), weights(first))
    assert (first.forecast(1).years, by_number.forecast(1).years) == ((2010,), (2015,))
    with pytest.raises(MortorchError, match="must come after the training years"):
        fit(small, small.select(years=(2005, 2009)))


def test_lightnings_early_stopping_ends_the_run_and_starts_afresh_in_each_fit(small, later, tmp_path):
    stopper = EarlyStopping("val/loss", patience=2)
    fitted = fit(small, later, callbacks=[stopper], log_dir=str(tmp_path), **NOISY)
    means = validation_losses(fitted).mean(axis=1)
    assert fitted.summary["epochs"] == len(means) == means.idxmin() + 2 < 30
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [event.value for event in events.Scalars("val/loss")] == pytest.approx(means.tolist())
    assert len(events.Scalars("train/loss")) == len(means)
    assert torch.equal(weights(fit(small, later, callbacks=[stopper], **NOISY)), weights(fitted))
    with pytest.raises(MortorchError, match="needs validation years"):
        fit(small, callbacks=[stopper])


def test_a_backtest_validates_before_its_origin(small, later):
    settings = {
        "trainer": Trainer(max_epochs=4, learning_rate=0.1),
        "ensemble": Ensemble(2),
        "intervals": {"noise": False},
    }
    first, second = (
        backtest(Custom(LinearFilter), small, [2004], 3, validation=held, **settings) for held in (later, 5)
    )
    pd.testing.assert_frame_equal(first, second)


class Kill(lightning.Callback):
    def __init__(self, epoch=None):
        self.epoch, self.steps = epoch, []

    def on_train_batch_end(self, trainer, *_):
        self.steps.append(trainer.global_step)
        if trainer.current_epoch == self.epoch:
            raise RuntimeError("killed")


@pytest.mark.parametrize(
    "settings",
    [
        {"optimizer": "nadam", "schedule": torch.optim.lr_scheduler.CosineAnnealingLR},
        {"optimizer": "adafactor", "schedule": partial(torch.optim.lr_scheduler.ReduceLROnPlateau, patience=0)},
    ],
)
def test_a_resumed_run_keeps_its_schedule_best_epochs_and_patience(small, later, tmp_path, settings):
    def run(kill, **more):
        return fit(small, later, callbacks=[EarlyStopping("val/loss", 1e-3, 3), kill], **NOISY, **settings, **more)

    whole, resume, counter = run(Kill()), {"resume_dir": str(tmp_path), "save_every": 0}, Kill()
    epochs = whole.summary["epochs"]
    assert epochs < 30
    with pytest.raises(RuntimeError, match="killed"):
        run(Kill(epochs - 1), **resume)
    for _ in range(2):  # the second time, nothing is left to do
        resumed = run(counter, **resume)
        assert torch.equal(weights(resumed), weights(whole))
        assert resumed.summary["epochs"] == epochs
        assert counter.steps == list(range((epochs - 1) * BATCHES + 1, epochs * BATCHES + 1))
