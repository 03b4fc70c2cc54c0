"""Forecasts of real data that once misled in silence, and sound ones that must pass."""

import re

import pytest
import torch

import mortorch

SOUND_MEDIAN_ERROR = 0.12


def names(forecast):
    return {failure.check for failure in forecast.checks}


def following(remedy, model, data):
    """The fit with the settings of a remedy's first choice."""
    settings = dict(re.findall(r"([\w.]+)=(\[.*?\]|\w+)", remedy.split(", or ")[0]))
    assert settings, remedy
    if ages := settings.pop("data.ages", None):
        data = data.select(ages=tuple(map(int, ages[1:-1].split(","))))
    if years := settings.pop("data.last_years", None):
        data = data.select(years=(data.years[-1] - int(years) + 1, data.years[-1]))
    return mortorch.fit(settings.pop("model", model), data, **settings)


def assert_sound(forecast, data):
    """No rate at 60-89 ends above its last observed one, or below a fifth of it."""
    assert forecast.checks == ()
    ratio = forecast.select(ages=(60, 89)).rate[..., -1] / data.select(ages=(60, 89)).rates[..., -1]
    assert ratio.min() > 0.2
    assert ratio.max() < 1


def test_li_lee_on_all_swedish_years(real_data):
    data = mortorch.read(real_data / "hmd_2025", ["SWE"])
    forecast = mortorch.fit("li_lee", data).forecast(46)
    assert {"long_history", "jump_off_gap", "falling_life_expectancy"} <= names(forecast)
    (remedy,) = {failure.remedy for failure in forecast.checks}
    assert_sound(following(remedy, "li_lee", data).forecast(46), data)


@pytest.mark.parametrize("model", ["naive", "trend"])
def test_a_baseline_is_not_blamed_for_years_that_it_does_not_read(real_data, model):
    data = mortorch.read(real_data / "hmd_2025", ["SWE"], ages=(55, 95))
    whole, recent = (mortorch.fit(model, years).forecast(30) for years in (data, data.select(years=(1995, 2024))))
    torch.testing.assert_close(whole.rate, recent.rate)
    # The errors of naive are decades of improvement, which its interval allows upwards too.
    assert names(whole) <= ({"absurd_bounds"} if model == "naive" else set())


def test_a_baseline_that_continues_a_crisis_gets_a_remedy_that_works(hmd):
    data = hmd.select(["EST_male"], ages=(0, 100), years=(1970, 1999))
    remedies = {failure.check: failure.remedy for failure in mortorch.fit("trend", data).forecast(20).checks}
    mended = following(remedies["falling_life_expectancy"], "trend", data).forecast(20)
    assert names(mended) <= {"absurd_bounds"}  # so soon after the crisis, the interval allows a worse one


@pytest.mark.parametrize(
    ("model", "population", "ages", "years", "horizon"),
    [("m6", "FRATNP_female", (55, 89), (1970, 2019), 30), ("apci", "CHE_male", (0, 100), (1980, 2009), 50)],
)
def test_a_cohort_model_is_sound_or_mended(hmd, model, population, ages, years, horizon):
    data = hmd.select([population], ages=ages, years=years)
    forecast = mortorch.fit(model, data).forecast(horizon)
    mended = [
        following(remedy, model, data).forecast(horizon) for remedy in {failure.remedy for failure in forecast.checks}
    ]
    for result in mended or [forecast]:
        assert_sound(result, data)


@pytest.mark.parametrize("model", ["cbd", "m6", "m7"])
def test_models_for_pensioners_at_all_ages(hmd, model):
    data = hmd.select(["GBRTENW_male"], ages=(0, 100), years=(1980, 2009))
    forecast = mortorch.fit(model, data).forecast(10)
    assert "age_range" in names(forecast)
    (remedy,) = {failure.remedy for failure in forecast.checks}
    mended = following(remedy, model, data).forecast(10)
    assert mended.checks == ()
    assert mortorch.score(mended, hmd)["mdape"] < SOUND_MEDIAN_ERROR


def share_that_fails(forecast):
    return len({failure.population for failure in forecast.checks}) / len(forecast.populations)


def test_lee_carter_on_recent_years_seldom_fails(hmd):
    data = hmd.select(ages=(55, 89))
    earlier = torch.tensor(data.years) <= torch.tensor(data.last_years)[:, None, None] - 30
    assert share_that_fails(mortorch.fit("lc", data.masked(earlier).trimmed()).forecast(30)) <= 0.1


def test_the_pretrained_ensemble_seldom_fails(hmd):
    assert share_that_fails(mortorch.load("pretrained").forecast(30, hmd.select(ages=(0, 100)))) <= 0.1
