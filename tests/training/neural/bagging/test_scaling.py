import pytest
import torch

import mortorch
from mortorch import Ensemble, MortorchError, Trainer, models
from mortorch.training.neural.fitting import set_up
from mortorch.training.neural.hardware.memory import chunk_for
from mortorch.training.options import Options
from tests.helpers import fit_named, same_forecast


@pytest.mark.slow
def test_two_processes_train_the_same_ensemble_as_one(small, monkeypatch, tmp_path):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    fits = []
    for devices in (1, 2):
        trainer = Trainer(
            max_epochs=2,
            batch_size=32,
            accelerator="cpu",
            devices=devices,
            resume_dir=str(tmp_path / str(devices)),
            save_every=0,
        )
        fits.append(mortorch.fit(models.CNN(), small, ensemble=Ensemble(6, chunk=2), trainer=trainer))
    assert same_forecast(fits[0].forecast(3), fits[1].forecast(3))
    assert torch.equal(fits[0].losses, fits[1].losses)
    states = [mortorch.training.storage.read(min((tmp_path / name).glob("*.safetensors"))) for name in "12"]
    assert torch.equal(*(state["optimizers"][1]["state"][0]["exp_avg"] for state in states))


def test_merging_and_growing_give_the_ensemble_that_is_trained_at_once(small):
    whole, first = (fit_named("cnn", small, f"ensemble.size={size}") for size in (4, 2))
    second = fit_named("cnn", small, "ensemble.size=2", "ensemble.first_member=2")
    assert torch.equal(mortorch.merge([first, second]).forecast(3).rate, whole.forecast(3).rate)
    assert same_forecast(mortorch.grow(first, small, 2).forecast(3), whole.forecast(3))
    with pytest.raises(MortorchError, match="share members"):
        mortorch.merge([whole, second])
    with pytest.raises(MortorchError, match="differ in their network or training data"):
        mortorch.merge([first, fit_named("cnn", small.select(years=(1981, 2009)), "seed=1")])
    with pytest.raises(MortorchError, match="not the data"):
        mortorch.grow(first, small.select(years=(1981, 2009)), 2)


def test_chunks_follow_the_memory_and_the_batch(example):
    network, examples, targets, options = set_up(models.CNN(), example, Options())

    def chunk(batch, gigabytes):
        return chunk_for(network, examples.inputs, targets, options.loss, batch, gigabytes * 2**30)

    first_layer = 100 * 10 * 99 * 8 * 4
    assert 2**30 / (20 * first_layer) < chunk(100, 1) < 2**30 / (3 * first_layer)
    assert chunk(100, 8) / chunk(100, 1) == pytest.approx(8, rel=0.05)
    assert chunk(50, 8) / chunk(100, 8) == pytest.approx(2, rel=0.05)
    assert chunk(100, 0) == 1


@pytest.mark.parametrize("name", ["cnn", "ffnn", "lstm", "anchored"])
def test_mixed_precision_trains_like_full_precision(small, name):
    full, mixed = (
        fit_named(name, small, f"trainer.precision={precision}", "intervals.noise=false").losses
        for precision in ("32-true", "bf16-mixed")
    )
    assert not torch.equal(full, mixed)
    torch.testing.assert_close(mixed, full, rtol=0.2, atol=0)


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_two_gpus_agree_with_one(small):
    one, two = (
        fit_named("cnn", small, "trainer=multi_gpu", f"trainer.devices={count}").forecast(2).rate for count in (1, 2)
    )
    torch.testing.assert_close(one, two, rtol=1e-3, atol=0)
