from dataclasses import replace

import pytest
import torch

import mortorch
from mortorch import Intervals, MortorchError, models, procedures
from tests.helpers import close, from_log_rates, randn, same_forecast


@pytest.fixture(scope="module")
def noisy():
    """Lee-Carter data whose Poisson noise the plain intervals ignore."""
    index = (0.005 * randn(40, 50) - 0.02).cumsum(-1)
    return from_log_rates(torch.linspace(-4, -3, 10)[:, None] + index[:, None], exposure=3e4, seed=0)


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_calibration_repairs_the_coverage(noisy, level, tmp_path):
    train, intervals = noisy.select(years=(1980, 2024)), Intervals(level)
    plain = mortorch.fit(models.LeeCarter(), train, intervals=intervals).forecast(5)
    fitted = mortorch.fit(procedures.Calibrated(models.LeeCarter(), horizon=5, step=2), train, intervals=intervals)
    calibrated = fitted.forecast(5)
    assert mortorch.score(plain, noisy)["picp"] < level - 0.08
    assert mortorch.score(calibrated, noisy)["picp"] == pytest.approx(level, abs=0.03)
    assert torch.equal(calibrated.rate, plain.rate)
    close(calibrated.sample(4000).log().std(0) / calibrated.log_std, 1, 0.03)
    fitted.save(tmp_path / "calibrated")
    assert same_forecast(mortorch.load(tmp_path / "calibrated").forecast(5), calibrated)


def test_calibration_needs_enough_years(small):
    with pytest.raises(MortorchError, match="reaches back 30 years"):
        mortorch.fit(procedures.Calibrated(models.LeeCarter(), horizon=20), small)


def test_an_average_is_the_mixture_of_its_parts(small):
    parts = [mortorch.fit(model, small) for model in (models.LeeCarter(), models.CBD())]
    forecast, (first, second) = procedures.average(parts, [3, 1]).forecast(4), (part.forecast(4) for part in parts)
    close(forecast.rate, first.rate**0.75 * second.rate**0.25)
    paths = forecast.sample(20_000).log()
    close(paths.mean(0), forecast.rate.log(), 1e-3)
    close(paths.std(0) / forecast.log_std, 1, 0.015)


def test_stacking_recovers_a_planted_mixture(small):
    forecast = mortorch.fit(models.LeeCarter(), small).forecast(4)
    parts = [replace(forecast, rate=forecast.rate * (randn(4, 15, 4, seed=seed) / 10).exp()) for seed in range(3)]
    rate = parts[0].rate ** 0.3 * parts[2].rate ** 0.7
    truth = mortorch.MortalityData(forecast.grid, rate, rate**0, rate > 0)
    assert procedures.stacking_weights(parts, truth) == pytest.approx([0.3, 0, 0.7], abs=1e-6)
    stacked = mortorch.fit(
        procedures.Average([models.FactorModel([models.Level()]), models.LeeCarter()], stack=5), small
    )
    assert stacked.weights[1] > 0.9


def test_a_missing_year_does_not_shift_the_factors_of_later_leads(noisy):
    train = noisy.select(years=(1980, 2024))
    model = procedures.Calibrated(models.LeeCarter(), horizon=5, origins=1)
    whole = mortorch.fit(model, train).factors(0.95)
    gapped = mortorch.fit(model, train.masked((torch.tensor(train.years) == 2021).expand(train.grid.shape)))
    close(gapped.factors(0.95), whole[[0, 2, 2, 3, 4]])
