"""The estimate of the negative binomial's dispersion."""

import math
from dataclasses import replace

import pytest
import scipy
import torch

import mortorch
from mortorch.data.observations import Observations
from mortorch.training.losses import NegativeBinomial


def overdispersed(data, spread):
    noise = torch.randn(data.deaths.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return replace(data, deaths=(data.deaths * (spread * noise).exp()).round())


@pytest.mark.parametrize("spread", [0.004, 0.05])
def test_the_dispersion_depends_on_neither_rounding_nor_constraints(small, spread):
    data = overdispersed(small, spread)

    def dispersion(data, **options):
        return mortorch.fit("lc", data, loss="negative_binomial", **options).summary["dispersion"]

    expected = pytest.approx(dispersion(data), rel=1e-8)
    assert dispersion(data, constraints="first") == expected
    assert dispersion(data.select(data.populations[::-1])) == expected
    assert dispersion(replace(data, exposure=data.exposure * (1 + 1e-15))) == expected


def test_the_dispersion_maximises_scipys_likelihood(small):
    data = overdispersed(small, 0.1)
    found = NegativeBinomial().refined(small.log_rates, Observations.of(data)).dispersion

    def likelihood(size):
        return scipy.stats.nbinom.logpmf(data.deaths.numpy(), size, size / (size + small.deaths.numpy())).sum()

    assert likelihood(found) > max(likelihood(found * 0.999), likelihood(found * 1.001))


def test_deaths_without_noise_get_the_largest_dispersion(small):
    assert NegativeBinomial().refined(small.log_rates, Observations.of(small)).dispersion == math.exp(16)
