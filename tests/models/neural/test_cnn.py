import pytest
import torch
from torch import nn
from torch.nn import functional

from mortorch import MortorchError
from mortorch._utils.randomness import stream
from mortorch.models import CNN
from mortorch.models.neural.kernels.cpu_operator import conv_relu_pool, from_tiles, to_tiles
from mortorch.models.neural.kernels.lanes import LANES
from tests.helpers import fit_named, randn


def members(model, data, count=3):
    model.facts = model.study(data)
    return model.spawn([stream(number) for number in range(count)])


@pytest.mark.parametrize(
    ("channels", "height", "width", "filters", "size", "by_maximum"),
    [(1, 15, 10, 10, 3, False), (10, 6, 4, 10, 3, False), (3, 8, 7, 5, 2, True)],
)
@pytest.mark.parametrize("threads", [1, 2])
def test_fused_operator_equals_torch(channels, height, width, filters, size, by_maximum, threads):
    shapes = (3, 21, channels, height, width), (3, filters, channels, size, size), (3, filters)
    # Small whole numbers give exact sums, and many ties and zeros.
    inputs = [(2 * randn(*shape, seed=seed)).round().float().requires_grad_() for seed, shape in enumerate(shapes)]
    pool = functional.max_pool2d if by_maximum else functional.avg_pool2d
    expected = torch.stack([pool(functional.conv2d(*member).relu(), 2) for member in zip(*inputs, strict=True)])
    upstream = (2 * randn(*expected.shape)).round().float()
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        found = from_tiles(conv_relu_pool(to_tiles(inputs[0]), *inputs[1:], by_maximum), 21)
        gradients = torch.autograd.grad(found, inputs, upstream)
    finally:
        torch.set_num_threads(before)
    assert torch.equal(found, expected)
    for ours, theirs in zip(gradients, torch.autograd.grad(expected, inputs, upstream), strict=True):
        assert torch.equal(ours, theirs)


def test_fused_operator_refuses_shapes_that_would_overrun_memory():
    with pytest.raises(ValueError, match="do not match"):
        conv_relu_pool(torch.zeros(2, 1, 1, 6, 6, LANES), torch.zeros(2, 4, 3, 3, 3), torch.zeros(2, 4), False)


@pytest.mark.parametrize("fused", [False, True])
def test_a_member_is_the_sequential_network_of_the_thesis(small, fused):
    network, windows = members(CNN(fused=fused), small), randn(3, 5, 15, 10).float()
    blocks = [layer for channels in (1, 10) for layer in (nn.Conv2d(channels, 10, 3), nn.ReLU(), nn.AvgPool2d(2))]
    plain = nn.Sequential(*blocks, nn.Flatten(), nn.Linear(20, 50), nn.Linear(50, 15))
    for theirs, ours in zip(plain.parameters(), network.parameters(), strict=True):
        theirs.data = ours[1].T if ours.dim() == 3 else ours[1]
    found, expected = network(windows)[1], plain(windows[1, :, None])
    torch.testing.assert_close(found, expected)
    first = next(network.parameters())
    ours = torch.autograd.grad(found.square().sum(), first)[0]
    torch.testing.assert_close(
        ours[1], torch.autograd.grad(expected.square().sum(), plain[0].weight)[0], rtol=1e-4, atol=1e-4
    )
    assert not ours[[0, 2]].any()


@pytest.mark.parametrize(
    "settings",
    [f"model.architecture={name} model.fused=false" for name in ("cp", "cpd", "cpdd", "ccp", "ccpd", "cpcp")]
    + [
        "model.architecture=ccpd",
        "model.batch_norm=true model.filters=5 model.filter_size=2 model.pooling=max",
        "model.output=softplus model.activation=softplus loss=wmse",
        "model.output=sigmoid model.activation=sigmoid model.dense_size=5 loss=wmae",
        "loss=poisson",
    ],
)
def test_every_option_of_table_4_9_learns(small, settings):
    losses = fit_named("cnn", small, *settings.split(), "trainer.max_epochs=30", "ensemble.bootstrap=false").losses
    assert losses[:, -1].mean() < 0.7 * losses[:, 0].mean()


def test_forecasts_feed_the_ensembles_mean_back(small):
    fitted = fit_named("cnn", small)
    centre, spread = fitted.network.facts["scaling"]
    window = small.log_rates[..., -10:].float()
    for rate in fitted.forecast(3).rate.unbind(-1):
        year = fitted.network.for_all_members((window - centre) / spread).mean(0)
        torch.testing.assert_close(rate.log().float(), year)
        window = torch.cat([window[..., 1:], year[..., None]], -1)


def test_windows_of_the_thesis(hmd):
    from mortorch.data.readers.hmd.reader import without_overlaps

    data = hmd.select(countries=without_overlaps(hmd.grid.countries), ages=(0, 100), years=(1751, 2006))
    assert len(members(CNN(), data).examples(data).cells) == 6294


def test_too_small_an_input_is_refused(small):
    with pytest.raises(MortorchError, match="too small for this CNN"):
        fit_named("cnn", small.select(ages=(60, 65)))
    with pytest.raises(MortorchError, match="11 years in a row"):
        fit_named("cnn", small.select(years=(2000, 2009)))
