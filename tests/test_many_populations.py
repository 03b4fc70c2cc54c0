"""Nothing is held for each pair of populations, and the results are those of the full matrices."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import mortorch
from mortorch._utils.randomness import stream
from mortorch.data import Grid
from mortorch.dynamics import RandomWalk, Series
from mortorch.dynamics.block_correlation import BlockCorrelation
from mortorch.uncertainty.dependence import Dependence
from mortorch.uncertainty.pair_sums import PairSums, pooled_by_group

REGIONS = 53  # a prime, so that no other axis has this length or its double


def randn(*shape):
    return torch.randn(shape, generator=stream(0, *map(str, shape)), dtype=torch.float64)


class Shapes(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.seen.add(tuple(result.shape))
        return result


@pytest.mark.filterwarnings("ignore::mortorch.MortorchWarning")
@pytest.mark.parametrize("model", ["lc", "trend", "li_lee"])
def test_no_tensor_has_two_axes_of_populations(model):
    few = mortorch.simulate(years=(2000, 2019)).select(ages=(60, 63))
    names = tuple(f"region{number}_{sex}" for number in range(REGIONS) for sex in ("female", "male"))
    rows = torch.arange(len(names)) % len(few.populations)
    data = mortorch.MortalityData(
        replace(few.grid, populations=names), few.deaths[rows], few.exposure[rows], few.mask[rows]
    )
    with Shapes() as shapes:
        forecast = mortorch.fit(model, data.select(years=(2000, 2017))).forecast(2)
        forecast.to_frame()
        forecast.sample(3)
        mortorch.score(forecast, data)
    assert max(sum(length in (REGIONS, 2 * REGIONS) for length in shape) for shape in shapes.seen) == 1


@pytest.mark.parametrize("labels", ["abcdef", "abacab", "aaaaaa"])
def test_blocks_give_what_the_full_matrix_gives(labels):
    residuals, noise = randn(2, 6, 20), randn(3, 2, 6, 4)
    same = torch.tensor([[first == second for second in labels] for first in labels])
    matrix = torch.cosine_similarity(residuals[:, :, None], residuals[:, None], dim=-1) * same
    blocks = BlockCorrelation.of(residuals, labels)
    assert_close(blocks.matrix(), matrix)
    assert_close(blocks.mixed(noise), torch.linalg.cholesky(matrix) @ noise)
    assert not blocks.links_different(labels)
    assert blocks.links_different("uvwxyz") == (labels != "abcdef")


def test_a_process_still_takes_and_gives_its_correlation_as_a_matrix():
    process = RandomWalk().fit(Series.of(randn(2, 12).cumsum(1)))
    matrix = torch.tensor([[[1, 0.5], [0.5, 1]]], dtype=torch.float64)
    linked = replace(process, correlation=matrix)
    assert linked.correlation.equal(matrix)
    assert (process.links_owners, linked.links_owners) == (False, True)


@pytest.mark.parametrize("groups", [[0, 1, 0, 2, 1, 0], [0] * 6, list(range(6))])
def test_sums_by_group_are_those_over_the_pairs(groups):
    error, noise, weight = randn(6, 30) + randn(30), randn(1, 6, 30)[0].abs() / 10, randn(6, 30, 1)[..., 0].abs()
    group, sums = torch.tensor(groups), PairSums.by_squares(error, noise, weight, 0)
    same = group[:, None] == group
    found = pooled_by_group((weight * error, weight * error), (weight * (error**2 - noise), weight), group)
    assert found == pytest.approx((sums.pooled(same & ~torch.eye(6, dtype=torch.bool)), sums.pooled(~same)), rel=1e-12)


@pytest.mark.parametrize(("sexes", "countries"), [(0.8, 0.3), (0.5, 0.5), (0.6, 0.0), (0.0, 0.0), (0.2, 0.4)])
def test_an_average_correlation_draws_what_its_matrix_draws(sexes, countries):
    grid = Grid(("A_female", "B_male", "A_male", "C"), (60,), (2000,), 60)
    matrix = torch.full((3, 3), countries, dtype=torch.float64)
    even, by_pairs = (
        dependence.normal((5, 4, 2), grid, stream(0), matrix)
        for dependence in (Dependence(sexes, countries), Dependence(sexes, countries, ("A", "B", "C"), matrix))
    )
    assert_close(even, by_pairs)
