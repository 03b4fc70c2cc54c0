"""Sampled paths: their tie to the central rates, their quantiles, and the deaths that are counted on them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from mortorch._utils.randomness import poisson, stream
from mortorch.errors import warn

Sampler = Callable[[int, int], Iterator[Tensor]]
"""Takes a number of paths and a seed; yields log rates [path, population, age] year by year."""

PATHS_TO_JUDGE = 100  # a median lies outside so many paths with a chance of 2 ** -99
_SLACK = 0.01  # in log rates, for cells that have next to no spread
_ROUNDING = 1e-6  # that of single precision


@dataclass(frozen=True, eq=False)
class CentredPaths:
    """A sampler that knows the central rates [population, age, year] about which it draws."""

    draw: Sampler
    centre: Tensor

    def __call__(self, paths: int, seed: int) -> Iterator[Tensor]:
        return self.draw(paths, seed)


def centred_on(rate: Tensor, sampler: Sampler) -> CentredPaths | None:
    """A forecast's sampler. Paths that were made for other rates follow these, with a warning."""
    if not isinstance(sampler, CentredPaths):
        return CentredPaths(sampler, rate)
    if sampler.centre is rate:
        return sampler
    if sampler.centre.shape != rate.shape:
        warn("the forecast has lost its paths, which were made for other cells; cut a forecast with select")
        return None
    centre = sampler.centre.to(rate)
    if torch.allclose(rate, centre, rtol=_ROUNDING, atol=0):
        return CentredPaths(sampler.draw, rate)
    warn("the forecast's rates were replaced, so its paths are moved with them; forecast.scaled(factor) says so itself")
    return CentredPaths(shifted(sampler, floored_log(rate) - floored_log(centre)), rate)


def floored_log(rate: Tensor) -> Tensor:
    """Finite, also for a rate of 0."""
    return rate.clamp(min=torch.finfo(rate.dtype).tiny).log()


def shifted(sampler: Sampler, log_factor: Tensor) -> Sampler:
    """Every path times the same factors, whose logarithms are [population, age, year]."""

    def draw(paths: int, seed: int) -> Iterator[Tensor]:
        return (log_rate + log_factor[..., year].to(log_rate) for year, log_rate in enumerate(sampler(paths, seed)))

    return draw


def cut(sampler: Sampler, rows: Sequence[int], ages: slice, years: slice) -> Sampler:
    """The same paths in some of their cells."""

    def draw(paths: int, seed: int) -> Iterator[Tensor]:
        for log_rate in islice(sampler(paths, seed), years.start, years.stop):
            yield log_rate[:, rows, ages]

    return draw


def watched(years: Iterable[Tensor], rate: Tensor, place: Callable[[Tensor], str]) -> Iterator[Tensor]:
    """Passes on sampled log rates, and warns at the first cell whose central rate lies to one side of them all."""
    years = iter(years)
    for year, (centre, log_rate) in enumerate(zip(rate.detach().log().unbind(-1), years, strict=False)):
        some = log_rate.detach()[:: max(len(log_rate) // PATHS_TO_JUDGE, 1)]  # an average's paths come model by model
        is_outside = (centre < some.amin(0) - _SLACK) | (centre > some.amax(0) + _SLACK)
        if is_outside.any():
            cells = torch.zeros_like(rate, dtype=torch.bool)
            cells[..., year] = is_outside
            warn(
                f"the central rate lies outside the sampled paths (first: {place(cells)}), so values may lie outside "
                "their intervals; to change a forecast's rates, use forecast.scaled(factor), which moves both"
            )
            yield log_rate
            break
        yield log_rate
    yield from years


def sample_quantiles(draws: Tensor, probabilities: Sequence[float]) -> Tensor:
    """Order statistics along the first axis. `torch.quantile` refuses large inputs.

    Args:
        draws: The sample, [draw, ...].
        probabilities: Those of the quantiles.

    Returns:
        The quantiles [probability, ...].
    """
    ranks = quantile_ranks(probabilities, len(draws))
    along_last = draws.movedim(0, -1).contiguous()
    if len(ranks) > 2 and draws.device.type == "cpu" and not draws.requires_grad:
        # NumPy's vectorised sort is faster than several selections.
        return torch.from_numpy(np.sort(along_last.numpy())[..., [rank - 1 for rank in ranks]]).movedim(-1, 0)
    return torch.stack([along_last.kthvalue(rank).values for rank in ranks])


def quantile_ranks(probabilities: Sequence[float], count: int) -> list[int]:
    return [min(max(round(probability * (count + 1)), 1), count) for probability in probabilities]


def as_observed(years: Iterable[Tensor], exposure: Tensor, seed: int) -> Iterator[Tensor]:
    """Sampled log rates, year by year, with deaths counted at an exposure [population, age, year]."""
    counts = stream(seed, "deaths")
    return (
        with_poisson_noise(log_rate, size, counts) for log_rate, size in zip(years, exposure.unbind(-1), strict=False)
    )


def with_poisson_noise(log_rate: Tensor, exposure: Tensor, generator: torch.Generator) -> Tensor:
    """The log of the rates that would be observed at this exposure; unchanged where there is none."""
    deaths = poisson((log_rate.clamp(max=10).exp() * exposure), generator)
    return torch.where(exposure > 0, (deaths / exposure).log(), log_rate)
