"""The errors of models and terms name their config keys."""

import re
from typing import get_args

import pytest
import torch

import mortorch
from mortorch import models
from mortorch.errors import MortorchError
from mortorch.models.neural.parts.layers import ACTIVATIONS, Activation
from mortorch.models.neural.wrappers.custom import LinearFilter


@pytest.mark.parametrize(
    ("kind", "arguments", "key"),
    [
        (models.LSTM, {"hidden": 10}, "model.hidden"),
        (models.LSTM, {"neighbours": -1}, "model.neighbours"),
        (models.FFNN, {"hidden": []}, "model.hidden"),
        (models.Deep, {"dropout": 1}, "model.dropout"),
        (models.CNN, {"batch_norm": "no"}, "model.batch_norm"),
        (models.LCConv, {"filters": 0}, "model.filters"),
        (models.Custom, {"module": LinearFilter(3, 3)}, "model.module"),
        (models.LeeCarter, {"match_deaths": -0.5}, "model.match_deaths"),
        (models.CAE, {"clusters": ["SWE", "NOR"]}, "model.clusters"),
        (models.LiLee, {"without_specific": "SWE"}, "model.without_specific"),
        (models.Period, {"loading": "free"}, "model.loading"),
        (models.FactorModel, {"terms": [models.Level]}, "model.terms"),
        (models.LocallyCoherent, {"switches": [{"population": "a", "year": "x", "to": "b"}]}, "model.switches"),
        (models.Constraints, {"age": "first"}, "constraints.age"),
        (models.Average, {"models": ["lc"], "weights": [-1]}, "model.weights"),
        (models.Calibrated, {"model": "lc", "horizon": 0}, "intervals.conformal.horizon"),
        (models.TwoWindow, {"model": "lc", "recent_years": 2.5}, "two_window"),
    ],
)
def test_an_error_names_the_config_key(kind, arguments, key):
    with pytest.raises(MortorchError, match=rf"(^| ){re.escape(key)} must be"):
        kind(**arguments)


def test_every_activation_can_be_chosen():
    assert set(get_args(Activation)) == set(ACTIVATIONS)


@pytest.mark.filterwarnings("ignore::mortorch.errors.MortorchWarning")
@pytest.mark.parametrize(
    "wrap",
    [lambda model: models.Average([model]), lambda model: models.Calibrated(model, 2, 1), models.TwoWindow],
    ids=["Average", "Calibrated", "TwoWindow"],
)
def test_wrappers_take_names(small, wrap):
    by_name, by_object = (mortorch.fit(wrap(model), small).forecast(2) for model in ("lc", models.LeeCarter()))
    assert torch.equal(by_name.upper, by_object.upper)
