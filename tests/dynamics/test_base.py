from dataclasses import dataclass

import pytest
import torch

from mortorch import dynamics
from mortorch.dynamics import Dynamics, Process, Series
from tests.helpers import randn


def test_all_dynamics_and_processes_state_their_correlation_and_shock_parameters():
    series = Series.of(randn(2, 20).cumsum(1))
    assert (dynamics.ARIMA().correlation, dynamics.ARIMA().shock_parameters) == (None, ())
    assert dynamics.RandomWalk(False, "full").correlation == "full"
    assert dynamics.Lognormal().fit(series).correlation is None
    assert dynamics.RandomWalk().fit(series).correlation.equal(torch.eye(2).double()[None])


@pytest.mark.parametrize("base", [Dynamics, Process])
def test_a_subclass_may_have_a_required_correlation_among_its_fields(base):
    @dataclass(frozen=True)
    class Linked(base):
        before: int
        correlation: str
        after: int

    assert vars(Linked(1, "full", 2)) == {"before": 1, "correlation": "full", "after": 2}
