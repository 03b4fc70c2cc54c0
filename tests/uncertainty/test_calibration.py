import tarfile
import warnings
from dataclasses import replace
from itertools import islice

import pandas as pd
import pytest
import torch

import mortorch
from mortorch import Intervals, MortorchError, actuarial, models
from mortorch._utils.randomness import poisson, stream
from mortorch.data import Grid
from mortorch.errors import MortorchWarning
from mortorch.forecast import Forecast
from mortorch.forecast.quantile_curve import QuantileCurve
from mortorch.procedures import Calibrated
from mortorch.uncertainty.backtest_errors import BacktestErrors
from mortorch.uncertainty.calibration import Calibration
from mortorch.uncertainty.dependence import Dependence
from mortorch.uncertainty.error_field import Correlation, ErrorField
from tests.helpers import ROOT, close, randn

NAMES = tuple(f"C{number}_{sex}" for number in range(30) for sex in ("female", "male"))
GRID = Grid(NAMES, tuple(range(50, 80)), tuple(range(2000, 2005)), 79)
LEAD = torch.arange(1.0, 6).double()
OLD = (torch.tensor(GRID.ages) >= 65)[:, None]


def stating(spread, exposure=1e4):
    """A forecast of 1% in every cell, whose paths have this spread and move all ages together."""
    rate = torch.full(GRID.shape, 0.01, dtype=torch.float64)
    log_std = spread * torch.ones_like(rate)

    def sampler(paths, seed):
        return iter((rate.log() + log_std * randn(paths, len(NAMES), 1, 1, seed=seed)).unbind(-1))

    return Forecast(GRID, rate, (1999,) * len(NAMES), 0.95, log_std, sampler, exposure=exposure * rate**0)


def calibrated_on(forecast, error):
    deaths = poisson(forecast.exposure * forecast.rate * error.exp(), stream("outcome"))
    data = mortorch.MortalityData(GRID, deaths, forecast.exposure, deaths >= 0)
    return Calibration.of(BacktestErrors.of([forecast], data, 5, 0.95, 0), GRID, 0.95, independent=False)


def test_model_error_is_recovered_by_band_and_lead():
    """Counting noise is 0.1. Up to age 64 the model lacks a variance; from 65 on it states twice its error."""
    lacking, stated = 0.01 * LEAD, torch.where(OLD, 0.6, 0.05)
    true = torch.where(OLD, 0.3, (0.05**2 + lacking).sqrt())
    table = calibrated_on(stating(stated), true * randn(*GRID.shape)).table().set_index("ages")
    assert table.loc["40-64", "added_std"].tolist() == pytest.approx(lacking.sqrt().tolist(), rel=0.1)
    assert table.loc["40-64", "shrink"].tolist() == [1] * 5
    assert table.loc["65-84", "shrink"].tolist() == pytest.approx([0.5] * 5, abs=0.07)
    assert table.loc["65-84", "added_std"].tolist() == [0] * 5


@pytest.mark.parametrize("exposure", [200, 1e4])
def test_counting_noise_alone_adds_nothing(exposure):
    assert not calibrated_on(stating(0.0, exposure), torch.zeros(GRID.shape)).growth.any()


def test_cells_with_hardly_any_deaths_are_refused():
    with pytest.raises(MortorchError, match="group the ages"):
        calibrated_on(stating(0.1, exposure=10), torch.zeros(GRID.shape))


def test_correlations_are_recovered_through_counting_noise():
    planted = ErrorField(Correlation(0.2, 0.6, 5.0), Correlation(0.4, 0.5, 2.0), Dependence(0.7, 0.2))
    error = 0.1 * torch.stack(list(islice(planted.draws(100, GRID, stream("field"), LEAD), 5)), -1)
    assert float(error.std()) == pytest.approx(0.1, rel=0.03)
    noise = torch.full_like(error, 0.01)
    errors = BacktestErrors(noise > 0, error + 0.1 * randn(*error.shape), noise, noise, noise)
    found = ErrorField.of(errors, noise, GRID)
    ages = torch.arange(30.0)
    assert (found.ages.matrix(ages) - planted.ages.matrix(ages)).abs().max() < 0.05
    assert (found.leads.matrix(LEAD) - planted.leads.matrix(LEAD)).abs().max() < 0.05
    assert [found.populations.sexes, found.populations.countries] == pytest.approx([0.7, 0.2], abs=0.05)


def test_errors_of_single_cells_do_not_stretch_a_path():
    plain = stating(0.01)
    forecast = calibrated_on(plain, 0.2 * randn(*GRID.shape)).applied_to(plain)
    paths = forecast.sample(200).log()
    assert float(paths.std()) == pytest.approx(0.2, rel=0.1)
    assert paths.mean(2).std() < 0.06  # independent errors give 0.2 / sqrt(30), and stretched paths 0.2


def test_every_kind_of_forecast_gets_the_same_bounds():
    gaussian = stating(0.1)
    calibration = calibrated_on(gaussian, torch.where(OLD, 0.1, 0.3) * randn(*GRID.shape))
    gaussian = gaussian.select(countries=["C0"])
    offsets = QuantileCurve.normal(gaussian.log_std).at_each([-2.0, 0.0, 2.0])
    head = replace(gaussian, quantile_curve=QuantileCurve(LEAD.new_tensor([-2, 0, 2]), offsets, offsets))
    expected = calibration.applied_to(gaussian)
    assert expected.observed
    assert (expected.upper > expected.for_underlying().upper).all()
    close(calibration.applied_to(head).upper, expected.upper)
    assert (calibration.applied_to(replace(gaussian, log_std=None)).upper / expected.upper).log().abs().max() < 0.07
    steps = expected.log_std.diff(dim=1).abs()
    assert steps.max() < 0.05  # the bands differ by 0.2


def test_the_added_error_keeps_growing_for_all_populations_and_levels(small):
    late = (torch.tensor(small.years) < 2001) & (torch.arange(4) == 0)[:, None, None]
    fitted = mortorch.fit(
        Calibrated(models.LeeCarter(), horizon=5, step=2),
        small.masked(late.expand(small.grid.shape)),
        intervals=Intervals(process=False, drift=False),
    )
    forecast = fitted.forecast(20)
    assert (forecast.log_std.diff()[..., 4:] > 0).all()
    close(forecast.log_std[0], forecast.log_std[1])
    assert (fitted.forecast(20, intervals=Intervals(0.5, process=False, drift=False)).upper < forecast.upper).all()


def test_rates_without_exposures_in_age_groups():
    grid = Grid(NAMES, (0, 1, *range(5, 100, 5)), tuple(range(1970, 2010)), None)
    index = (0.01 * randn(len(NAMES), 1, 40) - 0.03).cumsum(-1)
    rate = (torch.linspace(-6, -2, 21)[:, None] + index + 0.1 * randn(*grid.shape, seed=1)).exp()
    rates = mortorch.MortalityData(grid, rate, rate**0, rate > 0, has_exposure=False)
    model = Calibrated(models.LeeCarter("svd"), horizon=5, last_years=20)
    fitted = mortorch.fit(model, rates.select(years=(1970, 2004)))
    assert len(fitted.base.grid.years) == 20
    assert mortorch.score(fitted.base.forecast(5), rates)["picp"] < 0.8
    assert mortorch.score(fitted.forecast(5), rates)["picp"] == pytest.approx(0.95, abs=0.02)


def test_a_short_history_and_extreme_factors_are_warned_of(small):
    with pytest.warns(MortorchWarning, match="too short.*lower the horizon"):
        mortorch.fit(Calibrated(models.LeeCarter()), small.select(years=(1985, 2009)))
    jumped = replace(small, deaths=small.deaths * torch.where(torch.tensor(small.years) > 2005, 3, 1))
    with pytest.warns(MortorchWarning, match="extreme.*too narrow.*last_years"):
        mortorch.fit(Calibrated(models.LeeCarter()), jumped)
    with warnings.catch_warnings(action="error", category=MortorchWarning):
        mortorch.fit(Calibrated(models.LeeCarter()), small)


def test_a_calibration_of_the_first_release_stretches_no_path(tmp_path):
    with tarfile.open(ROOT / "tests/stored/version_1.tar.xz") as archive:
        archive.extractall(tmp_path, [entry for entry in archive if "/conformal" in entry.name], filter="data")
    fitted = mortorch.load(tmp_path / "runs/conformal")
    forecast = fitted.forecast(2)
    close(
        forecast.to_frame()["upper"].tolist(),
        pd.read_csv(tmp_path / "runs/conformal/forecast.csv")["upper"].tolist(),
        1e-5,
    )
    with pytest.warns(MortorchWarning, match="fit it again"):
        assert torch.equal(forecast.sample(5), fitted.base.forecast(2).sample(5))


def test_swedish_life_expectancy_has_a_sound_interval(real_data):
    data = mortorch.read(real_data / "hmd", ["SWE"], ["male"], ages=(0, 105))
    forecast = mortorch.fit(Calibrated(models.LeeCarter()), data.select(years=(1950, 1999))).forecast(10)
    quantity = actuarial.LifeExpectancy(0, 2009)
    row = actuarial.value_table(quantity, actuarial.close_old_ages(forecast), paths=1000).iloc[0]
    assert (
        row["lower"]
        < actuarial.value(quantity, actuarial.close_old_ages(data.select(years=(2009, 2009))))
        < row["upper"]
    )
    assert row["upper"] - row["lower"] < 6


def test_the_audit_scores_what_fit_gives_and_resumes(command, example, tmp_path, monkeypatch):
    line = (
        "experiment=calibration_audit data.countries=[simulated_A,simulated_B] study.models=[lc] study.horizon=4 "
        "study.origins=[2005] study.history=20 study.paths=50 report=false trainer.resume_dir=kept data.path=data.csv"
    )
    data = example.select(countries=["simulated_A", "simulated_B"], ages=(0, 70), years=(1980, 2009))
    data.to_frame().to_csv("data.csv", index=False)
    command(f"{line} output_dir=first")
    forecast = mortorch.fit(Calibrated(models.LeeCarter(), 4, last_years=30), data.select(years=(1980, 2005))).forecast(
        4
    )
    coverage = pd.read_csv(tmp_path / "first/coverage_by_age_band.csv").set_index("intervals")
    expected = mortorch.score(forecast.select(ages=(40, 64)), data)["picp"]
    assert coverage.loc["calibrated", "40-64"] == pytest.approx(expected, abs=1e-5)
    assert set(pd.read_csv("first/values.csv")["quantity"]) == {
        "life expectancy at 0",
        "life expectancy at 65",
        "annuity",
    }
    monkeypatch.delattr("mortorch.cli.studies.calibration_audit.forecast_from")
    command(f"{line} output_dir=second")
    pd.testing.assert_frame_equal(pd.read_csv("first/portfolio.csv"), pd.read_csv("second/portfolio.csv"))
