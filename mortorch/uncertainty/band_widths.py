"""The change of width at which a band's backtests have the nominal coverage.

The calibrated variance of an underlying log rate at lead h is

    (shrink[h] x the model's standard deviation)^2 + a + b h + c h^2,   with shrink <= 1 and a, b, c >= 0.
"""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

LEAST_SHRINK = 0.25
_STANDARD_ERRORS = 2  # a coverage that is closer than this to the nominal one is no reason for a change
_SMALL_SHORTFALL = 0.01
_TINY_SPREAD = 1e-9


def conformal_quantile(scores: Tensor, level: float) -> Tensor:
    """The ceil((n + 1) level)-th smallest of n scores, or the largest."""
    return scores.kthvalue(min(math.ceil((len(scores) + 1) * level), len(scores))).values


def fit_band(
    needed: Tensor, stated: Tensor, noise: Tensor, lead: Tensor, origin: Tensor, horizon: int, level: float
) -> tuple[Tensor, Tensor]:
    """`shrink` [lead] and the coefficients (a, b, c), from one band's cells. See `BacktestErrors`."""
    shrink = _shrink(needed / stated.clamp(min=_TINY_SPREAD), lead, horizon, level)
    lacking = needed**2 - (shrink[lead - 1] * stated) ** 2
    if (lacking <= 0).double().mean() >= level - _tolerated_shortfall(stated, noise, level):
        return shrink, needed.new_zeros(3)
    shape = _growth(lacking, lead, level)
    # One lead may have few cells, so the leads only give the shape. The cells of one backtest share
    # their years, and periods differ more than chance explains, so the size must do for each backtest.
    sizes = lacking / (_powers(lead.to(shape)) @ shape)
    size = torch.stack([conformal_quantile(sizes[origin == number], level) for number in origin.unique()]).max()
    return shrink, shape * size.clamp(min=0)


def added_variance(coefficients: Tensor, leads: int, horizon: int) -> Tensor:
    """[band, lead] for the leads 1 to `leads`, from coefficients [band, 3].

    Beyond `horizon` it goes on in a straight line, at least as steeply as it rose on average up to there.
    """
    lead = torch.arange(1, leads + 1, device=coefficients.device).to(coefficients)
    constant, linear, quadratic = coefficients.T[..., None]
    slope = linear + quadratic * horizon + torch.maximum(quadratic * horizon, constant / horizon)
    return coefficients @ _powers(lead.clamp(max=horizon)).T + slope * (lead - horizon).clamp(min=0)


def _powers(lead: Tensor) -> Tensor:
    return torch.stack([torch.ones_like(lead), lead, lead**2], -1)


def _chance_margin(level: float, cells: int) -> float:
    return _STANDARD_ERRORS * math.sqrt(level * (1 - level) / cells)


def _tolerated_shortfall(stated: Tensor, noise: Tensor, level: float) -> float:
    """Chance excuses a small shortfall of coverage, and a larger one only as far as it comes from counting."""
    margin = _chance_margin(level, len(noise))
    counting_share = float((noise / (noise + stated**2 + _TINY_SPREAD**2)).mean())
    return max(margin * math.sqrt(counting_share), min(margin, _SMALL_SHORTFALL))


def _shrink(ratios: Tensor, lead: Tensor, horizon: int, level: float) -> Tensor:
    """A straight line through the leads' factors. Each covers more than `level` by a margin for chance."""
    leads, factors = lead.unique().tolist(), []
    for at_lead in (ratios[lead == number] for number in leads):
        cautious = level + _chance_margin(level, len(at_lead))
        factors.append(min(float(conformal_quantile(at_lead, cautious)), 1.0) if cautious < 1 else 1.0)
    if min(factors) == 1:
        return ratios.new_ones(horizon)
    line = np.polyfit(leads, factors, min(len(leads) - 1, 1))
    return ratios.new_tensor(np.polyval(line, np.arange(1, horizon + 1))).clamp(LEAST_SHRINK, 1)


def _growth(lacking: Tensor, lead: Tensor, level: float) -> Tensor:
    """Coefficients that are not all 0, by least squares on the variance that each lead lacks."""
    leads = lead.unique()
    wanted = torch.stack([conformal_quantile(lacking[lead == number], level) for number in leads])
    # Later leads lack more, and scatter more.
    weight = 1 / leads.to(wanted)
    design = _powers(leads.to(wanted)) * weight[:, None]
    coefficients = scipy.optimize.nnls(design.cpu().numpy(), (wanted * weight).cpu().numpy())[0]
    random_walk = (0.0, 1.0, 0.0)
    return lacking.new_tensor(coefficients if coefficients.any() and len(leads) > 2 else random_walk)
