import pytest
import torch

import mortorch
from mortorch import models, procedures
from mortorch.dynamics import RandomWalk
from tests.helpers import from_log_rates, randn


def lagged(leads, years=36):
    """Populations on one wiggly trend, each ahead by so many years."""
    trend = (0.04 * randn(years + 10, seed=3) - 0.02).cumsum(0)
    indices = torch.stack([trend[lead : lead + years] for lead in leads])
    return from_log_rates(torch.linspace(-5, -4, 8)[:, None] + indices[:, None], exposure=1e8, seed=0)


@pytest.mark.parametrize("base", ["acf", "cbd"])
@pytest.mark.parametrize("lag", [3, 6])
def test_a_planted_lag_is_recovered(base, lag):
    # The trend wiggles until the leader's validation years begin, so luck in those cannot decide.
    wiggles = 0.05 * randn(36 + lag, seed=lag) * (torch.arange(36 + lag) < 27 + lag)
    trend = wiggles - 0.02 * torch.arange(36 + lag)
    data = from_log_rates(
        torch.linspace(-5, -4, 8)[:, None] + torch.stack([trend[:36], trend[lag:]])[:, None], 1e8, seed=0
    )
    pairs = mortorch.fit(procedures.CommonTrend(base), data, dynamics=RandomWalk()).tables()["pairs"]
    assert pairs.lag.tolist() == [-lag, lag]
    assert pairs.relative_scale.max() < 0.1


def test_a_laggard_is_forecast_from_the_years_that_others_have_lived_through():
    data = lagged([0, 6, 4])
    train = data.select(years=(1980, 2011))
    fits = [
        mortorch.fit(model, train, dynamics=RandomWalk())
        for model in (procedures.CommonTrend("cbd", validation_years=2), models.CBD())
    ]
    errors = [mortorch.score(fitted.forecast(4).select(["P0"]), data)["mape"] for fitted in fits]
    assert errors[0] < errors[1] / 4


def test_strategies_choose_their_references():
    data = lagged([0, 6, 4, 2])
    fitted = mortorch.fit(procedures.CommonTrend(groups=[["P0", "P3"], ["P1", "P2"]]), data, dynamics=RandomWalk())
    weights = {
        name: fitted.with_strategy(name).tables()["pairs"].query("population == 'P0'")
        for name in ("sim", "geo", "rank")
    }
    assert weights["sim"].weight.tolist() == pytest.approx([1 / 3] * 3)
    assert weights["geo"].weight.tolist() == [0, 0, 1]
    assert weights["rank"].sort_values("validation_sse").weight.is_monotonic_decreasing
    assert weights["rank"].weight.sum() == pytest.approx(1)
