import inspect
from dataclasses import fields

import lightning
import pytest
from torch import nn

import mortorch
from mortorch import MortorchError, models
from mortorch._utils.catalog import named, names_in
from mortorch.cli.config.settings import build
from mortorch.training.options import Options
from mortorch.training.storage.checkpoint import fingerprint
from tests.helpers import config_of, fit_named, same_forecast


@pytest.mark.parametrize("group", ["model", "loss", "dynamics"])
def test_names_mean_what_they_mean_to_the_command(group):
    for name in names_in(group):
        assert fingerprint(named(group, name)) == fingerprint(build(config_of(f"{group}={name}")[group])), name


def test_fit_takes_names_and_has_a_keyword_for_every_option(small):
    ours = mortorch.fit("lc", small, loss="mse", dynamics="ar1", constraints="first", intervals="known_drift")
    theirs = fit_named("lc", small, "loss=mse", "dynamics=ar1", "constraints=first", "intervals=known_drift")
    assert same_forecast(ours.forecast(3), theirs.forecast(3))
    assert mortorch.fit("cmt_cbd", small).options.dynamics == build(config_of("model=cmt_cbd").dynamics)
    assert set(inspect.signature(mortorch.fit).parameters) == {
        "model",
        "data",
        *(field.name for field in fields(Options)),
    }


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: mortorch.fit(data, models.LeeCarter()), "the model comes first"),
        (lambda data: mortorch.fit(models.LeeCarter, data), r"write LeeCarter\(\)"),
        (lambda data: mortorch.fit(nn.Linear(1, 1), data), r"models.Neural\(Linear\)"),
        (lambda data: mortorch.fit("lc", data.to_frame()), "must be MortalityData.*not a pandas DataFrame"),
        (lambda data: mortorch.fit("leecarter", data), "model must be one of"),
        (lambda data: mortorch.fit("lc", data, dynamics="arma"), "dynamics must be one of"),
        (lambda data: mortorch.fit("lc", data, dynamics=mortorch.dynamics.ARIMA), "not the class ARIMA"),
        (lambda data: mortorch.fit("lc", data, trainer=lightning.Trainer(logger=False)), "not a lightning Trainer"),
        (lambda data: mortorch.fit("cnn", data, ensemble=5), "must be a mortorch Ensemble"),
        (lambda data: mortorch.fit("cnn", data, validation=(2005, 2009)), "data of later years, or a number"),
        (lambda data: mortorch.fit("lc", data, intervals="conformal"), "Calibrated"),
        (lambda data: mortorch.to_predictor(nn.Linear(1, 1)), "one that mortorch.to_module returned"),
    ],
)
def test_wrong_arguments_are_explained(small, call, message):
    with pytest.raises(MortorchError, match=message):
        call(small)


ENTRY_POINTS = {
    "fit": mortorch.fit,
    "to_module": mortorch.to_module,
    "grow": lambda model, data: mortorch.grow(model, data, 1),
    "backtest": lambda model, data: mortorch.evaluation.backtest(model, data, [2004], 2),
    "cross_validate": lambda model, data: mortorch.evaluation.cross_validate(model, data),
    "compare": lambda model, data: mortorch.compare([model], data, test_years=(2005, 2009)),
    "shock_impact": lambda model, data: mortorch.actuarial.shock_impact(model, data, 2009),
    "benchmark": lambda model, data: mortorch.benchmark(
        mortorch.suites.Suite("tiny", (data.ages[0], data.ages[-1]), 1980, [2004], 2, 5), [model], data
    ),
}


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
def test_every_entry_point_reads_its_model_in_the_same_way(entry_point, small):
    with pytest.raises(MortorchError, match=r"model must be one of .*\blc\b.*pretrained.*not 'lee'"):
        ENTRY_POINTS[entry_point]("lee", small)
    with pytest.raises(MortorchError, match=r"an instance, not a class: write LeeCarter\(\)"):
        ENTRY_POINTS[entry_point](mortorch.models.LeeCarter, small)


def test_the_three_fits_of_a_shock_warn_once_of_an_idle_setting(small):
    with pytest.warns(mortorch.MortorchWarning) as caught:
        mortorch.actuarial.shock_impact("lc", small, 2009, ensemble={"size": 3})
    assert sum("ensemble.size" in str(warning.message) for warning in caught) == 1
