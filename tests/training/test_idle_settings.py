"""A setting takes effect, or one warning names it."""

import re
import warnings
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import mortorch
from mortorch import Intervals, MortorchWarning, models
from mortorch.cli.config.settings import build, options_of
from mortorch.evaluation import backtest, cross_validate
from mortorch.evaluation.conformance.setting_trials import TRIALS
from mortorch.procedures import Average, Calibrated, TwoWindow
from mortorch.training.fit import resolved
from mortorch.training.idle_settings import idle_settings
from mortorch.training.options import Options
from tests.helpers import MODELS, config_of, same_forecast

BRIEF = {"ensemble": {"size": 2}, "trainer": {"max_epochs": 1, "batch_size": 512, "progress": False}}
ONE_OF_EACH_FAMILY = ("lc", "trend", "neural")
COMBINED = {
    "average of unlike models": Average([models.LeeCarter("svd"), models.Trend()]),
    "calibrated": Calibrated(models.LeeCarter("svd"), horizon=5, origins=1),
    "calibrated rule": Calibrated(models.Trend(), horizon=5, origins=1),
    "two windows": TwoWindow(models.LeeCarter("svd")),
    "trained auto": models.Auto("train", version=1),
    "fine-tuned auto": "auto_2019",
}


@contextmanager
def idle_warnings():
    """Afterwards the list holds the warnings that say that something has no effect."""
    messages = []
    with warnings.catch_warnings(record=True, action="always", category=MortorchWarning) as caught:
        yield messages
    messages += [str(warning.message) for warning in caught if " no effect" in str(warning.message)]


def test_every_setting_has_a_trial():
    assert set(TRIALS) == set(Options().by_name())
    assert all(TRIALS.values())


@pytest.mark.parametrize(
    "name",
    [
        name if name in ONE_OF_EACH_FAMILY else pytest.param(name, marks=pytest.mark.slow)
        for name in (*MODELS, *COMBINED)
    ],
)
def test_every_setting_changes_the_result_or_else_is_named(name):
    (verdict,) = mortorch.check_model(COMBINED.get(name, name), checks=["settings"]).itertuples()
    assert verdict.passed, verdict.detail
    assert "take effect" in verdict.detail


@pytest.mark.slow
def test_fine_tuning_uses_a_setting_or_names_it(example):
    data = example.select(countries=["simulated_A"], ages=(60, 69), years=(1990, 2019))
    start = mortorch.fit("neural", data.select(years=(1990, 2016)), **BRIEF)
    (verdict,) = mortorch.check_model(start, data, checks=["settings"]).itertuples()
    assert verdict.passed, verdict.detail


@pytest.mark.parametrize(
    ("model", "settings", "named"),
    [
        ("neural", BRIEF | {"intervals": "bootstrap"}, "intervals.bootstrap"),
        ("neural", BRIEF | {"intervals": "known_drift"}, "intervals.drift"),
        ("neural", BRIEF | {"constraints": "first"}, "constraints.period"),
        ("neural", {"trainer": {"max_epochs": 1, "optimizer": "rprop", "weight_decay": 0.1}}, "trainer.weight_decay"),
        ("lc", {"cohort_dynamics": "arima"}, "cohort_dynamics"),
        ("lc", {"ensemble": {"size": 5}}, "ensemble.size"),
        ("lc", {"trainer": {"max_epochs": 5}}, "trainer.max_epochs"),
        ("lc", {"dynamics": "rw", "intervals": "known_drift"}, "intervals.drift"),
        ("cmt_acf", {"dynamics": "rwd", "validation": 3}, "validation"),
        ("cmt_cbd", {"dynamics": "rwd", "validation": 3}, "validation"),
    ],
)
def test_one_warning_names_the_idle_setting(small, model, settings, named):
    with idle_warnings() as messages:
        mortorch.fit(model, small, **settings).forecast(2)
    assert len(messages) == 1
    assert re.search(rf"{named}(, [\w.]+)* ha(s|ve) no effect", messages[0])


def test_a_module_warns_of_a_weight_decay_that_its_optimiser_does_not_take(small):
    module = mortorch.to_module("lc", small, trainer={"optimizer": "rprop", "weight_decay": 0.1})
    with pytest.warns(MortorchWarning, match=r"trainer\.weight_decay has no effect on Rprop"):
        module.configure_optimizers()


@pytest.mark.parametrize("name", ["lc", "trend"])
def test_newer_years_cannot_move_a_forecast_that_continues_its_fit(small, name):
    fitted = mortorch.fit(name, small.select(years=(1980, 2005)))
    with idle_warnings() as messages:
        forecast = fitted.forecast(2, data=small)
    assert len(messages) == 1
    assert "ends in 2009 there, but is forecast from 2005" in messages[0]
    assert same_forecast(forecast, fitted.forecast(2))


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        ("lc", {}),
        ("lc", {"dynamics": "rw"}),
        ("lee_miller", {"dynamics": "rw"}),
        ("trend", {}),
        ("auto", {}),
        ("neural", BRIEF),
        (COMBINED["calibrated"], {}),
        (COMBINED["average of unlike models"], {}),
    ],
)
def test_the_intervals_of_a_forecast_change_it_or_else_are_named(small, model, settings):
    def results(intervals):
        forecast = fitted.forecast(2, intervals=intervals)
        return [values.tolist() for values in (forecast.lower, forecast.upper, forecast.sample(forecast.paths))]

    usual = Intervals(paths=40, replicates=3)
    fitted = mortorch.fit(model, small, intervals=usual, **settings)
    for name in usual.arguments():
        other = replace(usual, **{name: TRIALS[f"intervals.{name}"][0].values[0]})
        with idle_warnings() as messages:
            is_changed = results(other) != results(usual)
        is_known = name == "replicates"  # the fit has warned of it
        assert sum(f"intervals.{name}" in message for message in messages) == (not is_changed and not is_known), name


def test_a_name_gets_the_folds_of_its_model(small):
    data = small.select(countries=["simulated_A"], ages=(60, 66), years=(1995, 2009))
    by_name, by_object = (cross_validate(model, data, folds=2, **BRIEF) for model in ("lstm", models.LSTM()))
    pd.testing.assert_frame_equal(by_name, by_object)


def test_the_name_of_shipped_weights_stands_for_them(small):
    data, brief = small.select(countries=["simulated_A"], ages=(60, 64)), {"trainer": BRIEF["trainer"]}
    both = ("auto_1999", mortorch.load("auto_1999"))
    assert same_forecast(*(mortorch.fit(model, data, **brief).forecast(2) for model in both))
    pd.testing.assert_frame_equal(*(backtest(model, data, [2005], 2, **brief) for model in both))


def test_a_backtest_warns_once(small):
    with idle_warnings() as messages:
        backtest(Average(["lc", "trend"]), small, [2000, 2003, 2006], 2, ensemble={"size": 5})
    assert messages == ["ensemble.size has no effect on Average"]


@pytest.mark.parametrize("name", MODELS)
def test_default_settings_are_never_idle(name, small):
    """From Python, and as the command composes them."""
    config = config_of(f"model={name}")
    for model, options in (resolved(name, small, Options()), (build(config.model), options_of(config, Path()))):
        assert idle_settings(model, small, options) == {}


def test_the_command_warns_of_an_idle_setting_and_of_no_default(command):
    line = "model=trend data.ages=[60,64] horizon=2 report=false"
    assert "no effect" not in "".join(command(f"{line} output_dir=plain"))
    assert "".join(command(f"{line} output_dir=idle ensemble.size=5")).count("ensemble.size has no effect") == 1
