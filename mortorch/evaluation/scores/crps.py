"""The continuous ranked probability score: the integral over x of (F(x) - 1[y <= x])^2, for an outcome y.

See Gneiting and Raftery (2007), section 4.2. All tensors here have one axis of cells, which comes last.
"""

import math
from math import pi, sqrt

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from mortorch.forecast.counted_deaths import DeathDistribution
from mortorch.forecast.quantile_curve import QuantileCurve, normal_scores

_FAR_SCORE = 7.0  # no probability worth counting lies beyond it
_KNOTS = normal_scores((0.0003, 0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975, 0.9997))
_LEAST_STEP = 1e-6
_MOST_SUMMED = 200  # deaths
SMOOTH_FROM = 20  # deaths, from which the steps of the cdf are too small to matter
_NODES, _OUTER_NODE = 33, 4.0
_CELLS_AT_ONCE = 2048  # with all their nodes, they stay in the processor's cache
_MOST_DEATHS = 1e15


def log_count(deaths: Tensor) -> Tensor:
    """log(deaths + 1/2). Dividing by the exposure would shift forecast and outcome alike."""
    return (deaths + 0.5).log()


def crps_of_curve(curve: QuantileCurve, outcome: Tensor, start: Tensor | None = None) -> Tensor:
    """The exact CRPS of an offset under a curve of quantiles, or the part of its integral above `start`."""
    knots = [-_FAR_SCORE, *(score for score in curve.scores.tolist() if abs(score) < _FAR_SCORE), _FAR_SCORE]
    values, scores = curve.at_each(knots), outcome.new_tensor(knots)[:, None]
    if start is not None:
        scores = scores.maximum(curve.score_of(start.expand_as(outcome)[None])).clamp(max=_FAR_SCORE)
        values, outcome = values.maximum(start), outcome.maximum(start)
    beyond = (values[0] - outcome).clamp(min=0) + (outcome - values[-1]).clamp(min=0)
    return _between_knots(values, scores, outcome) + beyond


def crps_of_deaths(distribution: DeathDistribution, deaths: Tensor) -> Tensor:
    """The CRPS of log(deaths + 1/2).

    Low counts are summed one by one. Above them, the cdf is evaluated at a few counts, and its
    normal score is taken as straight in between.
    """
    counts, outcome = _rough_quantiles(distribution), log_count(deaths)
    highest = counts[-1].ceil() + 3
    all_summed = highest <= _MOST_SUMMED
    summed = torch.where(all_summed, highest, torch.where(counts[1] < SMOOTH_FROM, SMOOTH_FROM, 0))
    result, end = torch.zeros_like(outcome), log_count(summed)

    few = summed.nonzero().flatten()
    for cells in few[summed[few].argsort()].split(_CELLS_AT_ONCE) if len(few) else ():
        result[cells] = _over_counts(distribution.select(cells), outcome[cells], summed[cells])

    many = (~all_summed).nonzero().flatten()
    for cells in many.split(8 * _CELLS_AT_ONCE) if len(many) else ():
        part, knots = distribution.select(cells), torch.maximum(counts[:, cells], summed[cells])
        knots[0] = torch.where(summed[cells] > 0, summed[cells], knots[0])
        # The smooth cdf passes through the middle of each step.
        scores = ndtri(torch.stack([part.cdf(knot - 0.5) for knot in knots])).clamp(-_FAR_SCORE, _FAR_SCORE)
        values = log_count(knots)
        below = (values[0] - outcome[cells]).clamp(min=0) * (summed[cells] == 0)
        result[cells] += _between_knots(values, scores, outcome[cells]) + below
        end[cells] = values[-1]
    return result + (outcome - end).clamp(min=0)


def _rough_quantiles(distribution: DeathDistribution) -> Tensor:
    """Counts [knot, cell] that rise and span the distribution."""
    scores = distribution.expected.new_tensor(_KNOTS)[:, None]
    return distribution.rough_quantiles(scores).clamp(0, _MOST_DEATHS).cummax(0).values


def _over_counts(distribution: DeathDistribution, outcome: Tensor, stop: Tensor) -> Tensor:
    """The integral up to the count `stop`, where the cdf is a mixture of Poisson ones over evenly spaced scores."""
    scores = torch.linspace(-_OUTER_NODE, _OUTER_NODE, _NODES, dtype=outcome.dtype, device=outcome.device)[:, None]
    means = (distribution.expected * distribution.curve.at(scores).exp()).clamp(max=_MOST_DEATHS)
    terms = (-(scores**2) / 2).softmax(0) * (-means).exp()
    counts = torch.arange(int(stop.max()) + 1, dtype=outcome.dtype, device=outcome.device)[:, None]
    masses = []
    for count in range(1, len(counts)):
        masses.append(terms.sum(0))
        terms.mul_(means).mul_(1 / count)
    return (over_steps(torch.stack(masses).cumsum(0), outcome) * (counts[:-1] < stop)).sum(0)


def over_steps(cdf: Tensor, outcome: Tensor) -> Tensor:
    """The integral from each count to the next, for the `cdf` [count, cell] at 0, 1, ... deaths."""
    edges = log_count(torch.arange(len(cdf) + 1, dtype=cdf.dtype, device=cdf.device))[:, None]
    widths = edges.diff(dim=0)
    above_outcome = torch.minimum((edges[1:] - outcome).clamp(min=0), widths)
    return cdf**2 * widths + (1 - 2 * cdf) * above_outcome


def _between_knots(values: Tensor, scores: Tensor, outcome: Tensor) -> Tensor:
    """The integral from the first of `values` [knot, cell] to the last, for F = Phi(score), straight between knots.

    The integrand is Phi^2 below the outcome, and Phi^2 + 1 - 2 Phi above it.
    """
    steps = _LEAST_STEP * torch.arange(len(scores), dtype=scores.dtype, device=scores.device)[:, None]
    scores = scores.cummax(0).values + steps
    rise, run = values.diff(dim=0), scores.diff(dim=0)
    crossing = scores[:-1] + run * ((outcome - values[:-1]) / rise.clamp(min=1e-300)).clamp(0, 1)
    above = scores[1:] - crossing - 2 * (_integral_of_cdf(scores[1:]) - _integral_of_cdf(crossing))
    return (rise / run * (_integral_of_squared_cdf(scores).diff(dim=0) + above)).sum(0)


def _density(score: Tensor) -> Tensor:
    return (-(score**2) / 2).exp() / sqrt(2 * pi)


def _integral_of_cdf(score: Tensor) -> Tensor:
    return score * ndtr(score) + _density(score)


def _integral_of_squared_cdf(score: Tensor) -> Tensor:
    cdf = ndtr(score)
    return score * cdf**2 + 2 * _density(score) * cdf - ndtr(sqrt(2) * score) / sqrt(pi)


def normal_crps(error: Tensor, deviation: Tensor) -> Tensor:
    """The CRPS of a normal forecast (Gneiting and Raftery 2007)."""
    score = error / deviation
    density = torch.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)
    return deviation * (score * torch.erf(score / math.sqrt(2)) + 2 * density - 1 / math.sqrt(math.pi))
