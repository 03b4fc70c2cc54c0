import pytest
import torch

import mortorch
from mortorch import MortorchError, MortorchWarning, actuarial, models
from mortorch.actuarial import Annuity, value, with_history
from tests.helpers import close, fit_named


@pytest.fixture(scope="module")
def fitted(small):
    return mortorch.fit(models.LeeCarter(), small)


@pytest.mark.parametrize("source", ["fitted", "observed"])
def test_past_years_are_certain_and_the_forecast_stays(small, fitted, source):
    past, rates = (fitted, fitted.log_rates.exp()) if source == "fitted" else (small, small.rates)
    forecast = fitted.forecast(5)
    joined = with_history(forecast, past, first_year=2000)
    assert joined.years == tuple(range(2000, 2015))
    for found in (joined.rate, joined.lower, joined.upper, *joined.sample(2, seed=3)):
        close(found[..., :10], rates[..., -10:])
    assert torch.equal(joined.sample(2, seed=3)[..., 10:], forecast.sample(2, seed=3))
    assert joined.to_frame().equals(forecast.to_frame())
    diagonal = torch.cat([rates[..., -3:], forecast.rate], -1)[:, :6, :6].diagonal(dim1=1, dim2=2)
    close(value(Annuity(60, 6, 2007), joined), (-diagonal.cumsum(-1)).exp().sum(-1))


def test_a_model_without_fitted_rates_gives_the_observed_ones(small):
    rule = fit_named("naive", small)
    forecast = rule.forecast(3)
    close(with_history(forecast, rule).rate[..., :-3], small.rates)


def test_a_gap_takes_the_next_years_rate_with_a_warning(small, fitted):
    gap = torch.zeros_like(small.mask)
    gap[1, 2, 20:22] = True
    with pytest.warns(MortorchWarning, match="2 past cells have no rate.*age 62, year 2000"):
        joined = with_history(fitted.forecast(1), small.masked(gap))
    close(joined.rate[1, 2, 20:23], small.rates[1, 2, 22])


def test_a_past_that_does_not_fit_is_refused(small, fitted):
    with pytest.raises(MortorchError, match="does not continue"):
        with_history(fitted.forecast(1), small.select(years=(1980, 2005)))
    with pytest.raises(MortorchError, match="same age groups"):
        with_history(fitted.forecast(1), small.select(ages=(60, 70)))
    with pytest.raises(MortorchError, match="continue them by a forecast"):
        value(Annuity(60, 6, 2007), small)


def test_the_life_table_of_a_fit_holds_its_fitted_rates(example):
    fitted = mortorch.fit(models.LeeCarter(), example.select(["simulated_A_male"], ages=(70, 89), years=(2000, 2009)))
    with pytest.warns(MortorchWarning, match="end at age 89"):
        table = actuarial.life_table(fitted, 2005)
    close(table.mx.tolist(), fitted.log_rates[0, :, 5].exp())
    closed = actuarial.close_old_ages(actuarial.past_rates(fitted))
    close(table.ex[0], value(actuarial.LifeExpectancy(70, 2005), closed)[0])
