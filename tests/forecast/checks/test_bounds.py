"""The check of the intervals, on forecasts whose bounds are known."""

from dataclasses import replace

import pytest
import torch

import mortorch
from mortorch._utils.randomness import normal, stream
from mortorch.actuarial.tables.expectancy_table import life_expectancy_table
from mortorch.forecast.checks import Basis, failed_checks
from tests.forecast.checks.test_checks import FORMS, STEADY, gompertz


def with_errors(forecast, deviation, shared=True, paths_drawn=None):
    """Normal errors that grow evenly to `deviation`, and are `shared` by all ages or independent."""
    log_rate = forecast.rate.log()
    log_std = torch.linspace(0, deviation, len(forecast.years) + 1)[1:].to(log_rate).expand_as(log_rate)

    def sampler(paths, seed):
        if paths_drawn is not None:
            paths_drawn.append(paths)
        draws = normal((paths, len(log_rate), 1 if shared else len(forecast.ages)), stream(seed, "test"), log_rate)
        return (log_rate[..., year] + log_std[..., year] * draws for year in range(len(forecast.years)))

    return replace(forecast, log_std=log_std, sampler=sampler)


def absurd(forecast, data):
    return [failure for failure in failed_checks(forecast, Basis(data)) if failure.check == "absurd_bounds"]


@pytest.fixture(scope="module")
def steady():
    data = gompertz(STEADY)
    return data, mortorch.fit("lc_svd", data).forecast(30)


@pytest.mark.parametrize("form", FORMS)
def test_bounds_fail_from_their_limit_on(form):
    # The centre falls by 0.45, so log rates reach +1 and -1.7 at deviations of 0.74 and 0.64.
    data = FORMS[form](gompertz(STEADY))
    sound = mortorch.fit("lc_svd", data).forecast(30)
    assert absurd(with_errors(sound, 0.5), data) == []
    assert [failure.population for failure in absurd(with_errors(sound, 1.0), data)] == ["A_female", "A_male"]


@pytest.mark.parametrize(("side", "shift"), [("lower", 1.4), ("upper", -1.4)])
def test_the_bound_is_that_of_the_table(steady, side, shift):
    data, sound = steady
    forecast = with_errors(replace(sound, rate=sound.rate * torch.linspace(0, shift, 30).exp()), 0.3)
    shown = life_expectancy_table(forecast, ages=[60], close=False).query("kind == 'period' and year == 2049")
    for failure, bound in zip(absurd(forecast, data), shown[side], strict=True):
        assert f"{side} 95% bound" in failure.detail
        assert float(failure.detail.split()[-3]) == pytest.approx(bound, abs=0.1)


def test_few_paths_are_sampled_unless_a_bound_is_in_doubt(steady):
    data, sound = steady
    narrow, cancelling = [], []
    assert absurd(with_errors(sound, 0.2, paths_drawn=narrow), data) == []
    assert absurd(with_errors(sound, 0.8, shared=False, paths_drawn=cancelling), data) == []
    assert (narrow, cancelling) == ([], [24])


def test_paths_alone_are_judged_and_no_level_above_95(steady):
    data, sound = steady
    assert absurd(replace(with_errors(sound, 1.0), log_std=None), data)
    assert not absurd(replace(with_errors(sound, 0.5), level=0.9999), data)
    assert not absurd(replace(with_errors(sound, 1.0), level=0.5), data)


def test_the_horizon_of_the_remedy_passes(steady):
    data, sound = steady
    wide = with_errors(sound, 1.0)
    horizon = min(int(failure.remedy.rpartition("horizon=")[2]) for failure in absurd(wide, data))
    assert not absurd(wide.select(years=(2020, 2019 + horizon)), data)
    assert absurd(wide.select(years=(2020, 2024 + horizon)), data)


def test_the_former_auto_fails_on_russia(hmd):
    data = hmd.select(countries=["RUS"], ages=(0, 100))
    failures = mortorch.fit(mortorch.models.Auto(version=1), data).forecast(30).checks
    assert ("absurd_bounds", "RUS_female") in {(failure.check, failure.population) for failure in failures}


@pytest.mark.parametrize("model", ["auto", "trend", "lc"])
@pytest.mark.parametrize("first_age", [0, 65])
def test_usual_countries_pass(hmd, model, first_age):
    data = hmd.select(countries=["FRATNP", "JPN", "SWE", "USA"], ages=(first_age, 100), years=(1990, 2019))
    assert "absurd_bounds" not in {failure.check for failure in mortorch.fit(model, data).forecast(30).checks}
