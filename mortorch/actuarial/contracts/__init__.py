"""All contracts, and portfolios of them."""

from mortorch.actuarial.contracts.portfolio import Holding, Portfolio, portfolio_of
from mortorch.actuarial.contracts.single_life import Annuity, Assurance, Contract, Interest
from mortorch.actuarial.contracts.two_lives import TwoLifeAnnuity

__all__ = ["Annuity", "Assurance", "Contract", "Holding", "Interest", "Portfolio", "TwoLifeAnnuity", "portfolio_of"]
