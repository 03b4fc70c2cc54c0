import sys
import tomllib
import warnings
from dataclasses import replace

import pytest
import torch
from packaging.requirements import Requirement

import mortorch
from mortorch import MortorchError, MortorchWarning
from mortorch._utils.randomness import stream
from mortorch.models import CNN, FFNN
from mortorch.models.neural.kernels import banded
from mortorch.training.losses import AbsoluteError
from mortorch.training.neural.bagging.plan import Supervised
from mortorch.training.neural.fitting import set_up
from mortorch.training.neural.hardware.kernel_choice import choose_kernel
from mortorch.training.neural.hardware.kernel_trial import Trial, WrongKernelError
from mortorch.training.options import Options
from tests.helpers import ROOT, fit_named, randn
from tests.second_device import CPU, DEVICE, SecondDevice

MEMBERS = 10
convolve = banded.convolve


def prepared(model, data):
    network, examples, targets, _ = set_up(model, data, Options())
    return network, Supervised(examples.inputs, targets), AbsoluteError()


def choose(model, data, device=DEVICE, kept=None):
    given = prepared(model, data)
    with SecondDevice():
        return choose_kernel(*given, members=MEMBERS, batch_size=8, device=device, precision="32-true", kept=kept)


@pytest.fixture
def banded_calls(monkeypatch):
    calls = []
    monkeypatch.setattr(banded, "convolve", lambda *given: (calls.append(1), convolve(*given))[1])
    return calls


@pytest.fixture
def banded_is_fastest(monkeypatch):
    seconds = {"plain": 2.0, "banded": 1.0}
    monkeypatch.setattr(Trial, "seconds_per_step", lambda _, network: seconds[network.chosen_kernels[DEVICE.type]])
    return seconds


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"architecture": "ccpd", "pooling": "max", "filter_size": 2},
        {"batch_norm": True},
        {"architecture": "cpc", "filter_size": 2, "pool_size": 3},
        {"architecture": "c", "filter_size": 10},
    ],
    ids=str,
)
def test_banded_products_equal_grouped_convolutions(small, settings, banded_calls):
    windows, results = randn(3, 7, 15, 10), []
    for kernel in ("plain", "banded"):
        network = prepared(CNN(kernel=kernel, **settings), small)[0].spawn([stream(seed) for seed in range(3)]).double()
        for layer in network.stack.convolutions:
            layer.bias.data = randn(*layer.bias.shape) / 10
        output = network(windows)
        results.append([output, *torch.autograd.grad(output.square().sum(), list(network.parameters()))])
    assert banded_calls
    torch.testing.assert_close(*results, rtol=1e-9, atol=1e-9)


def test_a_network_without_alternatives_is_left_alone(small):
    choice = choose(FFNN(), small)
    assert (choice.name, choice.seconds) == (None, {})


@pytest.mark.parametrize(
    ("settings", "name"),
    [({}, "numba"), ({"batch_norm": True}, "plain"), ({"fused": False}, "plain"), ({"kernel": "banded"}, "banded")],
)
def test_the_cpu_chooses_without_a_trial(small, settings, name):
    choice = choose(CNN(**settings), small, CPU)
    assert (choice.name, choice.seconds) == (name, {})


def test_every_candidate_is_timed_and_no_random_state_moves(small):
    state = torch.get_rng_state()
    with warnings.catch_warnings(action="error", category=MortorchWarning):
        choice = choose(CNN(), small)
    assert choice.seconds.keys() == {"plain", "banded"}
    assert torch.equal(state, torch.get_rng_state())


def test_the_fastest_is_taken_and_runs_on_that_device_only(small, banded_is_fastest, banded_calls):
    choice = choose(CNN(), small)
    assert (choice.name, choice.seconds) == ("banded", banded_is_fastest)
    network, windows = choice.network.spawn([stream(0)]), randn(1, 4, 15, 10).float()
    banded_calls.clear()
    network(windows)
    assert not banded_calls
    with SecondDevice():
        network.to(DEVICE)(windows.to(DEVICE))
    assert banded_calls
    banded_is_fastest["plain"] = 0.5
    assert choose(CNN(), small).name == "plain"


@pytest.mark.parametrize(
    ("kernel", "kept", "name"), [("plain", None, "plain"), ("auto", "plain", "plain"), ("banded", "plain", "banded")]
)
def test_a_pinned_or_kept_kernel_is_not_timed(small, banded_is_fastest, kernel, kept, name):
    choice = choose(CNN(kernel=kernel), small, kept=kept)
    assert (choice.name, choice.seconds) == (name, {})


@pytest.mark.parametrize(("kernel", "kept"), [("triton", None), ("auto", "triton")])
def test_a_kernel_of_another_device_is_replaced_with_a_warning(small, kernel, kept):
    with pytest.warns(MortorchWarning, match="triton does not run on the device cpu"):
        assert choose(CNN(kernel=kernel), small, CPU, kept).name == "numba"


def crashes(images, weight, bias):
    raise RuntimeError("no kernel image is available")


def forgets_the_bias(images, weight, bias):
    return convolve(images, weight, 0 * bias)


def has_a_wrong_gradient(images, weight, bias):
    return convolve(images, weight + (weight - weight.detach()) / 10, bias)


def fails_the_last_member(images, weight, bias):
    return convolve(torch.cat([images[:-1], images[:1]]), weight, bias)


def gives_nan(images, weight, bias):
    return convolve(images, weight, bias) * torch.nan


@pytest.mark.parametrize("kernel", ["auto", "banded"])
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (crashes, "no kernel image"),
        (forgets_the_bias, "the output differs"),
        (has_a_wrong_gradient, "the gradient of convolutions.0.weight differs"),
        (fails_the_last_member, "the output differs"),
        (gives_nan, "the output differs"),
    ],
)
def test_a_failing_or_wrong_candidate_falls_back(small, monkeypatch, banded_is_fastest, kernel, fault, cause):
    monkeypatch.setattr(banded, "convolve", fault)
    with pytest.warns(MortorchWarning, match=f"banded failed its trial.*{cause}"):
        choice = choose(CNN(kernel=kernel), small)
    assert choice.name == "plain"
    assert "banded" not in choice.seconds


def test_a_missing_triton_falls_back(small, monkeypatch, banded_is_fastest):
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.setattr(CNN, "kernels_for", lambda *_: ("triton", "plain", "banded"))
    with pytest.warns(MortorchWarning, match="triton failed its trial.*needs Triton"):
        assert choose(CNN(), small).name == "banded"


def test_a_fault_of_mixed_precision_alone_is_found(small, monkeypatch):
    network, *rest = prepared(CNN(), small)
    trial = Trial(network.with_kernel("plain", CPU), *rest, MEMBERS, 8, CPU, "bf16-mixed")
    trial.check(network.with_kernel("banded", CPU))
    monkeypatch.setattr(banded, "convolve", lambda *given: convolve(*given) * (1 + torch.is_autocast_enabled("cpu")))
    with pytest.raises(WrongKernelError, match="bf16-mixed"):
        trial.check(network.with_kernel("banded", CPU))


@pytest.mark.parametrize(("platform", "is_tried"), [("linux", True), ("win32", False), ("darwin", False)])
def test_a_missing_triton_is_only_asked_for_where_it_has_a_wheel(monkeypatch, platform, is_tried):
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.setattr(sys, "platform", platform)
    assert ("triton" in CNN().kernels_for(torch.device("cuda"))) == is_tried
    assert CNN().kernels_for(CPU)[0] == "numba"


def test_the_extra_admits_the_triton_of_the_oldest_torch_and_is_for_linux():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (extra,) = map(Requirement, project["optional-dependencies"]["triton"])
    assert "torch>=2.6" in project["dependencies"]
    assert "3.2.0" in extra.specifier  # what its CUDA builds pin
    installs = [extra.marker.evaluate({"sys_platform": platform}) for platform in ("linux", "win32", "darwin")]
    assert installs == [True, False, False]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kernel": "cudnn"}, "model.kernel must be one of"),
        ({"kernel": "banded", "fused": False}, "excludes"),
        ({"kernel": "triton", "batch_norm": True}, "no batch normalisation"),
        ({"kernel": "numba", "architecture": "cpc"}, "a last convolution with pooling"),
    ],
)
def test_a_kernel_that_cannot_take_effect_is_refused(settings, message):
    with pytest.raises(MortorchError, match=message):
        CNN(**settings)


@pytest.mark.parametrize("kernel", ["banded", "triton"])
def test_a_checkpoint_predicts_whatever_kernel_it_names(small, tmp_path, kernel):
    fitted = fit_named("cnn", small, "intervals.noise=false")
    network = fitted.network.with_arguments(kernel=kernel)
    network.restore(fitted.network.learned())
    replace(fitted, network=network).save(tmp_path / "cnn.safetensors")
    found = mortorch.load(tmp_path / "cnn.safetensors").forecast(3).rate
    torch.testing.assert_close(found, fitted.forecast(3).rate, rtol=1e-5, atol=0)
