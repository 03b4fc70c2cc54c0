"""The locally connected layer, and the weighted sum that it drives."""

from itertools import product

import pytest
import torch

import mortorch
from mortorch import models
from mortorch.models.neural.localglmnet import LocallyConnected


@pytest.mark.parametrize("size", [1, 3, 5])
def test_the_locally_connected_layer_equals_an_explicit_loop(size):
    generator, layer = torch.Generator().manual_seed(0), LocallyConnected(6, 4, size).requires_grad_(False)
    for values in layer.parameters():
        values.normal_(generator=generator)
    images, expected = torch.randn(2, 6, 4, generator=generator), layer.bias.repeat(2, 1, 1)
    for row, column, down, across in product(range(6), range(4), range(size), range(size)):
        source = row + down - size // 2, column + across - size // 2
        if 0 <= source[0] < 6 and 0 <= source[1] < 4:
            expected[:, row, column] += layer.weight[row, column, down, across] * images[:, source[0], source[1]]
    torch.testing.assert_close(layer(images), expected)


def test_all_weight_on_the_last_year_repeats_that_year():
    module = mortorch.to_module(models.LocalGLMnet(), mortorch.simulate().select(ages=(60, 69), years=(1990, 2009)))
    batch, _ = module.datamodule.training[:4]
    module.model.local.bias.data[:] = torch.tensor([-50.0] * 9 + [50.0])
    torch.testing.assert_close(module(batch), batch.log_rates[..., -1:])


def test_a_filter_without_a_centre_is_refused():
    with pytest.raises(mortorch.MortorchError, match="filter_size must be odd"):
        models.LocalGLMnet(filter_size=4)
