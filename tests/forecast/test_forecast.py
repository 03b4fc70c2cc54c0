from dataclasses import replace

import numpy as np
import pytest

from mortorch import MortorchError
from tests.actuarial.known_forecasts import falling
from tests.helpers import close

FORECAST = falling(ages=range(60, 63), years=range(2020, 2022))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: replace(FORECAST, level=95), "level must be a number above 0 and below 1, not 95"),
        (lambda: FORECAST.quantiles(0.5), "probabilities must be a list"),
        (lambda: FORECAST.quantiles([0.5, 1]), "above 0 and below 1"),
        (lambda: FORECAST.sample(0), "paths must be a whole number"),
        (lambda: FORECAST.simulate(10**7), "at most 1,000,000"),
        (lambda: FORECAST.sample_deaths(2, 0.5, 100.0), "seed must be a whole number"),
        (lambda: FORECAST.for_observed("many"), "exposure must be a number or a tensor"),
        (lambda: FORECAST.select(populations=0), "populations must be"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises(MortorchError, match=message):
        call()


def test_arguments_may_come_from_numpy_and_one_name_needs_no_list():
    close(FORECAST.sample(np.int64(2)), FORECAST.sample(2))
    close(FORECAST.for_observed(np.full(FORECAST.grid.shape, 1e3)).exposure, FORECAST.for_observed(1e3).exposure)
    assert FORECAST.select(sexes="male").grid.sexes == ("male",)
