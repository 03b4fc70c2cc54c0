import pytest
import torch
from torch.nn import functional

from mortorch.models.neural.kernels import buffers, cpu_operator
from mortorch.models.neural.kernels.buffers import reusable_empty
from mortorch.models.neural.kernels.lanes import LANES
from tests.helpers import randn


def whole_numbers(*shapes):
    """Their sums are exact in any order, and have many ties and zeros."""
    return [(2 * randn(*shape, seed=seed)).round().float().requires_grad_() for seed, shape in enumerate(shapes)]


def two_blocks(members, examples):
    shapes = (members, 10, 1, 3, 3), (members, 10), (members, 10, 10, 3, 3), (members, 10)
    images, *parameters = whole_numbers((members, examples, 1, 101, 10), *shapes)
    return images, [tuple(parameters[:2]), tuple(parameters[2:])]


def by_torch(images, layers):
    for layer in layers:
        sums = [functional.conv2d(*member) for member in zip(images, *layer, strict=True)]
        images = torch.stack([functional.avg_pool2d(summed.relu(), 2) for summed in sums])
    return images


@pytest.mark.parametrize("examples", [1, 2, 3, 5, LANES - 1, LANES, LANES + 1, LANES + 4, 2 * LANES + 7])
@pytest.mark.parametrize("to_images", [False, True])
def test_examples_that_are_cut_into_strips_give_torchs_values_and_gradients(examples, to_images):
    images, layers = two_blocks(2, examples)
    inputs = [*layers[0], *layers[1], *([images] if to_images else [])]
    found, expected = (
        cpu_operator.convolve_blocks(images.requires_grad_(to_images), layers, False),
        by_torch(images, layers),
    )
    assert torch.equal(found, expected)
    upstream = randn(*expected.shape).round().float()
    for ours, theirs in zip(
        *(torch.autograd.grad(output, inputs, upstream) for output in (found, expected)), strict=True
    ):
        assert torch.equal(ours, theirs)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("examples", [1, 2 * LANES + 3])
def test_prediction_goes_slice_by_slice(monkeypatch, shared, examples):
    monkeypatch.setattr(cpu_operator, "_TILES_PER_THREAD", 2)
    images, layers = two_blocks(5, examples)
    images = images[:1].expand_as(images) if shared else images
    with torch.no_grad():
        assert torch.equal(cpu_operator.convolve_blocks(images, layers, False), by_torch(images, layers))


def test_two_graphs_can_be_alive_at_once():
    images, layers = two_blocks(2, 3)
    first = cpu_operator.convolve_blocks(images, layers, False)
    cpu_operator.convolve_blocks(-images, layers, False)
    ours, theirs = (torch.autograd.grad(output.sum(), layers[0][0])[0] for output in (first, by_torch(images, layers)))
    assert torch.equal(ours, theirs)


def test_memory_is_reused_only_when_no_view_of_it_is_left(monkeypatch):
    monkeypatch.setattr(buffers, "_idle", {})
    first = reusable_empty((100, 10))
    address, view = first.ctypes.data, torch.from_numpy(first[3:].reshape(-1))[1:]
    del first
    second = reusable_empty((100, 10))
    assert second.ctypes.data != address
    del view
    assert reusable_empty((100, 10)).ctypes.data == address


def test_idle_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(buffers, "_idle", {})
    monkeypatch.setattr(buffers, "_MOST_IDLE_BYTES", 10_000)
    arrays = [reusable_empty((1000,)) for _ in range(5)]
    arrays.clear()
    assert len(buffers._idle) == 2
