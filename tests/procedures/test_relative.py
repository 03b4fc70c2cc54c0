"""Regions relative to their sum."""

from dataclasses import replace

import pytest
import torch

import mortorch
from mortorch._utils.randomness import poisson, stream
from mortorch.models import Relative
from tests.helpers import close, from_log_rates

FACTORS = torch.tensor([0.7, 1.0, 1.3]).double()


def regions(exposure):
    nation = -4 + 0.09 * torch.arange(10)[:, None] - 0.02 * torch.arange(30)
    data = from_log_rates(nation + FACTORS.log()[:, None, None], exposure=exposure)
    return replace(data, grid=replace(data.grid, populations=("A_male", "B_male", "C_male")))


def test_a_region_keeps_its_ratio_to_the_forecast_of_the_sum():
    data = regions(1e12)
    fitted = mortorch.fit(Relative("trend"), data.select(years=(1980, 2004)))
    close(fitted.forecast(5).rate.log(), data.log_rates[..., 25:], 1e-6)
    close(fitted.tables()["ratios"].groupby("population")["ratio"].mean().tolist(), FACTORS, 1e-6)


def test_a_region_that_ends_early_follows_the_observed_sum():
    data = regions(1e12)
    ended = data.masked((torch.arange(3) == 1)[:, None, None] & (torch.arange(30) >= 27))
    with pytest.warns(mortorch.MortorchWarning, match="projected from their own last year"):
        forecast = mortorch.fit(Relative("trend"), ended).forecast(2)
    assert forecast.jump_off == (2009, 2006, 2009)
    close(forecast.rate[1, :, :3], data.rates[1, :, 27:], 1e-6)
    assert forecast.sample(4).shape == (4, 3, 10, 5)


def test_regions_share_the_paths_of_their_sum_and_the_bounds_are_those_of_the_paths():
    data, draws = regions(1e6), stream("regions")
    shared = 0.03 * torch.randn(30, generator=draws).cumsum(0)
    data = replace(data, deaths=poisson(data.deaths * shared.exp(), draws))
    forecast = mortorch.fit(Relative("trend"), data).forecast(10).for_underlying()
    paths = forecast.sample(4000).log()[..., -1]
    assert paths.mean(2).T.corrcoef().min() > 0.9
    close(paths.std(0) / forecast.log_std[..., -1], 1, 0.06)


@pytest.mark.parametrize(
    ("file", "ages", "origin", "years", "deviance", "error"),
    [
        ("swedish_counties", (0, 94), 1999, 10, 1.033, 0.017),
        ("swedish_counties", (0, 94), 2005, 10, 1.010, 0.016),
        ("england_deprivation_deciles", (0, 74), 2009, 7, 1.428, 0.032),
    ],
)
def test_the_reference_figures(real_data, file, ages, origin, years, deviance, error):
    data = mortorch.read(real_data / "panels" / f"{file}.csv.gz", ages=ages)
    forecast = mortorch.fit("relative", data.select(years=(data.years[0], origin))).forecast(years)
    cells = mortorch.evaluation.cell_errors(forecast, data, intervals=False)
    old = cells[cells["age"].between(50, 89)].eval("expected = rate * exposure")
    sums = old.groupby("population")[["deaths", "expected"]].sum()
    found = cells["deviance"].mean(), sums.eval("abs(log(deaths / expected))").mean()
    assert found == pytest.approx((deviance, error), rel=0.1)
