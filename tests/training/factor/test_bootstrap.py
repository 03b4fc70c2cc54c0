from dataclasses import replace

import pytest
import torch

import mortorch
from mortorch import Intervals, MortorchWarning, Trainer, models
from mortorch.data.observations import Observations
from mortorch.training.factor.bootstrap import deaths_of_residuals
from mortorch.training.factor.statistics import deviance_residuals
from tests.helpers import close, from_log_rates, randn


def test_residuals_invert_to_their_deaths():
    deaths = torch.tensor([1, 1, 2, 5, 40, 1e5, 7, 0.05], dtype=torch.float64)
    expected = torch.tensor([0.01, 9, 2, 5.001, 10, 1.01e5, 20, 3], dtype=torch.float64)
    observed = Observations(deaths, deaths**0, deaths.log(), deaths**0)
    close(deaths_of_residuals(deviance_residuals(expected.log(), observed), expected), deaths, 1e-6)
    assert deaths_of_residuals(torch.tensor(-3.0), torch.tensor(1.0)) == 0


@pytest.mark.parametrize("kind", ["semiparametric", "residual"])
def test_intervals_cover_data_simulated_from_the_model(kind):
    populations, ages, years, horizon = 300, 6, 40, 5
    index = (0.015 * randn(populations, years + horizon) - 0.02).cumsum(-1)
    log_rates = torch.linspace(-4, -2, ages)[:, None] + torch.linspace(1.3, 0.7, ages)[:, None] * index[:, None]
    data = from_log_rates(log_rates, exposure=2e5, seed=1)
    intervals = Intervals(bootstrap=kind, poisson=True, replicates=40, paths=600)
    fitted = mortorch.fit(models.LeeCarter(), data.select(years=(1980, 2019)), intervals=intervals)
    assert fitted.summary["bootstrap_failed"] == 0
    assert 0.93 <= mortorch.score(fitted.forecast(horizon), data)["picp"] <= 0.97
    # The trend's noise dominates a forecast, so only the past shows whether the refits scatter as they should.
    # Residuals are smaller than errors, by 11% with 50 parameters for 240 cells, which leaves 91% covered.
    refits = fitted.structure.log_rates(fitted.replicates(intervals, fitted.options.seed).values)
    covered = (fitted.log_rates - log_rates[..., :years]).abs() < 1.96 * refits.std(0)
    close(covered.double().mean(), {"semiparametric": 0.943, "residual": 0.91}[kind], 0.008)


def test_each_source_of_noise_can_be_switched_on_alone(small):
    data = small.select(small.populations[2:3])
    fitted = mortorch.fit(models.LeeCarter(), data)
    off = Intervals(process=False, drift=False, bootstrap="semiparametric", parameters=False, replicates=300)

    def spread(**on):
        return fitted.forecast(9, intervals=replace(off, **on)).sample(6000).log().std(0)[0, :, -1]

    step = fitted.values["age_effect"][0] * fitted.values["period_index"].diff().std()
    close(spread(), 0)
    close(spread(process=True) / (3 * step), 1, 0.02)
    close(spread(drift=True) / (9 * step / 29**0.5), 1, 0.02)
    # Counting noise belongs to the observed rates: it widens the bounds, and stays out of the paths.
    close(spread(poisson=True), 0)
    counted = fitted.forecast(9, intervals=replace(off, poisson=True))
    deviation = (counted.upper / counted.lower).log()[0, :, -1] / (2 * 1.96)
    close(deviation * (counted.rate[0, :, -1] * data.exposure[0, :, -1]).sqrt(), 1, 0.02)
    assert spread(parameters=True).min() > 0.005


def test_bootstrap_errors_are_those_of_the_information_matrix(small):
    intervals = Intervals(bootstrap="semiparametric", replicates=2000)
    fitted = mortorch.fit(models.FactorModel([models.Level()]), small, intervals=intervals)
    table = fitted.tables()["level"]
    close(torch.tensor(table.upper - table.lower) / (2 * 1.96) * small.deaths.sum(-1).sqrt().flatten(), 1, 0.04)


def test_failed_replicates_are_counted(small):
    data = small.select(small.populations[2:3])
    with pytest.warns(MortorchWarning, match=r"\d+ of 50 bootstrap refits did not converge"):
        fitted = mortorch.fit(
            models.LeeCarter(),
            data,
            intervals=Intervals(bootstrap="residual", replicates=50),
            trainer=Trainer(max_iterations=2, tolerance=5e-5),
        )
    assert 0 < fitted.summary["bootstrap_failed"] < 50
