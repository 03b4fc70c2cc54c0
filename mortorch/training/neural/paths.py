"""Sampled paths of an ensemble's forecast. Tensors are [population, age, year] unless stated."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from mortorch._utils.randomness import normal, stream
from mortorch.data import Grid
from mortorch.forecast import Sampler
from mortorch.forecast.quantile_curve import QuantileCurve
from mortorch.training.neural.noise import Noise
from mortorch.uncertainty.correlated_field import fading
from mortorch.uncertainty.spread import root


def ensemble_sampler(central: Tensor, spread: Tensor, systematic: Tensor, noise: Noise, grid: Grid) -> Sampler:
    """Adds the members' `spread` [member, ...], and correlated noise with the variance `systematic`."""

    def sampler(paths: int, seed: int) -> Iterator[Tensor]:
        # A Gaussian blend of the members keeps their covariance over populations, ages and years.
        generator = stream(seed, "paths")
        blend, fields = normal((paths, len(spread)), generator, spread), noise.field(paths, spread[0], generator, grid)
        for year, field in zip(range(central.shape[-1]), fields, strict=False):
            error = torch.tensordot(blend, spread[..., year], 1).addcmul_(field, root(systematic[..., year]).float())
            yield central[..., year] + error

    return sampler


def head_sampler(central: Tensor, curve: QuantileCurve, persistence: Tensor, noise: Noise, grid: Grid) -> Sampler:
    """Pushes a standard normal field through the curve, so that each cell has the curve's distribution.

    It has the noise's correlation over ages and populations, and the correlation `persistence` with the year before.
    """

    def sampler(paths: int, seed: int) -> Iterator[Tensor]:
        shocks = replace(noise, year_correlation=0.0).field(paths, central, stream(seed, "paths"), grid)
        for year, scores in enumerate(fading(persistence.unbind(-1)[1:])(shocks)):
            yield central[..., year] + curve.select((..., year)).at(scores)

    return sampler
