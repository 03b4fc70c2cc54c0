"""The generator and the estimator of correlated errors, against correlations that are known in closed form."""

from itertools import accumulate, islice

import pytest
import torch

from mortorch._utils.randomness import stream
from mortorch.data import Grid
from mortorch.training.neural.noise import Noise
from mortorch.uncertainty.correlated_field import Part, correlated_field, fading, lasting, passing
from mortorch.uncertainty.dependence import Dependence
from mortorch.uncertainty.error_field import Correlation, ErrorField, neighbour_correlations
from mortorch.uncertainty.pair_sums import PairSums
from tests.helpers import close, randn

GRID = Grid(("A_female", "A_male", "B_female"), (60, 61), (2000,), 61)
LIKE = torch.zeros(GRID.shape, dtype=torch.float64)
AGES = LIKE.new_tensor([[1, 0.6], [0.6, 1]])
YEARS = torch.arange(1.0, 4).double()
DISTANCE = (YEARS[:, None] - YEARS).abs()


def first_years(field, count=3):
    return torch.stack(list(islice(field, count)), -1)


@pytest.mark.parametrize(
    ("course", "over_years"),
    [
        (passing, torch.eye(3).double()),
        (lasting, DISTANCE**0),
        (fading(0.7), 0.7**DISTANCE),
        (fading(LIKE.new_tensor([0.9, 0.5])), LIKE.new_tensor([[1, 0.9, 0.45], [0.9, 1, 0.5], [0.45, 0.5, 1]])),
        (accumulate, torch.minimum(YEARS[:, None], YEARS)),
    ],
)
def test_the_covariance_is_the_sum_of_each_parts_kronecker_product(course, over_years):
    parts = [Part(0.25, course, Dependence(0.8, 0.3)), Part(0.5, passing, None)]
    field = first_years(correlated_field(parts, AGES, (40_000, 3, 2), GRID, stream(0), LIKE))
    populations = LIKE.new_tensor([[1, 0.8, 0.3], [0.8, 1, 0.3], [0.3, 0.3, 1]])
    linked = torch.kron(populations, torch.kron(AGES, over_years))
    apart = torch.kron(torch.eye(3), torch.kron(AGES, torch.eye(3)))
    close(field.flatten(1).T.cov(), 0.25 * linked + 0.5 * apart, 0.03)


def test_a_seed_gives_the_paths_that_it_gave_in_the_release():
    """The order in which the parts take their random numbers decides the paths of stored runs."""
    generator = stream(0)
    shocks = [torch.randn(2, 3, 2, generator=generator).double() for _ in range(5)]
    kept = torch.tensor(-1 / 2).exp()
    second_year = 0.5**0.5 * shocks[0] + 0.3**0.5 * (kept * shocks[1] + (1 - kept**2).sqrt() * shocks[3])
    field = ErrorField(Correlation(), Correlation(0.5, 0.3, 2.0), None)
    close(first_years(field.draws(2, GRID, stream(0), LIKE))[..., 1], second_year + 0.2**0.5 * shocks[4], 1e-6)
    close(first_years(Noise(None, 0.0, 0.6).field(2, LIKE, stream(0)))[..., 1], 0.6 * shocks[0] + 0.8 * shocks[1])


def test_only_the_measured_mass_is_indifferent_to_a_wrong_scale():
    signal = 0.6**0.5 * randn(1, 50_000) + 0.4**0.5 * randn(2, 50_000, seed=1)
    error, pair = (signal + randn(2, 50_000, seed=2)) / 2**0.5, ~torch.eye(2, dtype=torch.bool)
    half = torch.full_like(error, 0.5)
    for scale in (1, 2):
        close(PairSums.by_squares(scale * error, scale**2 * half, half, 0).pooled(pair), 0.6, 0.03)
        close(PairSums.by_loadings(scale * error, half.sqrt(), 0).pooled(pair) / scale**2, 0.6, 0.03)
    assert PairSums.by_squares(error, 4 * half, half, 0).pooled(pair) == 0


def test_the_correlations_of_a_networks_noise_are_recovered_through_counting_noise():
    signal = first_years(Noise(None, 0.95, 0.8).field(1000, torch.zeros(1, 30).double(), stream(0)), 12)
    known = randn(*signal.shape, seed=1) > -1
    residuals = torch.where(known, signal + randn(*signal.shape, seed=2), 99)
    close(neighbour_correlations(residuals, known.double(), 2 * known.double()), [0.95, 0.8], 0.015)
