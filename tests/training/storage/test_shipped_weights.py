"""The ensemble that ships with the package."""

import pandas as pd
import pytest

import mortorch
from mortorch import MortorchError, MortorchWarning
from tests.helpers import ROOT


@pytest.fixture(scope="module")
def pretrained():
    return mortorch.load("pretrained")


def test_it_is_small_and_holds_no_observations(pretrained):
    assert (ROOT / "checkpoints/anchored.safetensors").stat().st_size < 5e6
    with pytest.raises(MortorchError, match="holds no data of its own"):
        pretrained.forecast(5)


@pytest.mark.parametrize("ages", [(0, 100), (60, 89)])
def test_it_beats_a_standstill_for_populations_that_it_never_saw(pretrained, example, ages):
    data = example.select(ages=ages)
    past, future = data.select(years=(1970, 2009)), data.select(years=(2010, 2019))
    error = (pretrained.forecast(10, past).rate.log() - future.log_rates).abs().median()
    assert error < 0.7 * (past.log_rates[..., -1:] - future.log_rates).abs().median()


def test_the_command_forecasts_and_fine_tunes_it(command):
    settings = "checkpoint=pretrained data.countries=[simulated_A] data.ages=[60,89] horizon=5 report=false"
    command(f"{settings} output_dir=plain")
    command(f"{settings} fine_tune=true trainer.max_epochs=1 output_dir=tuned")
    plain, tuned = (pd.read_csv(f"{name}/forecast.csv")["rate"] for name in ("plain", "tuned"))
    assert len(plain) == 2 * 30 * 5
    assert 0 < (tuned / plain - 1).abs().max() < 0.1


def test_scoring_it_on_its_training_years_warns(pretrained, hmd):
    sweden = hmd.select(countries=["SWE"], ages=(0, 100))
    with pytest.warns(MortorchWarning, match="2019"):
        mortorch.score(pretrained.forecast(5, sweden.select(years=(1980, 2010))), sweden)


def test_fifty_years_stay_plausible(pretrained, hmd):
    forecast = pretrained.forecast(50, hmd.select(ages=(0, 100), years=(1980, 2019)))
    japan = forecast.select(["JPN_female"], years=(2020, 2069)).rate
    assert (japan[..., 10:] < japan[..., :-10]).all()
    assert (japan[..., 10:].diff(dim=-1) < 0).all()  # before that, a cohort that ages can raise a rate for a year
    rising = (forecast.rate[:, 40:, -1].diff(dim=1) > 0).all(1)
    exceptions = {name for name, rises in zip(forecast.populations, rising, strict=True) if not rises}
    assert exceptions <= {"ISL_female"}  # the model card names this limit
    assert (forecast.rate[:, 40:99, -1].diff(dim=1) > 0).all()


def test_the_pandemic_is_not_projected_as_a_trend(pretrained, real_data):
    data = mortorch.read(real_data / "hmd_2025", ["BEL", "ESP", "ITA", "POL"], ages=(0, 100))
    before, after = (
        pretrained.forecast(2050 - year, data.select(years=(1990, year))).rate[:, 60:90, -1] for year in (2019, 2023)
    )
    assert (after / before).log().mean((1,)).abs().max() < 0.15
