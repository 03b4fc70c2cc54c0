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
