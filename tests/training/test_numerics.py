"""`trainer.deterministic` and true float32. Without a GPU, these tests read torch's switches where networks compute."""

import os
from dataclasses import replace
from functools import partial

import lightning
import pytest
import torch

import mortorch
from mortorch import Ensemble, Intervals, MortorchError, Trainer, models
from mortorch.training.neural.hardware import kernel_trial, memory
from mortorch.training.numerics import determinism, without_tf32
from mortorch.training.options import Options
from mortorch.training.storage.identity import identity_of_fit
from tests.second_device import SecondDevice

cudnn = torch.backends.cudnn
ENFORCED = (True, True, False, ":4096:8")


def switches():
    algorithms = torch.are_deterministic_algorithms_enabled()
    return algorithms, cudnn.deterministic, cudnn.benchmark, os.environ.get("CUBLAS_WORKSPACE_CONFIG")


def precisions():
    return tuple(operation.fp32_precision for operation in (cudnn.conv, cudnn.rnn, torch.backends.cuda.matmul))


def fit(data, **settings):
    trainer = Trainer(**{"max_epochs": 1, "progress": False} | settings)
    model = models.CNN(kernel="auto" if "accelerator" in settings else "plain")
    return mortorch.fit(model, data, ensemble=Ensemble(2), trainer=trainer, intervals=Intervals(noise=False))


def noted_in_forward(monkeypatch, read):
    seen, forward = set(), models.CNN.forward
    monkeypatch.setattr(models.CNN, "forward", lambda *given: (seen.add(read()), forward(*given))[1])
    return seen


class RequireDeterminism(lightning.Callback):
    def on_train_batch_start(self, *_):
        assert switches() == ENFORCED


def test_it_holds_in_training_growing_and_prediction_and_no_longer(small, monkeypatch, tmp_path):
    monkeypatch.setattr(cudnn, "benchmark", True)
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":0:0")
    before, usual = switches(), fit(small).forecast(2).rate
    seen = noted_in_forward(monkeypatch, switches)
    fitted = fit(small, deterministic=True)
    fitted.save(tmp_path / "cnn.safetensors")
    assert torch.equal(mortorch.load(tmp_path / "cnn.safetensors").forecast(2).rate, usual)
    fitted.in_sample(small)
    mortorch.grow(fitted, small, 1)
    assert (seen, switches()) == ({ENFORCED}, before)


@pytest.mark.slow
def test_it_reaches_the_processes_that_a_fit_starts(small, environment):
    assert (
        fit(small, deterministic=True, accelerator="cpu", devices=2, callbacks=RequireDeterminism()).network.size == 2
    )


def test_a_factor_model_gives_the_same_fit(small):
    usual, strict = (mortorch.fit("lc", small, trainer={"deterministic": wanted}) for wanted in (False, True))
    assert torch.equal(usual.forecast(2).rate, strict.forecast(2).rate)


def test_neither_timings_nor_the_free_memory_decide(small, monkeypatch):
    asked = []
    monkeypatch.setattr(kernel_trial.Trial, "seconds_per_step", lambda *_: asked.append("time") or 1.0)
    monkeypatch.setattr(memory, "free_memory", lambda _: asked.append("memory") or 2**30)
    with SecondDevice():
        fitted = fit(small, accelerator="meta", deterministic=True)
        fitted.in_sample(small)
        assert (fitted.summary["kernel"], asked) == ("plain", [])
        fit(small, accelerator="meta")
    assert set(asked) == {"time", "memory"}


def test_an_operation_without_a_deterministic_algorithm_is_refused():
    before = switches()
    with pytest.raises(MortorchError, match=r"trainer\.deterministic cannot be kept: put_"), determinism(True):
        torch.zeros(2).put_(torch.tensor([0, 0]), torch.ones(2))
    assert switches() == before


def test_it_enters_an_identity_only_when_it_is_set():
    usual = Options()
    strict = replace(usual, trainer=Trainer(deterministic=True))
    first, second = (identity_of_fit("lc", None, options).settings for options in (usual, strict))
    assert (second.keys() - first.keys(), "deterministic" in usual.trainer.arguments()) == (
        {"trainer.deterministic"},
        False,
    )


def test_networks_predict_without_tf32(small, monkeypatch, request):
    products = torch.backends.cuda.matmul
    request.addfinalizer(partial(setattr, products, "fp32_precision", products.fp32_precision))
    products.fp32_precision = "tf32"
    fitted, seen = fit(small), noted_in_forward(monkeypatch, precisions)
    fitted.forecast(2)
    fitted.in_sample(small)
    assert (seen, precisions(), cudnn.allow_tf32) == ({("ieee",) * 3}, ("tf32",) * 3, True)


def test_cudnn_can_be_switched_off_without_tf32():
    """Recurrent modules do that for gradients."""
    with without_tf32(), cudnn.flags(enabled=False):
        assert not cudnn.enabled
