"""The flow field."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
import torch

import mortorch
from mortorch import MortorchWarning
from mortorch.data.history import History
from mortorch.procedures.baselines.flow import Flow, lowess
from tests.helpers import close, from_log_rates, randn


def test_lowess_is_that_of_statsmodels():
    positions, noise = randn(2, 200).double()
    values, places = positions.sin() + 0.1 * noise, torch.linspace(-1.5, 1.5, 7).double()
    expected = sm.nonparametric.lowess(values.numpy(), positions.numpy(), frac=0.2, it=0, xvals=places.numpy())
    close(lowess(positions, values[:, None], places)[0][:, 0], expected, 1e-6)


def followers(delays, years):
    """Countries on one path, which slows down and turns from young to old ages."""
    time, ages = torch.arange(years) - torch.tensor(delays)[:, None, None], torch.linspace(0, 1, 12)[:, None]
    progress = 1 - (-time / 80).exp()
    return (-4 + ages - 2 * progress * (1 - 0.6 * ages) - 0.5 * ages * progress**2).double()


def test_a_follower_takes_the_path_of_the_leaders():
    log_rates = followers([0, 5, 10, 20, 30, 40], 80)
    data = from_log_rates(log_rates[..., :60], exposure=1e12)
    flow, trend = (mortorch.fit(name, data).forecast(20).rate.log() for name in ("flow", "trend"))
    errors = [(forecast - log_rates[..., 60:])[-2:].abs().max() for forecast in (flow, trend)]
    assert errors[0] < min(0.01, errors[1] / 3)


def test_an_origin_reads_no_later_year(small):
    whole, cut = History.of(small), History.of(small.select(years=(1980, 1999)))
    close(*(Flow().log_rates(history, torch.tensor([19]), 5) for history in (whole, cut)), 1e-9)


def test_war_years_teach_nothing():
    data = from_log_rates(followers([0, 5, 10, 20, 30], 60), exposure=1e12)
    data = replace(data, grid=replace(data.grid, years=tuple(range(1910, 1970)), simulated=False))
    at_war = replace(data, deaths=data.deaths * torch.tensor([5 if year == 1944 else 1 for year in data.years]))
    close(*(Flow().log_rates(History.of(given), torch.tensor([59]), 10) for given in (data, at_war)), 1e-9)


def test_few_countries_give_a_warning(small):
    with pytest.warns(MortorchWarning, match="many countries, but the data has only 2"):
        mortorch.fit("flow", small)


def test_the_reference_errors_of_life_expectancy(real_data):
    suite = mortorch.suites.Suite.named("long")
    errors = []
    for origin, horizon, train, test in suite.rounds(suite.read(real_data / "hmd")):
        log_rates = Flow().log_rates(History.of(train), torch.tensor([len(train.years) - 1]), horizon)[:, :, 0]
        grid = train.grid.extended(horizon, len(train.years))
        forecast = mortorch.Forecast(grid, log_rates.exp(), (origin,) * len(train.populations))
        table = mortorch.evaluation.value_errors(forecast, test).query("quantity == 'e0'")
        errors.append(table.groupby([table["population"].str.rsplit("_", n=1).str[0], "lead"])["error"].mean())
    leads, sizes = np.concatenate([part.index.get_level_values("lead") for part in errors]), np.abs(np.hstack(errors))
    bands = np.searchsorted(suite.lead_bands, leads, "right") - 1
    found = np.bincount(bands, sizes) / np.bincount(bands)
    # The recipe leaves details open, which the manual discusses.
    np.testing.assert_allclose(found, [0.43, 0.76, 1.07, 1.34, 1.86, 3.31], rtol=0.12)
