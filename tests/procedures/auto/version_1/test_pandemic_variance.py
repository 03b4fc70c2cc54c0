import math

import torch

import mortorch
from tests.helpers import close, from_log_rates

DEVIATIONS_AT_95_PERCENT = 2.05  # auto's errors have heavier tails than the normal


def variance_of_forecast(excess):
    """[age, lead] for a large population that improves steadily, but for this excess log rate in 2020 and 2021."""
    years, ages = torch.arange(1995, 2022).double(), torch.arange(60, 81).double()[:, None]
    log_rates = -10.5 + 0.095 * ages - 0.015 * (years - 1995) + excess * (years >= 2020)
    data = from_log_rates(log_rates[None], exposure=1e7, first_year=1995)
    forecast = mortorch.fit(mortorch.models.Auto(version=1), data, intervals={"noise": False, "level": 0.95}).forecast(
        3
    )
    return ((forecast.upper / forecast.lower).log()[0] / (2 * DEVIATIONS_AT_95_PERCENT)) ** 2


def test_the_excess_that_remains_of_a_pandemic_adds_its_square_to_the_variance():
    """The excess halves each year.

    It is measured against auto's trend, which misses the true one by some g. The second difference
    (g + x)^2 - 2 g^2 + (g - x)^2 = 2 x^2 is free of that.
    """
    excess = math.log(1.5)
    remaining = excess * torch.tensor([1 / 2, 1 / 4, 1 / 8])
    second_difference = variance_of_forecast(excess) - 2 * variance_of_forecast(0) + variance_of_forecast(-excess)
    close(second_difference / (2 * remaining**2), 1, 1e-3)
