"""The longevity and mortality stresses of Solvency II's standard formula."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mortorch._utils.arguments import NonNegative, Share, checked
from mortorch.actuarial.quantity import Combination, Quantity
from mortorch.actuarial.valuation import Basis, cell_positions, finite_values, rates_for, unchanged
from mortorch.data import Grid
from mortorch.data.probabilities import dying_within, hazard_of
from mortorch.forecast import Forecast

_CORRELATION = -0.25  # between the two risks in the standard formula's life module
_ALMOST_CERTAIN = 1 - 1e-15


class StressCapital(NamedTuple):
    """The losses under the standard stresses, which stand for a level of 99.5% over one year.

    Args:
        best_estimate: The sum of the values on the central forecast.
        longevity: The loss on the contracts that lose if death probabilities fall.
        mortality: The loss on those that lose if they rise.
        capital: Both together, at the standard formula's correlation of -0.25.
    """

    best_estimate: float
    longevity: float
    mortality: float
    capital: float


@checked()
def stress_capital(
    quantity: Quantity,
    forecast: Forecast,
    *,
    basis: Basis | None = None,
    fall: Share = 0.2,
    rise: NonNegative = 0.15,
) -> StressCapital:
    """The standard formula's capital for longevity and mortality (Regulation (EU) 2015/35, articles 136 to 138).

    Each stress changes the one-year death probabilities q = 1 - exp(-m) of all projected years for good. It counts
    only for the contracts whose value it raises, so an annuity gets the fall and an assurance the rise.

    Args:
        quantity: The liability, such as an `Annuity` or a `Portfolio`.
        forecast: The forecast.
        basis: Is applied to the forecast before the stresses, such as `close_old_ages`.
        fall: The share by which the longevity stress lowers the probabilities.
        rise: The share by which the mortality stress raises them.
    """
    forecast = (basis or unchanged)(forecast)
    rates, (ages, years) = rates_for(quantity, forecast).detach(), cell_positions(quantity, forecast)
    dying = dying_within(rates) * rates.new_tensor([1 - fall, 1 + rise])[:, None, None]
    stressed = torch.where(forecast.projected[:, ages, years], hazard_of(dying.clamp(max=_ALMOST_CERTAIN)), rates)
    central = finite_values(quantity.evaluate(rates, forecast.grid)).detach()
    losses = _losses(quantity, torch.cat([rates[None], stressed]), forecast.grid, torch.ones_like(central))
    longevity, mortality = finite_values(losses).tolist()
    both = math.sqrt(longevity**2 + mortality**2 + 2 * _CORRELATION * longevity * mortality)
    return StressCapital(float(central.sum()), longevity, mortality, both)


def _losses(quantity: Quantity, rates: Tensor, grid: Grid, amounts: Tensor) -> Tensor:
    """[stress], from rates [1 + stress, population, cell] and the amount that is held of each value."""
    if not isinstance(quantity, Combination):
        values = quantity.evaluate(rates, grid).detach()
        return (amounts * (values[1:] - values[0])).clamp(min=0).sum(-1)
    parts = list(zip(quantity.parts, quantity.split(rates, grid), strict=True))
    with torch.enable_grad():  # the gradient of a sum of holdings is the amount of each
        leaves = [part.evaluate(cells[0], part_grid).detach().requires_grad_() for part, (cells, part_grid) in parts]
        held = torch.autograd.grad(quantity.combine(leaves), leaves, amounts)
    losses = [_losses(part, *inputs, amount) for (part, inputs), amount in zip(parts, held, strict=True)]
    return torch.stack(losses).sum(0)
