"""Residuals and forecasts of an ensemble: in batches, with progress, and after the members are safe."""

import re

import pytest
import torch

import mortorch
from mortorch import Ensemble, Trainer, models
from mortorch._utils.randomness import stream
from mortorch.models.neural import recursive
from mortorch.training.neural import fitting, prediction
from mortorch.training.options import Options
from tests.helpers import close


def untrained(model, data, members):
    network, examples, _, _ = fitting.set_up(model, data, Options())
    return network.spawn([stream(member) for member in range(members)]).eval(), examples.inputs


@pytest.mark.parametrize("with_voters", [False, True])
def test_passes_of_some_members_give_the_moments_of_all(small, monkeypatch, with_voters):
    network, (windows,) = untrained(models.CNN(), small, 7)
    monkeypatch.setattr(prediction, "_OUTPUTS_PER_PASS", 3 * 64 * 15)
    voters = torch.rand(7, 80, generator=stream("voters")) < 0.5 if with_voters else torch.ones(7, 80, dtype=bool)
    fit = prediction.ensemble_fit(network, (windows,), 15, voters if with_voters else None)
    alone = torch.cat([network.member(index)(windows[None]) for index in range(7)]).double()
    assert torch.equal(fit.known[:, 0], voters.sum(0) >= 2)
    for example in fit.known[:, 0].nonzero().flatten():
        close(fit.mean[example], alone[voters[:, example], example].mean(0), 1e-5)
        close(fit.variance[example], alone[voters[:, example], example].var(0), 1e-5)


def test_a_thousand_members_get_many_examples_in_a_pass(example, monkeypatch):
    network, (windows,) = untrained(models.CNN(), example, 1)
    many, shapes = network.with_members([network.members(0, 1)] * 1000), []

    def forward(_, given):
        shapes.append(given.shape[:2])
        return given[..., -1].clone()

    monkeypatch.setattr(models.CNN, "forward", forward)
    prediction.ensemble_fit(many, (windows[:128],), 101)
    assert min(examples for _, examples in shapes) >= 64
    assert sum(members * examples for members, examples in shapes) == 1000 * 128
    assert many.countries_per_pass >= 16


@pytest.mark.parametrize("own_forecasts", [False, True])
@pytest.mark.parametrize("model", [models.CNN(), models.LSTM()], ids=["cnn", "lstm"])
def test_a_recursion_in_groups_of_members_is_that_of_all(small, monkeypatch, model, own_forecasts):
    network, _ = untrained(model, small, 5)
    whole = network.project(small, 3, own_forecasts)
    monkeypatch.setattr(recursive, "_MEMBER_WINDOWS_PER_PASS", 8)
    close(network.project(small, 3, own_forecasts), whole, 1e-5)
    alone = network.member(4).project(small, 3, True)[0]
    assert torch.allclose(whole[4], alone, atol=1e-4) == own_forecasts


@pytest.mark.parametrize("progress", [False, True])
def test_long_predictions_show_progress(small, monkeypatch, capsys, progress):
    monkeypatch.setattr("mortorch.training.progress._SECONDS_WITHOUT_BAR", 0)
    trainer = Trainer(max_epochs=1, progress=progress)
    mortorch.fit(models.Anchored(), small, ensemble=Ensemble(2), trainer=trainer).forecast(2)
    shown = capsys.readouterr().err
    assert ("residuals:" in shown, "forecast:" in shown) == (progress, progress)


@pytest.mark.parametrize("has_folder", [True, False])
def test_the_members_are_on_disk_before_the_residuals_begin(small, monkeypatch, tmp_path, has_folder):
    def fit():
        trainer = Trainer(max_epochs=1, resume_dir=str(tmp_path) if has_folder else None)
        return mortorch.fit(models.CNN(), small, ensemble=Ensemble(2), trainer=trainer)

    def out_of_memory(*_):
        assert list(tmp_path.glob("members_*"))
        raise MemoryError

    monkeypatch.setattr(fitting, "_SECONDS_WORTH_A_FILE", 0)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with monkeypatch.context() as failing:
        failing.setattr(fitting, "fit_noise", out_of_memory)
        with pytest.raises(MemoryError) as failure:
            fit()
    saved = mortorch.load(re.search(r"safe in (\S+),", failure.value.__notes__[0])[1])
    assert torch.equal(saved.forecast(2).rate, fit().forecast(2).rate)
    assert not list(tmp_path.glob("members_*"))
