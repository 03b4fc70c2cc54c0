"""The chunk and the kernel follow the hardware, and a run resumes on other hardware."""

import json
import os
import signal
import socket
import subprocess
import sys
from types import SimpleNamespace
from unittest.mock import Mock

import lightning
import pytest
import torch
from submitit.core import job_environment

import mortorch
from mortorch import Ensemble, Intervals, MortorchWarning, Trainer, models
from mortorch.training.neural import fitting
from mortorch.training.neural.bagging import resuming
from mortorch.training.neural.bagging.plan import Plan
from mortorch.training.neural.hardware import kernel_trial, memory
from mortorch.training.options import Options
from mortorch.training.storage import checkpoint
from tests.helpers import ROOT
from tests.second_device import SecondDevice

GIGABYTE = 2**30


class Watch(lightning.Callback):
    """Notes the epochs that begin and the chunk, and calls `stop` after so many batches."""

    def __init__(self, batches=None, stop=None):
        self.left, self.stop, self.epochs = batches, stop, []

    def on_train_epoch_start(self, trainer, module):
        self.epochs.append(trainer.current_epoch)
        self.chunk, self.kernels = module.plan.chunk, module.all_chunks[0].network.chosen_kernels

    def on_train_batch_end(self, *_):
        self.left = self.left and self.left - 1
        if self.left == 0:
            self.left = None
            self.stop()


def crash():
    raise RuntimeError("killed")


def fit(data, chunk, watch=None, model=None, **settings):
    """Six members for four epochs of five batches."""
    trainer = Trainer(**{"max_epochs": 4, "batch_size": 16, "callbacks": watch, "progress": False} | settings)
    ensemble = Ensemble(6, chunk=chunk)
    return mortorch.fit(
        model or models.CNN(), data, ensemble=ensemble, trainer=trainer, intervals=Intervals(noise=False)
    )


def weights(fitted):
    return torch.cat([values.flatten(1) for values in fitted.network.parameters()], 1)


@pytest.mark.parametrize(
    "settings",
    [
        {"schedule": "one_cycle"},
        {"optimizer": "adafactor"},  # one optimiser for each member
        {"optimizer": "nadam", "early_stopping": 1, "validation_share": 0.2, "learning_rate": 0.03, "batch_size": 13},
    ],
    ids=["adam", "separate", "stopping"],
)
@pytest.mark.parametrize(("before", "after"), [(2, 4), (20, 3)])
def test_a_killed_run_resumes_under_another_chunk_without_losing_an_epoch(small, tmp_path, settings, before, after):
    whole, watch, resume = fit(small, 6, **settings), Watch(), {"resume_dir": str(tmp_path), "save_every": 0}
    with pytest.raises(RuntimeError, match="killed"):
        fit(small, before, Watch(17, crash), **settings, **resume)
    resumed = fit(small, after, watch, **settings, **resume)
    assert (watch.epochs, watch.chunk) == ([3], after)
    assert torch.equal(weights(resumed), weights(whole))
    torch.testing.assert_close(resumed.losses, whole.losses, equal_nan=True)
    assert torch.equal(weights(fit(small, 5, Watch(1, crash), **settings, **resume)), weights(whole))


@pytest.mark.parametrize(
    "keys",
    [
        ("epochs", "chunks", "optimizers", "seconds"),
        ("epochs", "chunks", "optimizers", "seconds", "finished", "kept", "validation_losses", "callbacks"),
    ],
    ids=["release", "later"],
)
@pytest.mark.parametrize("chunk", [4, None])
def test_a_state_with_the_chunk_in_its_name_is_continued(small, tmp_path, keys, chunk):
    with pytest.raises(RuntimeError, match="killed"):
        fit(small, chunk, Watch(12, crash), resume_dir=str(tmp_path), save_every=0)
    (file,) = tmp_path.iterdir()
    options = Options(ensemble=Ensemble(6, chunk=chunk), trainer=Trainer(max_epochs=4, batch_size=16))
    network, examples, targets, options = fitting.set_up(models.CNN(), small, options)
    identity = [network, examples.inputs, tuple(targets), options.loss, repr(Plan.of(network, options)), "32-true"]
    state = checkpoint.read(file)
    checkpoint.write(
        tmp_path / f"{checkpoint.fingerprint(identity)[:16]}.safetensors", {key: state[key] for key in keys}
    )
    file.unlink()
    (tmp_path / f"{'0' * 16}.safetensors").write_text("another run's damaged file")
    resumed = fit(small, 3, watch := Watch(), resume_dir=str(tmp_path))
    assert watch.epochs == [2, 3]
    assert torch.equal(weights(resumed), weights(fit(small, 6)))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_the_last_finished_epoch(small, tmp_path, number):
    resume = {"resume_dir": str(tmp_path), "save_every": 1e9}
    with pytest.raises((KeyboardInterrupt, SystemExit)):
        fit(small, 2, Watch(12, lambda: signal.raise_signal(number)), **resume)
    resumed = fit(small, 2, watch := Watch(), **resume)
    assert watch.epochs == [2, 3]
    assert torch.equal(weights(resumed), weights(fit(small, 2)))


@pytest.fixture
def submitit_job(monkeypatch):
    """A mock of a job, with submitit's own signal handlers."""
    before = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGCONT, signal.SIGUSR2)}
    job = Mock(global_rank=0, _usr_sig=lambda: signal.SIGUSR2)
    monkeypatch.setattr(job_environment, "_checkpoint", lambda *_: "")
    job_environment.JobEnvironment._handle_signals(job, Mock(), Mock(_timeout_min=60, _timeout_countdown=3))
    yield job
    for number, handler in before.items():
        signal.signal(number, handler)


def terminate():
    signal.raise_signal(signal.SIGTERM)


def test_a_job_of_submitit_outlasts_sigterm_and_resumes_after_its_requeue(small, tmp_path, submitit_job):
    resume = {"resume_dir": str(tmp_path), "save_every": 1e9}
    preemption = [Watch(3, terminate), Watch(12, lambda: signal.raise_signal(signal.SIGUSR2))]
    with pytest.raises(SystemExit, match="-1"):
        fit(small, 2, preemption, **resume)
    submitit_job._requeue.assert_called_once()
    resumed = fit(small, 2, watch := Watch(), **resume)
    assert watch.epochs == [2, 3]
    assert torch.equal(weights(resumed), weights(fit(small, 2)))


@pytest.mark.slow
def test_the_processes_that_a_job_of_submitit_starts_outlast_sigterm_too(small, environment, submitit_job):
    fitted = fit(small, 3, Watch(3, terminate), models.CNN(kernel="plain"), accelerator="cpu", devices=2)
    assert fitted.summary["epochs"] == 4


def test_a_signal_between_two_epochs_loses_neither(small, tmp_path, monkeypatch):
    resume = {"resume_dir": str(tmp_path), "save_every": 1e9}
    with monkeypatch.context() as interrupting:
        interrupting.setattr(resuming, "_copied", lambda _: signal.raise_signal(signal.SIGTERM))
        with pytest.raises(SystemExit):
            fit(small, 2, **resume)
    resumed = fit(small, 2, watch := Watch(), **resume)
    assert watch.epochs == [1, 2, 3]
    assert torch.equal(weights(resumed), weights(fit(small, 2)))


def test_the_memory_is_what_is_free_on_the_fullest_gpu(monkeypatch):
    free = {0: 1 * GIGABYTE, 1: 5 * GIGABYTE, 2: 3 * GIGABYTE}
    cuda = SimpleNamespace(
        is_available=lambda: True,
        device_count=lambda: 3,
        mem_get_info=lambda device: (free[device.index], 80 * GIGABYTE),
        memory_reserved=lambda _: 300,
        memory_allocated=lambda _: 100,
    )
    for name, function in vars(cuda).items():
        monkeypatch.setattr(torch.cuda, name, function)
    assert memory.device_memory(Trainer(devices=[1])) == 5 * GIGABYTE + 200
    assert memory.device_memory(Trainer(devices=[1, 2])) == 3 * GIGABYTE + 200
    assert memory.device_memory(Trainer(accelerator="cpu")) is None


def test_the_chunk_stays_within_32_bit_indexing(example):
    network, examples, targets, options = fitting.set_up(models.CNN(), example, Options())
    first_layer = 100 * 10 * 99 * 8
    chunk = memory.chunk_for(network, examples.inputs, targets, options.loss, 100, 10_000 * GIGABYTE)
    assert chunk * first_layer < 2**31 < (chunk + 1) * first_layer


def test_training_on_a_device_takes_the_chunk_that_fits(small, monkeypatch):
    def chunk(given, free):
        monkeypatch.setattr(memory, "free_memory", lambda _: free)
        with SecondDevice():
            fit(small, given, watch := Watch(), models.CNN(kernel="plain"), accelerator="meta", max_epochs=1)
        return watch.chunk

    assert 1 < chunk(None, 2_500_000) < chunk(None, GIGABYTE) == 6
    monkeypatch.setattr(memory, "_LARGEST_INDEX", 4 * 16 * 10 * 13 * 8)
    with pytest.warns(MortorchWarning, match="beyond 32-bit indexing, so 4 members"):
        assert chunk(6, GIGABYTE) == 4


def test_the_kernel_is_recorded_and_a_resumed_run_keeps_it(small, monkeypatch, tmp_path):
    def run(fastest, watch):
        def seconds(_, candidate):
            return 1.0 if fastest in candidate.chosen_kernels.values() else 2.0

        monkeypatch.setattr(kernel_trial.Trial, "seconds_per_step", seconds)
        with SecondDevice():
            return fit(small, 6, watch, accelerator="meta", max_epochs=2, resume_dir=str(tmp_path)).summary

    with pytest.raises(RuntimeError, match="killed"):
        run("banded", Watch(7, crash))
    for summary in (run("plain", watch := Watch()), run("plain", None)):  # resumed, and then found finished
        assert (summary["kernel"], summary["kernel_seconds"]) == ("banded", {"plain": 2.0, "banded": 1.0})
    assert (watch.epochs, watch.kernels) == ([1], {"meta": "banded"})


_NODE = """
import json, os, sys
import mortorch
from mortorch.training.neural.bagging import run
from mortorch.training.neural.hardware import arrangement
from tests.training.neural.bagging.test_resuming import Watch, fit, weights

rank = int(os.environ["RANK"])
run.chunk_of = lambda *_: (3, 2)[rank]
run.kernel_of = lambda training, chunk, _: arrangement.kernel_of(training, chunk, ("banded", "plain")[rank])
data = mortorch.simulate().select(countries=["simulated_A", "simulated_B"], ages=(60, 74), years=(1980, 2009))
fitted = fit(data, None, watch := Watch(), accelerator="cpu", num_nodes=2, resume_dir=sys.argv[1])
print(json.dumps([watch.chunk, watch.kernels, fitted.summary["kernel"], watch.epochs, weights(fitted).sum(1).tolist()]))
"""


@pytest.mark.slow
def test_unlike_nodes_agree_on_chunk_and_kernel(small, tmp_path):
    """They continue what one process began. Its kernel was another, so the weights agree only to rounding."""
    with pytest.raises(RuntimeError, match="killed"):
        fit(small, 6, Watch(12, crash), resume_dir=str(tmp_path))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": 1}
    shared |= {"WORLD_SIZE": 2, "LOCAL_WORLD_SIZE": 1, "LOCAL_RANK": 0, "TORCHELASTIC_RUN_ID": "test"}
    nodes = [
        subprocess.Popen(
            [sys.executable, "-c", _NODE, tmp_path],
            env=os.environ
            | {name: str(value) for name, value in (shared | {"RANK": rank, "GROUP_RANK": rank}).items()},
            cwd=ROOT,
            stdout=subprocess.PIPE,
        )
        for rank in range(2)
    ]
    try:
        first, second = (json.loads(node.communicate(timeout=300)[0].splitlines()[-1]) for node in nodes)
    finally:
        for node in nodes:
            node.kill()
    assert first == second
    assert first[:4] == [2, {"cpu": "banded"}, "banded", [2, 3]]
    assert first[4] == pytest.approx(weights(fit(small, 6)).sum(1).tolist(), abs=1e-2)


class Clamp(lightning.Callback):
    """Bounds the weights, in the hook that Lightning has for this."""

    def __init__(self, bound):
        self.bound = bound

    def on_before_zero_grad(self, trainer, module, optimizer):
        for values in module.parameters():
            values.data.clamp_(-self.bound, self.bound)


def test_a_callback_that_changes_the_weights_does_not_get_the_state_of_a_run_without_it(small, tmp_path):
    plain = fit(small, 6, resume_dir=str(tmp_path))
    clamped = fit(small, 6, Clamp(0.01), resume_dir=str(tmp_path))
    assert not torch.equal(weights(clamped), weights(plain))
    assert torch.equal(weights(clamped), weights(fit(small, 6, Clamp(0.01))))
