"""Smooths each year's log rates in age, as Hyndman and Ullah (2007) do before taking components."""

import torch
from torch import Tensor

from mortorch.baselines.components import completed, masked_mean
from mortorch.data import MortalityData

_AGE_POWER = 0.4  # stretches childhood, where the curve bends most
_STRENGTHS = (-7, 7, 29)  # powers of ten: from, to, and how many
_FEWEST_DEATHS = 0.5
_HOLE_WEIGHT = 1e-3  # keeps a year with a single age solvable


def smoothed_log_rates(data: MortalityData) -> Tensor:
    """Minimises the sum of w (log m - f)^2 plus a multiple of the integral of f''^2 over age^0.4.

    The weight w is the deaths, whose inverse is about the variance of log m, or 1 for rates alone.
    Each population has one strength of the penalty for all its years. The result is [population, age, year].
    """
    values = completed(data.log_rates, data.mask)
    if len(data.ages) < 3:
        return values
    roughness = _roughness(values.new_tensor(data.grid.mid_ages) ** _AGE_POWER)
    weights = data.deaths.clamp(min=_FEWEST_DEATHS) if data.has_exposure else torch.ones_like(values)
    typical = 1 / masked_mean(1 / torch.where(data.mask, weights, 1), data.mask).where(data.mask.any(2), 1)
    weights = torch.where(data.mask, weights, _HOLE_WEIGHT)
    for row, seen in enumerate(data.mask.any(1)):  # one population at a time bounds the memory
        curves, weight = values[row].T[seen], weights[row].T[seen]
        penalty = _best_strength(curves, typical[row], roughness, data.has_exposure) * roughness
        root = torch.linalg.cholesky(penalty + weight.diag_embed())
        values[row, :, seen] = torch.cholesky_solve((weight * curves)[..., None], root)[..., 0].T
    return completed(values, data.mask)  # other years say more of a hole than a line through the ages below it


def _roughness(positions: Tensor) -> Tensor:
    """The matrix R for which f'Rf approximates the integral of the squared second derivative."""
    identity = torch.eye(len(positions), dtype=positions.dtype, device=positions.device)
    bends = (identity.diff(dim=0) / positions.diff()[:, None]).diff(dim=0)
    return bends.T @ (bends * 2 / (positions[2:] - positions[:-2])[:, None])


def _best_strength(curves: Tensor, weight: Tensor, roughness: Tensor, known_variance: bool) -> Tensor:
    """For curves [year, age]: by Mallows' Cp if the weights are inverse variances, else by cross-validation (GCV)."""
    root = weight.sqrt()
    stiffness, modes = torch.linalg.eigh(roughness / root / root[:, None])
    energy = ((curves * root) @ modes).square().mean(0)
    strengths = torch.logspace(*_STRENGTHS, dtype=curves.dtype, device=curves.device)
    removed = 1 - 1 / (1 + strengths[:, None] * stiffness.clamp(min=0))
    squares, freedom = removed.square() @ energy, removed.sum(1)
    return strengths[(squares - 2 * freedom if known_variance else squares / freedom.square()).argmin()]
