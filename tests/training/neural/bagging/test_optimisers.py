"""A member of a stacked ensemble is that member trained alone in a plain torch loop."""

from functools import partial

import pytest
import torch
from torch import nn, optim
from torch.optim import lr_scheduler

import mortorch
from mortorch import Ensemble, Intervals, MortorchError, Trainer
from mortorch._utils.randomness import stream
from mortorch.models import CNN, Custom
from mortorch.training.neural.bagging.plan import bootstrap_sample

EPOCHS, BATCH, EXAMPLES = 3, 16, 80


class Perceptron(nn.Module):
    def __init__(self, ages, window):
        super().__init__()
        self.layers = nn.Sequential(nn.Flatten(), nn.Linear(ages * window, 6), nn.Tanh(), nn.Linear(6, ages))

    def forward(self, windows):
        return self.layers(windows)


def fit(data, loss=None, model=None, **trainer):
    settings = Trainer(**{"max_epochs": EPOCHS, "batch_size": BATCH, "schedule": "constant"} | trainer)
    return mortorch.fit(
        model or Custom(Perceptron),
        data,
        ensemble=Ensemble(3, chunk=2),
        trainer=settings,
        loss=loss,
        intervals=Intervals(noise=False),
    )


def alone(data, member, make_optimizer, make_scheduler=None, by_step=False, clip=None, loss=nn.functional.l1_loss):
    network = Custom(Perceptron)
    network.facts = network.study(data)
    (windows,), cells, _ = network.examples(data)
    targets, (centre, spread) = data.log_rates.flatten()[cells].float(), network.facts["scaling"][..., -1]
    module = network.spawn([stream(0, "weights", member)]).member(0).train().requires_grad_()
    optimizer = make_optimizer(module.parameters())
    scheduler = make_scheduler and make_scheduler(optimizer)
    sample = bootstrap_sample(0, member, EXAMPLES)
    for epoch in range(EPOCHS):
        losses = []
        for rows in sample[torch.randperm(EXAMPLES, generator=stream(0, "order", member, epoch))].split(BATCH):

            def closure(rows=rows):
                optimizer.zero_grad()
                value = loss(centre + spread * module(windows[rows]), targets[rows])
                value.backward()
                if clip:
                    clip(module.parameters())
                return value.detach()

            losses.append(optimizer.step(closure))
            if by_step:
                scheduler.step()
        if isinstance(scheduler, lr_scheduler.ReduceLROnPlateau):
            scheduler.step(sum(losses) / len(losses))
        elif scheduler and not by_step:
            scheduler.step()
    return module


def assert_members_equal(fitted, expected):
    for member in range(3):
        torch.testing.assert_close(fitted.member(member).state_dict(), expected(member).state_dict(), rtol=0, atol=2e-5)


OPTIMISERS = {
    "sgd": partial(optim.SGD, lr=0.5, momentum=0.9, weight_decay=0.01),
    "adamw": partial(optim.AdamW, lr=0.01, weight_decay=0.3),
    "nadam": partial(optim.NAdam, lr=0.01),
    "adafactor": partial(optim.Adafactor, lr=0.05),  # it couples the rows and columns of a matrix
}


@pytest.mark.parametrize("name", OPTIMISERS)
def test_with_clipping_and_a_scheduler(small, name):
    optimizer, scheduler = OPTIMISERS[name], partial(lr_scheduler.CosineAnnealingLR, T_max=EPOCHS)
    fitted = fit(small, optimizer=optimizer, schedule=lr_scheduler.CosineAnnealingLR, gradient_clip_val=0.05)
    clip = partial(nn.utils.clip_grad_norm_, max_norm=0.05)
    assert_members_equal(fitted, lambda member: alone(small, member, optimizer, scheduler, clip=clip))
    unclipped = alone(small, 0, optimizer, scheduler)
    assert not torch.allclose(fitted.member(0).layers[1].weight, unclipped.layers[1].weight, atol=1e-4)


def test_settings_by_name_and_a_schedule_by_step(small):
    scheduler = partial(lr_scheduler.OneCycleLR, max_lr=0.02)
    clipping = {"gradient_clip_val": 0.002, "gradient_clip_algorithm": "value"}
    fitted = fit(small, optimizer="radam", weight_decay=0.01, schedule=scheduler, **clipping)
    optimizer, clip = partial(optim.RAdam, weight_decay=0.01), partial(nn.utils.clip_grad_value_, clip_value=0.002)
    whole = partial(scheduler, total_steps=EPOCHS * EXAMPLES // BATCH)
    assert_members_equal(fitted, lambda member: alone(small, member, optimizer, whole, True, clip))


def test_each_member_has_its_own_plateau(small):
    optimizer = partial(optim.Adam, lr=0.01)
    scheduler = partial(lr_scheduler.ReduceLROnPlateau, patience=0, threshold=0.036, threshold_mode="abs")
    fitted = fit(small, optimizer=optimizer, schedule=scheduler)
    assert_members_equal(fitted, lambda member: alone(small, member, optimizer, scheduler))
    assert not torch.equal(fitted.losses, fit(small, optimizer=optimizer).losses)


def test_an_optimiser_that_evaluates_the_loss_itself(small):
    optimizer = partial(optim.LBFGS, lr=0.1, max_iter=2, history_size=2)
    fitted = fit(small, nn.MSELoss(), optimizer=optimizer, max_epochs=EPOCHS)
    assert_members_equal(fitted, lambda member: alone(small, member, optimizer, loss=nn.functional.mse_loss))


def root_mean_square(prediction, target):
    return (prediction - target).square().mean().sqrt()


@pytest.mark.parametrize("loss", [nn.HuberLoss(delta=0.1), nn.functional.smooth_l1_loss, root_mean_square])
def test_any_loss(small, loss):
    optimizer = OPTIMISERS["sgd"]
    assert_members_equal(
        fit(small, loss, optimizer=optimizer), lambda member: alone(small, member, optimizer, loss=loss)
    )


def test_a_loss_function_can_read_the_counts(small):
    def poisson(log_rate, observed):
        return observed.exposure * log_rate.exp() - observed.deaths * log_rate

    ours, theirs = (mortorch.fit("lc", small, loss=loss).log_rates for loss in (None, poisson))
    torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-4)


def test_torch_settings_survive_a_checkpoint_and_others_say_that_they_cannot(small, tmp_path):
    settings = {"optimizer": OPTIMISERS["nadam"], "schedule": partial(lr_scheduler.StepLR, step_size=1)}
    fit(small, nn.HuberLoss(delta=0.1), CNN(), gradient_clip_val=0.1, **settings).save(tmp_path / "torch")
    first = mortorch.load(tmp_path / "torch")
    whole = mortorch.fit(CNN(), small, **first.options.arguments() | {"ensemble": Ensemble(5)})
    torch.testing.assert_close(mortorch.grow(first, small, 2).forecast(2).rate, whole.forecast(2).rate)
    fitted = fit(small, root_mean_square)
    fitted.save(tmp_path / "ensemble")
    assert torch.equal(mortorch.load(tmp_path / "ensemble").forecast(2).rate, fitted.forecast(2).rate)
    with pytest.raises(MortorchError, match="root_mean_square, which a checkpoint cannot hold"):
        mortorch.grow(mortorch.load(tmp_path / "ensemble"), small, 1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"optimizer": "adamm"}, "must be one of"),
        ({"optimizer": optim.SGD([torch.zeros(1)])}, "a torch class or a functools.partial"),
        ({"optimizer": partial(optim.SGD, lr=1), "learning_rate": 2}, "give one"),
        ({"schedule": lr_scheduler.StepLR}, "step_size"),
        ({"logger": "csv"}, "must be a logger"),
        ({"callbacks": [print]}, "must be a lightning.Callback"),
        ({"loss": nn.HuberLoss}, r"write HuberLoss\(\)"),
        ({"loss": lambda prediction, target: (prediction - target).sum(-1)}, "a value per cell"),
    ],
)
def test_mistakes_are_named(small, settings, message):
    with pytest.raises(MortorchError, match=message):
        fit(small, **settings)
