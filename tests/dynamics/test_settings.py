import re

import pytest
import torch

from mortorch import MortorchError, MortorchWarning, dynamics
from mortorch.dynamics import Series
from tests.helpers import close, randn

WALK = Series.of((randn(30) - 1).cumsum(0), 1990)


@pytest.mark.parametrize(
    ("kind", "argument", "value", "message"),
    [
        (dynamics.RandomWalk, "drift", -0.5, "dynamics.drift must be true or false, not -0.5"),
        (dynamics.BestEstimate, "drift", -0.5, "dynamics.drift must be true or false"),
        (dynamics.BestEstimate, "years", 2020, "dynamics.years must be a list of 1 or more entries"),
        (dynamics.Intervention, "years", [], "dynamics.years must be a list of 1 or more entries"),
        (dynamics.Intervention, "rebound", "no", "dynamics.rebound must be true or false"),
        (dynamics.AR1, "constant", 0.3, "dynamics.constant must be true or false"),
        (dynamics.AR1, "correlation", "some", "dynamics.correlation must be one of independent, population, full"),
        (dynamics.ARIMA, "order", [1, 2, 0], "dynamics.order must be [p,d,q]"),
        (dynamics.ARIMA, "order", [-1, 1, 0], "dynamics.order must be [p,d,q]"),
        (dynamics.ARIMA, "order", [1, 1], "dynamics.order must be [p,d,q]"),
        (dynamics.ARIMA, "max_order", -1, "dynamics.max_order must be a whole number of at least 0"),
        (dynamics.VAR, "l1_ratio", 0, "dynamics.l1_ratio must be a number above 0 and at most 1"),
        (dynamics.VAR, "penalty", 0, "dynamics.penalty must be a number above 0"),
        (dynamics.VAR, "folds", 1, "dynamics.folds must be a whole number of at least 2"),
        (dynamics.Lognormal, "shocks", [1], "dynamics.shocks must be a mapping"),
        (dynamics.TransitoryJumps, "shocks", {"A": {"probability": 2}}, "dynamics.shocks.A.probability must be"),
        (dynamics.RegimeSwitching, "shocks", {"A": {"shock_sigma": 0}}, "dynamics.shocks.A.shock_sigma must be"),
        (dynamics.PeaksOverThreshold, "shocks", {"A": {"shape": 1}}, "dynamics.shocks.A.shape must be"),
    ],
)
def test_a_wrong_type_or_range_is_refused_by_name(kind, argument, value, message):
    with pytest.raises(MortorchError, match=re.escape(message)):
        kind(**{argument: value})


@pytest.mark.parametrize("rebound", [0, 1])
def test_0_and_1_mean_false_and_true(rebound):
    kept = [step for step in range(29) if step not in range(9, 10 + rebound)]
    close(dynamics.Intervention(years=[2000], rebound=rebound).fit(WALK).constant, WALK.values.diff()[..., kept].mean())


@pytest.mark.parametrize("kind", [dynamics.Lognormal, dynamics.TransitoryJumps])
def test_a_fixed_shock_parameter_without_effect_is_named(kind):
    with pytest.warns(MortorchWarning, match="dynamics.shocks has no effect on stay of series 1"):
        kind({"series 1": {"stay": 0.5}}).fit(WALK)


def test_a_fixed_tail_must_be_whole():
    with pytest.raises(MortorchError, match="lacks quantile, scale"):
        dynamics.PeaksOverThreshold({"series 1": {"shape": 0.5}}).fit(WALK)


def test_all_parameters_may_be_fixed():
    fixed = {"drift": -2.0, "sigma": 1.0, "shock_mean": -2.0, "shock_sigma": 1.0, "enter": 0.1, "stay": 0.5}
    found = dynamics.RegimeSwitching({"series 1": fixed}).fit(WALK).estimates()
    close(found["log_likelihood"], torch.distributions.Normal(-2.0, 1.0).log_prob(WALK.values.diff()).sum(), 1e-6)
