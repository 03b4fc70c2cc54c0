from dataclasses import replace

import pytest
import torch
from torch import nn

import mortorch
from mortorch import Intervals, MortorchError, MortorchWarning, dynamics, models
from mortorch._utils.randomness import stream
from mortorch.dynamics import Learned, LSTMDynamics, Series
from mortorch.dynamics.fitting import fit_dynamics
from mortorch.training.reuse import reused_with
from tests.helpers import close, randn


class Linear(nn.Module):
    def __init__(self, window, outputs=1):
        super().__init__()
        self.layers = nn.Sequential(nn.Dropout(0.05), nn.Linear(window, outputs))

    def forward(self, increments):
        return self.layers(increments)


QUICK = Learned(Linear, window=2, max_epochs=15, learning_rate=0.1)
FEW = Intervals(paths=20)
CYCLE = (torch.tensor([2.0, 0, -2, 0]).repeat(14) - 1 + 0.2 * randn(3, 56)).cumsum(1)


def process_of(learned, series):
    return fit_dynamics(learned, series, "trend", 0, [])


def forbid_training(monkeypatch):
    monkeypatch.setattr(Learned, "train", lambda *_: pytest.fail("trained again"))


@pytest.fixture(scope="module")
def data(small):
    return small.select(small.populations[2:])


@pytest.fixture
def fitted(data):
    fitted = mortorch.fit("lc", data, dynamics=QUICK, intervals=FEW)
    assert fitted.trained_dynamics[0].weights["trust"] > 0
    return fitted


def test_an_lstm_learns_a_cycle_that_a_random_walk_cannot():
    past, future = Series.of(CYCLE[:, :48]), CYCLE[:, 48:]
    lstm, walk = process_of(LSTMDynamics(max_epochs=40), past), dynamics.RandomWalk().fit(past)
    errors = [(process.central(8)[0].diff() - future.diff()).square().mean().sqrt() for process in (lstm, walk)]
    assert errors[0] < 0.35 < 1.2 < errors[1]
    assert 0.15 < lstm.sigma.mean() < 0.45  # the noise has 0.2


def test_a_network_that_can_memorise_noise_keeps_the_intervals_of_a_random_walk():
    series = Series.of((randn(2, 30) - 1).cumsum(1))
    lstm, walk = process_of(LSTMDynamics(hidden=16), series), dynamics.RandomWalk().fit(series)
    each = torch.arange(2)
    for process, drift in ((True, False), (False, True)):
        spread = lstm.sample(6, 500, stream(0), process, drift).std(0)
        assert (spread / walk.covariance(6, each, each, process, drift).sqrt()).log().abs().max() < 0.3
    close(lstm.sample(6, 1, stream(0), False, False)[0], lstm.central(6))


def test_gaps_and_early_ends_are_projected_from_each_last_value():
    values = CYCLE[:, :48].clone()
    values[0, 20:23] = values[1, -3:] = values[2, :9] = torch.nan
    process = process_of(replace(QUICK, max_epochs=40), Series.of(values))
    central = process.central(2)[0]
    close(central[[0, 2], :3], values[[0, 2], -3:])
    assert (central - CYCLE[:, 45:50]).abs().max() < 1
    assert not process.sample(2, 5, stream(0))[:, 0, 0, :3].diff(dim=0).any()


def test_a_short_series_is_a_random_walk_with_a_warning():
    series = Series.of(CYCLE[:, :6])
    with pytest.warns(MortorchWarning, match="need 10 increments to learn from, but have 5"):
        process = process_of(QUICK, series)
    walk = dynamics.RandomWalk().fit(series)
    close(process.sample(3, 4, stream(0)), walk.sample(3, 4, stream(0)))


def test_neither_order_nor_level_nor_scale_of_the_series_matter():
    series = Series.of(CYCLE)
    other = replace(series, values=3 * series.values + 7).rows([2, 0, 1])
    close(process_of(QUICK, other).central(4), 3 * process_of(QUICK, series).central(4)[:, [2, 0, 1]] + 7)


@pytest.mark.parametrize("model", ["li_lee", "product_ratio", models.CommonTrend(max_lag=0, k=1)])
@pytest.mark.filterwarnings("ignore::mortorch.MortorchWarning")
def test_a_loaded_predictor_trains_nothing_and_forecasts_the_same(small, model, tmp_path, monkeypatch):
    fitted = mortorch.fit(
        model, small, dynamics=QUICK, deviation_dynamics=LSTMDynamics(max_epochs=3), intervals=FEW, seed=3
    )
    forbid_training(monkeypatch)
    fitted.save(tmp_path / "model")
    before, after = fitted.forecast(3), mortorch.load(tmp_path / "model").forecast(3)
    assert before.rate.equal(after.rate)
    assert before.sample(5).equal(after.sample(5))


def test_the_seed_reaches_the_weights(data, fitted):
    same, other = (mortorch.fit("lc", data, dynamics=QUICK, seed=seed) for seed in (fitted.options.seed, 99))
    assert same.central_log_rates(3).equal(fitted.central_log_rates(3))
    assert not other.central_log_rates(3).equal(fitted.central_log_rates(3))


def test_the_bootstrap_uses_the_weights_of_the_fit(fitted, monkeypatch):
    forbid_training(monkeypatch)
    intervals = Intervals(bootstrap="semiparametric", replicates=3, paths=6, process=False, drift=False)
    assert fitted.forecast(3, intervals=intervals).sample(6).log().std(0).min() > 1e-6


def test_gradients_are_those_of_a_change_of_the_module_which_keeps_the_weights(fitted, monkeypatch):
    forbid_training(monkeypatch)
    index = fitted.module.effects["period_index"]
    (gradient,) = torch.autograd.grad(fitted.forecast(3, differentiable=True).rate.log().sum(), index)
    direction, totals = randn(*index.shape), []
    for step in (1e-5, -2e-5):
        index.data += step * direction
        totals.append(fitted.central_log_rates(3).sum())
    close((gradient * direction).sum(), (totals[0] - totals[1]) / 2e-5, 1e-5)


def test_a_predictor_takes_learned_dynamics_and_drops_them_without_a_refit(data, fitted):
    reused, idle = reused_with(mortorch.fit("lc", data), {"dynamics": QUICK})
    assert not idle
    assert len(reused.arguments()["trained_dynamics"]) == 1
    assert reused.central_log_rates(3).equal(fitted.central_log_rates(3))
    assert "trained_dynamics" not in reused_with(fitted, {"dynamics": dynamics.RandomWalk()})[0].arguments()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Linear, {"outputs": 2}), r"Linear must map windows .* but returned shape \[\d+, 2\]"),
        ((Linear, {"depth": 2}), r"builds the module as Linear\(window, \*\*settings\)"),
        ((nn.Identity,), "Identity has no parameters"),
        (("absent.Net",), "import absent first"),
        ((Linear(2),), "dynamics.module must be a subclass of nn.Module"),
    ],
)
def test_an_unfit_module_is_named(arguments, message):
    with pytest.raises(MortorchError, match=message):
        process_of(Learned(*arguments), Series.of(CYCLE))
