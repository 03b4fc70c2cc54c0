"""Heads and quantile curves, against closed forms and SciPy."""

import pytest
import torch
from scipy import optimize, stats
from torch import distributions

from mortorch import MortorchError, Quantiles
from mortorch.forecast.quantile_curve import QuantileCurve
from mortorch.models.neural.wrappers.heads import head_of
from mortorch.uncertainty.spread import accumulated
from tests.helpers import close, randn

SCORES = [-2.5, 0.0, 1.0]


def test_quantiles_are_sorted_interpolated_and_scored_by_the_pinball_loss():
    head = head_of(Quantiles(torch.tensor([[[-3.0, -5.0]]]).double(), stats.norm.cdf([-1, 1])), 1, 1)
    close(head.quantiles([-2, 0, 0.5]).flatten(), [-6, -4, -3.5], 1e-5)
    head = head_of(Quantiles(torch.tensor([[[-5.0, -3.0]]]), (0.1, 0.8)), 1, 1)
    close(head.loss(torch.tensor([[[-4.5]]])), (0.1 * 0.5 + 0.2 * 1.5) / 2, 1e-6)


def student(parameters):
    return distributions.StudentT(*parameters.view(3, 1, 1))


def mixture(parameters):
    degrees, centre, scale = parameters
    parts = distributions.StudentT(degrees, torch.stack([centre, centre + 1]).view(1, 1, 2), scale)
    return distributions.MixtureSameFamily(distributions.Categorical(parameters.new_tensor([[[0.3, 0.7]]])), parts)


def mirrored(parameters):
    standard = distributions.StudentT(parameters[0].view(1, 1))
    return distributions.TransformedDistribution(standard, distributions.AffineTransform(parameters[1], -parameters[2]))


@pytest.mark.parametrize("build", [student, mixture, mirrored])
def test_distributions_without_icdf_give_quantiles_and_their_gradients(build):
    def reference(parameters, score):
        cdf, first = stats.t(*parameters).cdf, 0.3 if build is mixture else 1
        return optimize.brentq(lambda x: first * cdf(x) + (1 - first) * cdf(x - 1) - stats.norm.cdf(score), -30, 30)

    point = torch.tensor([3.0, -4.0, 0.2], requires_grad=True)
    quantiles, plain = head_of(build(point), 1, 1).quantiles(SCORES).flatten(), point.detach().double()
    close(quantiles, [reference(plain.tolist(), score) for score in SCORES], 1e-5)
    ends = [[reference((plain + side * step).tolist(), -2.5) for side in (1, -1)] for step in 1e-4 * torch.eye(3)]
    close(torch.autograd.grad(quantiles[0], point)[0], [(up - down) / 2e-4 for up, down in ends], 1e-3)


def test_a_straight_curve_is_a_normal_distribution():
    knots, deviation, draws = torch.tensor(SCORES).double(), randn(2, 3, 4).abs(), 3 * randn(9, 2, 3, 4, seed=1)
    curve = QuantileCurve(knots, knots.view(-1, 1, 1, 1) * deviation)
    close(curve.at(draws), draws * deviation)
    close(curve.scaled(2).select(([1], slice(0, 2), slice(1, 3))).spread, 2 * deviation[1:, :2, 1:3])


def test_a_head_of_one_year_accumulates_to_a_random_walk_with_counting_noise_on_top():
    knots, lead = torch.tensor([-1.0, 0.0, 1.0]).double(), torch.arange(1, 6).double()
    curve = QuantileCurve(knots, knots.view(-1, 1, 1, 1).expand(-1, 1, 1, 5) * 0.5)
    spread = accumulated(curve, torch.full((1, 1, 5), 0.09, dtype=torch.float64), 1, 0.9)
    close(spread.underlying[2, 0, 0] ** 2, 0.16 * lead)
    close(spread.observed[0, 0, 0], -(0.16 * lead + 0.09).sqrt())
    close(spread.persistence[0, 0, 0], ((lead - 1) / lead).sqrt())


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (torch.zeros(4, 2, 3), r"\[any, 3, 2\], not \[4, 2, 3\]"),
        ((torch.zeros(4, 3, 2), [0.1, 0.9]), "not a tuple"),
        (Quantiles(torch.zeros(4, 3, 2, 2), [0.9, 0.1]), "increasing levels"),
        (Quantiles(torch.zeros(4, 3, 2, 2), [0.1, 0.5, 0.9]), r"\[any, 3, 2, 3\]"),
        (distributions.Poisson(torch.ones(4, 3, 2)), "continuous"),
    ],
)
def test_wrong_outputs_are_explained(output, message):
    with pytest.raises(MortorchError, match=message):
        head_of(output, 3, 2)
