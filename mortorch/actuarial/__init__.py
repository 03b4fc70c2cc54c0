"""Life tables, present values, capital and their gradients."""

from mortorch.actuarial.closing import close_old_ages
from mortorch.actuarial.contracts import Annuity, Assurance, Holding, Portfolio, portfolio_of
from mortorch.actuarial.divergence import Dispersion, DivergenceIndex, dispersion
from mortorch.actuarial.life_table import LifeExpectancy, life_table
from mortorch.actuarial.quantity import Quantity
from mortorch.actuarial.sensitivity import Sensitivity, sensitivity
from mortorch.actuarial.valuation import capital, value, value_paths, value_table

__all__ = [
    "Annuity",
    "Assurance",
    "Dispersion",
    "DivergenceIndex",
    "Holding",
    "LifeExpectancy",
    "Portfolio",
    "Quantity",
    "Sensitivity",
    "capital",
    "close_old_ages",
    "dispersion",
    "life_table",
    "portfolio_of",
    "sensitivity",
    "value",
    "value_paths",
    "value_table",
]
