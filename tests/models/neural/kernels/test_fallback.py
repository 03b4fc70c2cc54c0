"""Hooks, transforms and second derivatives of the CNN, on kernels that do not call its layers."""

import copy

import pytest
import torch
from torch.autograd import forward_ad

import mortorch
from mortorch import models


@pytest.fixture(scope="module", params=["auto", "banded"])
def network(request):
    data = mortorch.simulate().select(ages=(60, 74), years=(1990, 2009))  # a shape that is compiled anyway
    return mortorch.to_module(models.CNN(kernel=request.param), data).model.eval()


@pytest.fixture
def windows():
    return torch.randn(1, 3, 15, 10, generator=torch.Generator().manual_seed(0))


def input_gradient(network, windows):
    windows = windows.clone().requires_grad_()
    return torch.autograd.grad(network(windows).sum(), windows)[0]


def test_input_gradients_agree_with_finite_differences(network, windows):
    exact = copy.deepcopy(network.unfused()).double()
    steps = 1e-6 * torch.eye(150, dtype=torch.float64).view(1, 150, 15, 10)
    differences = (exact(windows[:, :1] + steps) - exact(windows[:, :1] - steps)).sum(-1) / 2e-6
    assert differences.abs().max() > 1e-3
    torch.testing.assert_close(input_gradient(network, windows)[0, 0], differences.view(15, 10).float())


def test_hooks_see_a_convolution_and_then_the_kernel_returns(network, windows):
    seen, layer, kernel = [], network.stack.convolutions[1], network._kernel_for(windows)
    with layer.register_forward_hook(lambda _, inputs, output: seen.append(output.shape)):
        network(windows)
    with layer.register_full_backward_hook(lambda _, inputs, outputs: seen.append(outputs[0].shape)):
        input_gradient(network, windows)
    assert seen == [(3, 10, 4, 2)] * 2
    assert network._kernel_for(windows) == kernel != "plain"


def forward_mode(network, windows):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(network(forward_ad.make_dual(windows, windows))).tangent


def second_derivatives(network, windows):
    """Of two recursive steps, whose second window depends on the weights."""
    moved = torch.cat([windows[..., 1:], network(windows)[..., None]], -1)
    parameters = list(network.parameters())
    first = torch.autograd.grad(network(moved).square().mean(), parameters, create_graph=True)
    return first, torch.autograd.grad(sum(part.square().sum() for part in first) / 1000, parameters)


USES = {
    "jacrev": lambda network, windows: torch.func.jacrev(network)(windows),
    "grad": lambda network, windows: torch.func.grad(lambda given: network(given).sum())(windows),
    "vmap": lambda network, windows: torch.vmap(network)(torch.stack([windows, -windows])),
    "batched": lambda network, windows: torch.autograd.functional.jacobian(network, windows, vectorize=True),
    "forward_mode": forward_mode,
    "second_derivatives": second_derivatives,
}


@pytest.mark.parametrize("use", USES)
def test_derivatives_and_transforms_equal_those_of_the_plain_kernel(network, windows, use):
    torch.testing.assert_close(USES[use](network, windows), USES[use](network.unfused(), windows))
