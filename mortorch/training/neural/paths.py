"""Sampled paths of an ensemble's forecast. Tensors are [population, age, year] unless stated."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Generator, Tensor

from mortorch._utils.randomness import normal, stream
from mortorch.data import Grid
from mortorch.forecast import Sampler
from mortorch.forecast.quantile_curve import QuantileCurve
from mortorch.training.neural.noise import Noise
from mortorch.uncertainty.correlated_field import fading
from mortorch.uncertainty.spread import root

_CELLS_PER_PASS = 2_000_000  # of the histories of all paths that a module continues at once
_MOST_CELLS_HELD = 200_000_000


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


def module_sampler(draw: Callable[[int, Generator], Tensor], grid: Grid, members: int, history: int) -> Sampler:
    """The paths that a module draws itself. `draw` gives [path, population, age, year], as many for each member.

    They are drawn in passes of a fixed size. If all their years are too many to hold, the same passes run again for
    each span of years. `history` is the number of years that a path carries before those of the `grid`.
    """
    populations, ages, years = grid.shape
    most_per_member = max(1, _CELLS_PER_PASS // (members * populations * ages * (history + years)))
    is_differentiable = torch.is_grad_enabled()

    def drawn(paths: int, seed: int, span: slice) -> Tensor:
        parts = []
        for first in range(0, paths, members * most_per_member):
            count, generator = min(paths - first, members * most_per_member), stream(seed, "paths", first)
            log_rates = draw(-(-count // members), generator)
            # In random order, so that any few paths are a fair mixture of the members.
            chosen = torch.randperm(len(log_rates), generator=generator, device="cpu")[:count]
            parts.append(log_rates[chosen.to(log_rates.device), ..., span])
        return torch.cat(parts)

    def sampler(paths: int, seed: int) -> Iterator[Tensor]:
        years_held = max(1, _MOST_CELLS_HELD // (paths * populations * ages))
        for start in range(0, years, years_held):
            with torch.set_grad_enabled(is_differentiable and torch.is_grad_enabled()):
                log_rates = drawn(paths, seed, slice(start, start + years_held))
            for year in range(log_rates.shape[-1]):
                yield log_rates[..., year].double()

    return sampler
