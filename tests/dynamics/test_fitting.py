import random
from dataclasses import dataclass

import numpy as np
import pytest
import torch

import mortorch
from mortorch import Intervals, MortorchError, MortorchWarning, models
from mortorch._utils.randomness import stream
from mortorch.dynamics import Dynamics, Process, RandomWalk, Series
from mortorch.dynamics.fitting import fit_dynamics
from tests.helpers import close, randn


class Line(Process):
    def __init__(self, series, slope):
        self.series, self.slope = series, slope

    def central(self, steps):
        return self.series.at(self.series.last[:, None]) + self.slope * self.series.lead(steps)

    def sample(self, steps, paths, generator, process=True, drift=True):
        return self.central(steps) + 0.1 * torch.randn(paths, 1, 1, 1)


@dataclass(frozen=True)
class Descended(Dynamics):
    def fit(self, series):
        slope = (0.1 * torch.randn(()) + 0.1 * np.random.rand() + 0.1 * random.random()).requires_grad_()
        increments, optimiser = series.values.diff(), torch.optim.SGD([slope], 0.2)
        for _ in range(3):
            optimiser.zero_grad()
            (increments - slope).square().mean().backward()
            optimiser.step()
        return Line(series, slope)


@dataclass(frozen=True)
class Spoilt(Dynamics):
    method: str
    spoil: object

    def fit(self, series):
        process, sound = RandomWalk().fit(series), RandomWalk().fit(series)
        vars(process)[self.method] = lambda *given: self.spoil(getattr(sound, self.method)(*given))
        return process


@dataclass(frozen=True)
class Walk(Dynamics):
    def fit(self, series):
        return RandomWalk().fit(series)


@pytest.mark.parametrize("model", ["lc", "lee_miller", models.CommonTrend(max_lag=0, k=1)])
@pytest.mark.filterwarnings("ignore::mortorch.MortorchWarning")
def test_dynamics_that_train_follow_the_seed_alone(small, model, tmp_path):
    state = torch.get_rng_state()
    fitted, other = (
        mortorch.fit(model, small, dynamics=Descended(), intervals=Intervals(paths=10), seed=seed) for seed in (1, 2)
    )
    before = fitted.forecast(3)
    paths = before.sample(4)
    assert torch.get_rng_state().equal(state)
    fitted.save(tmp_path / "model")
    torch.rand(1), np.random.rand(), random.random()
    with torch.inference_mode():
        after = mortorch.load(tmp_path / "model").forecast(3)
    assert before.rate.equal(after.rate)
    assert paths.equal(after.sample(4))
    assert not paths.requires_grad
    assert not before.rate.equal(other.forecast(3).rate)


@pytest.mark.parametrize("method", ["central", "sample", "covariance"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda found: torch.cat([found, found[..., -1:]], -1), r"must return .* 2, 3\] for steps=3, .* 2, 4\]"),
        (lambda found: found * torch.nan, "returned values that are not finite"),
        (lambda found: found.numpy(), "must return .* but returned a ndarray"),
    ],
)
def test_a_wrong_result_names_the_class(method, spoil, message):
    process, each = fit_dynamics(Spoilt(method, spoil), Series.of(randn(2, 9)), "trend", 0, []), torch.arange(2)
    arguments = {"central": (), "sample": (5, stream(0)), "covariance": (each, each, True, True)}[method]
    with pytest.raises(MortorchError, match=f"GaussianProcess.{method} of the dynamics Spoilt {message}"):
        getattr(process, method)(3, *arguments)


@pytest.mark.parametrize("dynamics", [Descended(), Spoilt("central", torch.Tensor.detach)])
def test_a_projection_without_gradients_warns_and_leaves_the_module_alone(small, dynamics):
    fitted = mortorch.fit("lc", small.select(small.populations[2:3]), dynamics=dynamics)
    with pytest.warns(MortorchWarning, match=f"{type(dynamics).__name__} is cut off from the indices"):
        forecast = fitted.forecast(3, differentiable=True)
    assert all(values.grad is None for values in fitted.module.parameters())
    close(forecast.rate.detach(), fitted.forecast(3).rate)


def test_dynamics_in_closed_form_keep_their_gradients_and_paths():
    values = randn(2, 9).requires_grad_()
    processes = [fit_dynamics(dynamics, Series.of(values), "trend", 0, []) for dynamics in (Walk(), RandomWalk())]
    paths = [process.sample(3, 4, stream(0)) for process in processes]
    assert paths[0].equal(paths[1])
    close(*(torch.autograd.grad(drawn.sum(), values)[0] for drawn in paths))
