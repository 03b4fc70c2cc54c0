"""Version 1 of model=auto as its users meet it."""

import warnings
from dataclasses import replace
from functools import partial

import pytest
import torch

import mortorch
from mortorch import MortorchError, MortorchWarning
from mortorch.evaluation import cell_errors
from mortorch.models import Anchored, Auto
from mortorch.procedures.auto.version_1 import members
from mortorch.training.options import DefaultFolder
from mortorch.training.storage.shipped_weights import AUTO_BY_LAST_YEAR
from tests.helpers import EVALUATION, close

first = partial(Auto, version=1)
QUIET = {"trainer": {"progress": False}}


@pytest.fixture(scope="module")
def country(example):
    return example.select(countries=["simulated_A"], ages=(0, 100), years=(1980, 2019))


def steady(last_year, male_factor=1.6, shock=1.0):
    """Two large populations that improve by 1.5% a year. `shock` multiplies the rates of 2020-2022."""
    years, ages = torch.arange(1995, last_year + 1), torch.arange(40, 91)[:, None]
    rates = torch.exp(-10.5 + 0.095 * ages - 0.015 * (years - 1995)) * torch.tensor([1, male_factor])[:, None, None]
    rates = rates.double() * torch.where((years >= 2020) & (years <= 2022), shock, 1)
    names = ["A_female", "A_male"]
    return mortorch.MortalityData.from_arrays(1e6 * rates, 1e6 + 0 * rates, names, range(40, 91), years.tolist())


def test_shipped_weights_hold_no_data():
    for year, name in AUTO_BY_LAST_YEAR.items():
        fitted = mortorch.load(name)
        assert (fitted.last_training_year, int(fitted.members.peers.years[-1]), fitted.holds_data) == (
            year,
            year,
            False,
        )
    with pytest.raises(MortorchError, match="give them the data"):
        fitted.forecast(5)


@pytest.mark.parametrize(
    ("last", "weights"), [(1998, "trained on"), (1999, "auto_1999"), (2008, "auto_1999"), (2019, "auto_2019")]
)
def test_it_takes_no_weights_that_have_seen_later_years(country, last, weights):
    fitted = mortorch.fit(first(), country.select(ages=(60, 70), years=(1980, last)), **QUIET)
    assert fitted.summary["weights"].startswith(weights)
    assert fitted.members.last_year <= last


def test_the_choice_of_weights_takes_effect(small):
    assert mortorch.fit(first("train"), small, **QUIET).summary["examples"] > 0
    with pytest.raises(MortorchError, match="earliest shipped weights have seen 1999"):
        mortorch.fit(first("shipped"), small.select(years=(1980, 1995)))
    with pytest.warns(MortorchWarning, match=r"trainer.max_epochs has no effect.*; model.weights=train"):
        mortorch.fit(first(), small, trainer={"max_epochs": 3})


@pytest.mark.parametrize(
    ("group", "name", "value"),
    [
        ("trainer", "gradient_clip_val", 1.0),
        ("trainer", "precision", "bf16-mixed"),
        ("trainer", "logger", object()),
        ("trainer", "early_stopping", 2),
        ("trainer", "devices", 2),
        ("trainer", "resume_dir", "resume"),
        ("ensemble", "chunk", 2),
        ("ensemble", "first_member", 4),
    ],
)
def test_shipped_weights_warn_of_every_setting_of_a_training(small, group, name, value):
    with pytest.warns(MortorchWarning, match=rf"{group}.{name} has no effect on Auto, since shipped weights"):
        mortorch.fit(first(), small, **{group: {name: value}})


def test_shipped_weights_do_not_warn_of_settings_that_hold(small, tmp_path):
    trainer = {
        "accelerator": "cpu",
        "progress": False,
        "logger": False,
        "callbacks": [],
        "resume_dir": DefaultFolder(tmp_path),
    }
    with warnings.catch_warnings(action="error", category=MortorchWarning):
        assert mortorch.fit(first(), small, trainer=trainer).summary["weights"].startswith("auto_")


def test_each_member_runs_once_for_a_forecast_and_once_for_the_tables(country, monkeypatch):
    fitted, calls = mortorch.fit(first(), country), []

    def counted(function):
        return lambda *given: calls.append(function.__name__) or function(*given)

    monkeypatch.setattr(members, "signals_of", counted(members.signals_of))
    monkeypatch.setattr(Anchored, "outlook", counted(Anchored.outlook))
    fitted.forecast(25)
    fitted.explain()
    assert calls == ["signals_of", "outlook"] * 2


def test_the_reasons_say_that_the_sexes_may_cross_if_the_forecast_lets_them():
    data = steady(2022, male_factor=1.02)
    excess = torch.ones_like(data.deaths)
    excess[0, :, -3:] = 1.5  # of women alone
    fitted = mortorch.fit(first(), replace(data, deaths=data.deaths * excess))
    women, men = fitted.forecast(1).rate
    assert (women > men).all()
    assert fitted.explain()["reasons"]["decision"].str.startswith("the sexes may cross").any()


def test_the_table_of_members_adds_up_to_the_forecast(country):
    fitted = mortorch.fit(first(coherent=False), country)
    table = {name: torch.tensor(column.to_numpy()) for name, column in fitted.tables()["members"].iloc[:, 3:].items()}
    close(table["gated_trend_weight"] + table["anchored_weight"], 1)
    corrections = sum(table[f"{kind}_correction"] for kind in ("level", "slope", "cohort"))
    close(table["trend"].log() + corrections, table["gated_trend"].log())
    mean = sum(table[f"{name}_weight"] * table[name].log() for name in ("gated_trend", "anchored"))
    close(mean, fitted.forecast(10).rate.log().flatten())


def test_age_groups_agree_with_single_ages_and_say_who_forecasts_them(country):
    starts = [0, 1, *range(5, 101, 5)]
    single, fitted = mortorch.fit(first(), country).forecast(10), mortorch.fit(first(), country.group_ages(starts))
    deaths = single.rate * single.exposure
    summed = torch.stack([deaths[:, part].sum(1) for part in country.grid.age_parts(starts)], 1)
    grouped = fitted.forecast(10)
    assert (grouped.rate * grouped.exposure / summed).log().abs().median() < 0.03
    assert "needs single ages" in fitted.tables()["reasons"].query("subject == 'anchored'").decision.item()


@pytest.mark.parametrize("last", [2020, 2021, 2022, 2023, 2024])
def test_a_pandemic_passes_and_leaves_the_long_run_alone(last):
    usual, shocked = (mortorch.fit(first(), steady(last, shock=shock)).forecast(20) for shock in (1, 1.2))
    ratio = shocked.rate / usual.rate
    close(ratio[..., 10:], 1, 0.005)
    close(ratio[..., 0], 1.2**0.5 if last <= 2022 else 1, 0.005)
    lasting = mortorch.fit(first(pandemic=False), steady(last, shock=1.2)).forecast(20)
    assert (lasting.rate / usual.rate)[..., 10:].log().abs().mean() > 0.01


def test_the_sexes_may_cross_where_the_data_clearly_does():
    fitted = mortorch.fit(first(), steady(2019, male_factor=0.7))
    assert (fitted.forecast(5).rate.diff(dim=0) < 0).all()
    assert "may cross" in fitted.tables()["reasons"].decision.iloc[-1]
    equal = steady(2019, male_factor=1)
    assert (mortorch.fit(first(), equal).forecast(100).rate.diff(dim=0) > 0).all()
    assert (mortorch.fit(first(coherent=False), equal).forecast(100).rate.diff(dim=0) < 0).any()


def test_paths_have_the_stated_quantiles_and_move_together(example):
    data = example.select(countries=["simulated_A", "simulated_B"], ages=(60, 80), years=(1990, 2019))
    forecast = mortorch.fit(first(), data, intervals={"noise": False}).forecast(10)
    paths = forecast.sample(4000, seed=0)
    for level, bound in zip((0.025, 0.25, 0.975), forecast.quantiles([0.025, 0.25, 0.975]), strict=True):
        close((paths < bound).double().mean(), level, 0.012)
    cells = [(0, 5, 9), (0, 6, 9), (0, 5, 8), (1, 5, 9), (2, 5, 9)]
    ages, years, sexes, countries = torch.stack([paths[:, *cell].log() for cell in cells]).corrcoef()[0, 1:]
    assert min(ages, years) > 0.7
    assert 0.05 < countries < sexes < 0.95


def test_fine_tuning_moves_towards_the_data_and_leaves_the_start_alone():
    data = steady(2019)
    data = replace(data, deaths=data.deaths * torch.exp(0.03 * torch.arange(25)))  # rates that rise
    start, past = mortorch.load("auto_2009"), data.select(years=(1995, 2014))
    before = start.forecast(5, past).rate
    tuned = mortorch.fit(start, past, trainer={"max_epochs": 10, "progress": False})
    errors = [(rate / data.rates[..., -5:]).log().abs().mean() for rate in (before, tuned.forecast(5).rate)]
    assert errors[1] < 0.8 * errors[0]
    assert torch.equal(start.forecast(5, past).rate, before)
    assert tuned.last_training_year == 2014


def test_gradients_agree_with_finite_differences(small):
    fitted = mortorch.fit(first(), small)
    bias = fitted.module["gated_trend"].stack.gates.bias
    fitted.forecast(30, differentiable=True).rate.log().mean().backward()
    member, gate = divmod(int(bias.grad.abs().argmax()), bias.shape[1])
    values = []
    for step in (0.01, -0.02):
        bias.data[member, gate] += step
        values.append(fitted.forecast(30).rate.log().mean())
    close((values[0] - values[1]) / 0.02 / bias.grad[member, gate], 1, 0.01)
    assert fitted.summary["modified"]


def test_real_forecasts_stay_coherent_for_a_century(hmd):
    forecast = mortorch.load("auto_2019").forecast(100, hmd.select(ages=(0, 100), years=(1980, 2019)))
    rate, projected = forecast.rate, forecast.projected
    assert forecast.grid.sexes[:2] == ("female", "male")
    assert (rate[:, 40:].diff(dim=1) > 0)[projected[:, 41:]].all()
    assert (rate[1::2] > rate[::2])[:, 20:90][projected[::2, 20:90]].all()


def test_shipped_weights_beat_the_trend_on_real_years_that_they_never_saw(hmd):
    data = hmd.select(countries=EVALUATION, ages=(0, 100), years=(1970, 2009))
    past = data.select(years=(1970, 1999))
    auto, trend = (
        cell_errors(predictor.forecast(10, past), data)
        for predictor in (mortorch.load("auto_1999"), mortorch.fit("trend", past))
    )
    assert auto.crps.mean() < 0.95 * trend.crps.mean()
