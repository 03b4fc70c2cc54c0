"""Cutting a batch of fits into chunks, and solving those side by side, must not show in any result."""

import threading
from dataclasses import dataclass

import pytest
import torch

import mortorch
from mortorch import Intervals, MortorchError, models
from mortorch._utils.randomness import stream
from mortorch.data.observations import Observations
from mortorch.training.factor import bootstrap
from mortorch.training.factor.newton import chunks
from mortorch.training.factor.newton.problem import Problem
from mortorch.training.factor.newton.solver import solve
from mortorch.training.factor.newton.threads import side_by_side, stop_if_abandoned
from mortorch.training.losses import Loss, Poisson
from tests.helpers import close
from tests.second_device import DEVICE, SecondDevice

SPANS = [(0, 30), (12, 30), (3, 17), (12, 28)]
PATIENCE = 30  # seconds, after which a test that would hang fails


@pytest.fixture
def ragged(small, monkeypatch):
    monkeypatch.setattr(chunks, "_MOST_PADDING", 40)
    hidden = torch.ones_like(small.mask)
    for row, (first, end) in enumerate(SPANS):
        hidden[row, :, first:end] = False
    return small.masked(hidden)


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_chunks_leave_out_the_years_without_data(ragged):
    observed = Observations.of(ragged).map(lambda cells: cells[None])
    problem = Problem.of(models.LeeCarter().lay_on(ragged), Poisson(), observed)
    found = [
        (chunk.place[1].flatten().tolist(), chunk.years.start, chunk.years.stop) for chunk in chunks.chunks_of(problem)
    ]
    assert found == [([0], 0, 30), ([2], 3, 17), ([3, 1], 12, 30)]


@pytest.mark.filterwarnings("ignore::mortorch.MortorchWarning")
@pytest.mark.parametrize("model", [models.LeeCarter(), models.LeeCarter(smoothing=10.0), models.APCI(), models.M7()])
def test_populations_with_their_own_years_are_fitted_as_if_alone(model, ragged):
    together = mortorch.fit(model, ragged)
    alone = [mortorch.fit(model, ragged.select([name])) for name in ragged.populations]
    for row, (first, end) in enumerate(SPANS):
        close(together.log_rates[row, :, first:end], alone[row].log_rates[0], 1e-4)
    counts = [fitted.summary["n_parameters"] for fitted in alone]  # effective ones are rounded to three decimals
    assert together.summary["n_parameters"] == pytest.approx(sum(counts), abs=0.0005 * (len(alone) + 1))
    close(together.summary["log_likelihood"], sum(fitted.summary["log_likelihood"] for fitted in alone), 1e-5)


@dataclass(frozen=True)
class ByYear(Loss):
    def __call__(self, log_rate, observed):
        return (log_rate - observed.log_rate) ** 2 * torch.linspace(1, 2, 30, dtype=torch.float64)


def test_a_users_loss_sees_all_years(ragged):
    weights = torch.linspace(1, 2, 30, dtype=torch.float64)
    fitted = mortorch.fit(models.FactorModel([models.Level()]), ragged, loss=ByYear())
    weights = weights * ragged.mask
    close(fitted.values["level"], (ragged.log_rates * weights).sum(-1) / weights.sum(-1))


@pytest.mark.parametrize("model", [models.LeeCarter(), models.CAE()])
def test_refits_that_share_their_first_step_are_those_of_torchs_draws(model, small):
    data = small.select(small.populations[2:3]) if isinstance(model, models.LeeCarter) else small
    fitted = mortorch.fit(model, data)
    refits = fitted.replicates(Intervals(bootstrap="semiparametric", replicates=3), seed=5).values
    for row, deaths in enumerate(torch.poisson(data.deaths.expand(3, -1, -1, -1), stream(5, "bootstrap"))):
        observed = Observations.of(data.with_arguments(deaths=deaths)).map(lambda cells: cells[None])
        alone = solve(Problem.of(fitted.structure, Poisson(), observed), fitted.batch_values, tolerance=5e-5)
        close(fitted.structure.log_rates(refits)[row], fitted.structure.log_rates(alone.values)[0], 1e-8)


@pytest.mark.parametrize("kind", ["semiparametric", "residual"])
def test_a_bootstrap_does_not_depend_on_chunks_and_threads(kind, small, monkeypatch, request):
    def refits():
        return mortorch.fit(models.LeeCarter(), small).replicates(Intervals(bootstrap=kind, replicates=20), 0).values

    expected = refits()
    request.getfixturevalue("two_threads")
    for module in (chunks, bootstrap):
        monkeypatch.setattr(module, "CELLS_PER_CHUNK", 2 * small.mask.numel())
    for name, values in refits().items():
        close(values, expected[name], 1e-8)


def test_pieces_run_at_once_in_the_callers_mode_with_one_thread_each(two_threads):
    meeting = threading.Barrier(2, timeout=PATIENCE)

    def work(piece):
        meeting.wait()
        return piece, torch.get_num_threads(), torch.is_grad_enabled()

    with torch.no_grad():
        assert side_by_side(work, range(20), threaded=True) == [(piece, 1, False) for piece in range(20)]
    counts = [torch.get_num_threads()]
    later = threading.Thread(target=lambda: counts.append(torch.get_num_threads()))
    later.start()
    later.join()
    assert counts == [2, 2]


def test_an_error_in_one_piece_stops_the_others(two_threads):
    started, finished = threading.Event(), []

    def work(piece):
        if piece == 0:
            started.wait(PATIENCE)
            raise MortorchError("the first piece")
        started.set()
        for _ in range(100 * PATIENCE):
            stop_if_abandoned()
            threading.Event().wait(0.01)
        finished.append(piece)

    with pytest.raises(MortorchError, match="the first piece"):
        side_by_side(work, range(2), threaded=True)
    assert not finished


def test_a_second_device_gives_the_same_refits_of_ragged_populations(ragged):
    def refits(data, accelerator):
        fitted = mortorch.fit(models.LeeCarter(), data, trainer={"accelerator": accelerator})
        values = fitted.replicates(Intervals(bootstrap="semiparametric", replicates=3), 0).values
        return fitted.structure.log_rates(values).cpu()

    expected = refits(ragged, "cpu")
    with SecondDevice():
        close(refits(ragged.to(DEVICE), "meta"), expected, 1e-8)
