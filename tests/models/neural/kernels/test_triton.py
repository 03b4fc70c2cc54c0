"""These tests need Triton, and a GPU or TRITON_INTERPRET=1. With that variable set, they are never skipped."""

import os
import subprocess
import sys
from importlib.util import find_spec
from itertools import pairwise, product

import pytest
import torch
from omegaconf import OmegaConf
from torch.nn import functional

from mortorch.data.observations import Observations
from mortorch.models import CNN
from mortorch.training.losses import AbsoluteError
from mortorch.training.neural.bagging.plan import Supervised
from mortorch.training.neural.hardware.kernel_trial import Trial
from tests.helpers import ROOT, randn

INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
DEVICE = torch.device("cpu" if INTERPRETED else "cuda")
AGES = 101
pytestmark = pytest.mark.skipif(
    not INTERPRETED and not (torch.cuda.is_available() and find_spec("triton")),
    reason="needs Triton, and a GPU or TRITON_INTERPRET=1 as in .ci/run",
)


def searched(name):
    choices = OmegaConf.load(ROOT / "conf/search/cnn.yaml").hydra.sweeper.params[f"model.{name}"]
    return [int(word) if word.isdigit() else word for word in choices.removeprefix("choice(")[:-1].split(", ")]


def fused_blocks_of_table_4_9():
    """Channels, height, width, filters, filter size and pooling of every cp block."""
    blocks = set()
    for layers, filters, size, pooling in product(
        *map(searched, ("architecture", "filters", "filter_size", "pooling"))
    ):
        channels, height, width = 1, AGES, 10
        for layer, following in pairwise(layers):
            if layer == "c":
                if following == "p":
                    blocks.add((channels, height, width, filters, size, pooling))
                shrink = 2 if following == "p" else 1
                channels, height, width = filters, (height - size + 1) // shrink, (width - size + 1) // shrink
    return sorted(blocks)


def convolve_blocks(*arguments):
    from mortorch.models.neural.kernels import triton_operator

    return triton_operator.convolve_blocks(*arguments)


def whole_numbers(members, examples, channels, height, width, filters, size):
    """Images, weight and bias whose sums are exact in any order, with many ties and zeros."""
    shapes = (members, examples, channels, height, width), (members, filters, channels, size, size), (members, filters)
    return [(2 * randn(*shape, seed=seed)).round().float() for seed, shape in enumerate(shapes)]


def assert_equals_torch(images, weight, bias, pooling, to_images=True):
    inputs = [images.requires_grad_(to_images), weight.requires_grad_(), bias.requires_grad_()]
    pool = functional.max_pool2d if pooling == "max" else functional.avg_pool2d
    expected = torch.stack([pool(functional.conv2d(*member).relu(), 2) for member in zip(*inputs, strict=True)])
    found = convolve_blocks(images.to(DEVICE), [(weight.to(DEVICE), bias.to(DEVICE))], pooling == "max").cpu()
    assert torch.equal(found, expected)
    upstream, inputs = (2 * randn(*expected.shape)).round().float(), inputs[0 if to_images else 1 :]
    for ours, theirs in zip(
        *(torch.autograd.grad(output, inputs, upstream) for output in (found, expected)), strict=True
    ):
        assert torch.equal(ours, theirs)


def test_the_table_has_three_kinds_of_block():
    assert len(fused_blocks_of_table_4_9()) == 3 * 3 * 2 * 2


@pytest.mark.parametrize("block", fused_blocks_of_table_4_9(), ids=str)
def test_values_and_gradients_equal_torchs_for_table_4_9(block):
    assert_equals_torch(*whole_numbers(1, 1, *block[:-1]), block[-1])


@pytest.mark.parametrize("pooling", ["average", "max"])
def test_members_and_examples_do_not_mix(pooling):
    assert_equals_torch(*whole_numbers(3, 5, 2, 9, 8, 3, 2), pooling)


def test_a_batch_of_several_parts():
    assert_equals_torch(*whole_numbers(2, 7, 1, AGES, 10, 5, 3), "average", to_images=False)


def test_images_may_have_any_strides():
    images, weight, bias = whole_numbers(2, 3, 3, 7, 6, 4, 3)
    assert_equals_torch(images.movedim(2, -1).contiguous().movedim(-1, 2), weight, bias, "max")
    assert_equals_torch(images[:1].expand_as(images), weight, bias, "max")


@pytest.mark.skipif(not INTERPRETED, reason="a GPU would have to hold 8 GB, of which the CPU touches a few pages")
@pytest.mark.parametrize("axis", [0, 1], ids=["members", "examples"])
def test_offsets_pass_32_bits(tmp_path, axis):
    images, weight, bias = whole_numbers(*((3, 1), (1, 3))[axis], 1, 5, 5, 2, 2)
    strides = list(images.stride())
    strides[axis] = 2**30
    sparse_file = torch.from_file(str(tmp_path / "images"), shared=True, size=2**31 + images.numel())
    assert_equals_torch(sparse_file.as_strided(images.shape, strides).copy_(images), weight, bias, "max", False)


@pytest.mark.parametrize("pooling", ["average", "max"])
def test_prediction_keeps_nan(pooling):
    images, weight, bias = (tensor.to(DEVICE) for tensor in whole_numbers(2, 1, 1, 5, 5, 2, 2))
    bias[0] = torch.nan
    with torch.no_grad():
        found = convolve_blocks(images, [(weight, bias)], pooling == "max")
    assert found[0].isnan().all()
    assert found[1].isfinite().all()


@pytest.mark.parametrize(("architecture", "precision"), [("cpcpd", "32-true"), ("ccp", "bf16-mixed")])
def test_a_whole_network_passes_its_trial(small, monkeypatch, architecture, precision):
    from mortorch.models.neural.kernels import triton_operator

    launched, launch = set(), triton_operator.launch
    monkeypatch.setattr(
        triton_operator, "launch", lambda kernel, *rest, **named: (launched.add(kernel), launch(kernel, *rest, **named))
    )
    network = CNN(architecture, filters=3)
    network.facts = network.study(small)
    examples = Supervised(network.examples(small).inputs, Observations(*torch.ones(4, 80, 15)))
    trial = Trial(network.with_kernel("plain", DEVICE), examples, AbsoluteError(), 2, 3, DEVICE, precision)
    trial.check(network.with_kernel("triton", DEVICE))
    assert len(launched) == 3


def test_kernels_compile_for_three_generations_of_gpu(tmp_path):
    """In a process of its own, as Triton decides on import whether it interprets."""
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "tests.models.neural.kernels.triton_compilation"]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    kernels = ("forward", "backward_to_filters", "backward_to_images")
    assert set(done.stdout.splitlines()) == {f"{kernel} sm_{gpu}" for kernel in kernels for gpu in (75, 80, 90)}
