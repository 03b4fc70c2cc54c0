from mortorch.actuarial.adjust.credibility import credibility_table, scale_to_portfolio
from mortorch.actuarial.adjust.rebasing import apply_improvements
from mortorch.actuarial.contracts import Annuity, Assurance, Holding, Portfolio, TwoLifeAnnuity, portfolio_of
from mortorch.actuarial.contracts.by_age import ByAge
from mortorch.actuarial.divergence import Dispersion, DivergenceIndex, dispersion
from mortorch.actuarial.export.workbook import generational_horizon, write_workbook
from mortorch.actuarial.history import past_rates, with_history
from mortorch.actuarial.quantity import Quantity
from mortorch.actuarial.scenarios import scenario, shock_impact, thesis_scenarios
from mortorch.actuarial.sensitivity import Sensitivity, sensitivity
from mortorch.actuarial.shock_statistics import (
    excess_deaths,
    improvement_rates,
    standardised_rates,
    worst_years,
    years_lost,
)
from mortorch.actuarial.solvency.one_year import OneYearCapital, one_year_capital
from mortorch.actuarial.solvency.run_off import capital
from mortorch.actuarial.solvency.standard_stress import StressCapital, stress_capital
from mortorch.actuarial.tables.closing import close_old_ages
from mortorch.actuarial.tables.expectancy_table import life_expectancy_table
from mortorch.actuarial.tables.life_table import LifeExpectancy, life_table
from mortorch.actuarial.tables.probabilities import generational_table, improvement_table, qx_table
from mortorch.actuarial.update.analysis import explain_update
from mortorch.actuarial.update.result import Update
from mortorch.actuarial.valuation import value, value_paths, value_table
from mortorch.evaluation.scores.scenarios import score_scenarios

__all__ = [
    "Annuity",
    "Assurance",
    "ByAge",
    "Dispersion",
    "DivergenceIndex",
    "Holding",
    "LifeExpectancy",
    "OneYearCapital",
    "Portfolio",
    "Quantity",
    "Sensitivity",
    "StressCapital",
    "TwoLifeAnnuity",
    "Update",
    "apply_improvements",
    "capital",
    "close_old_ages",
    "credibility_table",
    "dispersion",
    "excess_deaths",
    "explain_update",
    "generational_horizon",
    "generational_table",
    "improvement_rates",
    "improvement_table",
    "life_expectancy_table",
    "life_table",
    "one_year_capital",
    "past_rates",
    "portfolio_of",
    "qx_table",
    "scale_to_portfolio",
    "scenario",
    "score_scenarios",
    "sensitivity",
    "shock_impact",
    "standardised_rates",
    "stress_capital",
    "thesis_scenarios",
    "value",
    "value_paths",
    "value_table",
    "with_history",
    "worst_years",
    "write_workbook",
    "years_lost",
]
