"""Devices, signals and launchers. Slurm is a set of environment variables here, and processes meet on loopback."""

import multiprocessing
import os
import re
import signal
import sys
import types

import joblib
import lightning
import pytest
import torch
import tqdm.std
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities import rank_zero_only

import mortorch
from mortorch import Ensemble, Intervals, MortorchError, Trainer, models
from mortorch._utils.launch import launched_rank
from mortorch.training.hardware import device_of
from mortorch.training.lightning import engine
from mortorch.training.neural.bagging import sharding
from tests.slurm import BATCH_SCRIPT, srun_task


@pytest.fixture
def four_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)


def fit(data, **settings):
    trainer = Trainer(**{"max_epochs": 2, "accelerator": "cpu", "progress": False} | settings)
    quick = {"ensemble": Ensemble(4, chunk=2), "intervals": Intervals(noise=False)}
    return mortorch.fit(models.Custom(models.neural.custom.LinearFilter), data, trainer=trainer, **quick)


class Signalling(lightning.Callback):
    def __init__(self, number, hook):
        setattr(self, hook, lambda *_: signal.raise_signal(number))


@pytest.mark.parametrize(
    ("devices", "numbers"),
    [(1, [0]), ([1], [1]), (2, [0, 1]), ("1,3", [1, 3]), ("auto", [0, 1, 2, 3]), (-1, [0, 1, 2, 3])],
)
def test_devices_choose_gpus_as_in_lightning(four_gpus, devices, numbers):
    trainer = Trainer(devices=devices)
    assert (trainer.processes, device_of(trainer)) == (len(numbers), torch.device("cuda", numbers[0]))
    assert (engine._on_one_device(device_of(trainer)) | sharding.hardware(trainer))["devices"] == numbers


def test_each_task_of_srun_takes_its_own_gpu(four_gpus, environment):
    environment(srun_task(1))
    assert [device_of(Trainer(devices=devices)).index for devices in ([2, 3], 1)] == [3, 1]
    with pytest.raises(MortorchError, match="needs GPU 4, but this process sees 4"):
        device_of(Trainer(devices=[4]))


def test_float64_stays_off_the_gpu_of_a_mac(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    trainer = Trainer(accelerator="gpu")
    assert [device_of(trainer, float64=wide).type for wide in (False, True)] == ["mps", "cpu"]


@pytest.mark.parametrize("devices", [0, -2, [], [1, 1], [-1], "many", True, 1.5, None])
def test_bad_devices_are_refused(devices):
    with pytest.raises(MortorchError, match=r"trainer\.devices must be"):
        Trainer(devices=devices)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"devices": [1]}, "chooses among CUDA GPUs"), *(({"accelerator": name}, name) for name in ("hpu", "tpu", "gup"))],
)
def test_absent_devices_are_refused(small, settings, message):
    with pytest.raises(MortorchError, match=message):
        fit(small, **settings)


@pytest.mark.parametrize(
    ("variables", "rank"),
    [
        (BATCH_SCRIPT, None),
        (BATCH_SCRIPT | {"SLURM_STEP_ID": str(0xFFFFFFFA)}, None),  # the shell of salloc
        (srun_task(0), 0),
        (srun_task(0) | {"SLURM_STEP_NUM_TASKS": "1"}, None),
        (srun_task(0) | {"WORLD_SIZE": "8", "RANK": "5"}, 5),
    ],
)
def test_only_srun_and_torchrun_launch_several_processes(environment, variables, rank):
    environment(variables)
    assert launched_rank() == rank


@pytest.mark.parametrize("hook", ["on_fit_start", "on_train_batch_start", "on_train_end"])
def test_signals_in_training_end_it_as_what_they_are(small, hook):
    handlers = [signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)]
    with pytest.raises(SystemExit) as stop:
        fit(small, callbacks=[Signalling(signal.SIGTERM, hook)])
    assert stop.value.code == 143
    with pytest.raises(KeyboardInterrupt):
        fit(small, callbacks=[Signalling(signal.SIGINT, hook)])
    assert [signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)] == handlers


def test_a_sigterm_that_python_drops_still_ends_training(small):
    class Dropping(lightning.Callback):
        epochs = 0

        def on_train_epoch_start(self, *_):
            self.epochs += 1
            with pytest.raises(SystemExit):
                signal.raise_signal(signal.SIGTERM)

    with pytest.raises(SystemExit, match="143"):
        fit(small, callbacks=[dropping := Dropping()])
    assert dropping.epochs == 1


def test_what_lightning_left_on_a_requeue_is_not_loaded(small, environment, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected = fit(small).losses
    torch.save({"state_dict": {"another.model": torch.zeros(1)}}, "hpc_ckpt_1.ckpt")
    environment(srun_task(0))
    assert torch.equal(fit(small).losses, expected)
    assert not sharding.hardware(Trainer(accelerator="cpu", devices=2))["plugins"][0].auto_requeue


def test_an_independent_task_of_srun_keeps_its_log(small, environment, tmp_path, monkeypatch):
    environment(srun_task(1))
    monkeypatch.setattr(rank_zero_only, "rank", 1)  # as Lightning finds it on import
    fit(small, logger=CSVLogger(tmp_path))
    assert "train/loss" in next(tmp_path.glob("**/metrics.csv")).read_text()


def _fit_as_in_a_notebook(data):
    from lightning.pytorch.trainer.connectors import accelerator_connector

    accelerator_connector._IS_INTERACTIVE = True
    return multiprocessing.get_start_method(), fit(data, devices=2).losses


@pytest.mark.slow
def test_two_devices_work_in_a_batch_script_under_joblib_and_in_a_notebook(small, environment):
    """All three at once, since each new process takes seconds."""
    environment(BATCH_SCRIPT | {"PYTHONPATH": os.pathsep.join(sys.path)})
    executor = joblib.externals.loky.ProcessPoolExecutor(1)
    with executor:
        start_method, losses = executor.submit(_fit_as_in_a_notebook, small).result(timeout=250)
    assert start_method == "loky"
    assert torch.equal(losses, fit(small).losses)


def test_a_class_of_a_notebook_gets_advice(small, monkeypatch):
    notebook = types.ModuleType("__main__")
    notebook.Mine = type("Mine", (lightning.Callback,), {"__module__": "__main__"})
    monkeypatch.setitem(sys.modules, "__main__", notebook)
    with pytest.raises(MortorchError, match=r"Mine exists only in this notebook.*in a \.py file"):
        fit(small, devices=2, callbacks=[notebook.Mine()])


def test_processes_that_cannot_be_started_get_advice(small, environment, monkeypatch):
    with pytest.raises(MortorchError, match="4 in all, started by torchrun or srun"):
        fit(small, devices=2, num_nodes=2)
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    with pytest.raises(MortorchError, match="use joblib"):
        fit(small, devices=2)
    environment({"TORCHELASTIC_RUN_ID": "run", "WORLD_SIZE": "3", "RANK": "0"})
    with pytest.raises(MortorchError, match="torchrun has started 3 processes"):
        fit(small, devices=2)


@pytest.mark.parametrize(
    ("status", "signal_name", "kind", "message"),
    [(143, None, SystemExit, "143"), (-9, "SIGKILL", MortorchError, "memory"), (1, None, MortorchError, "__main__")],
)
def test_the_end_of_a_started_process_is_explained(small, monkeypatch, status, signal_name, kind, message):
    def start_processes(*_, **__):
        raise torch.multiprocessing.ProcessExitedException("process 1 terminated", 1, 0, status, signal_name)

    monkeypatch.setattr(torch.multiprocessing, "start_processes", start_processes)
    monkeypatch.setenv("MASTER_PORT", "0")  # so that the one that Lightning sets is taken back
    with pytest.raises(kind, match=message):
        fit(small, devices=2)


def test_the_first_time_estimate_leaves_out_compilation(monkeypatch, capsys):
    now = 0.0
    monkeypatch.setattr(tqdm.std, "time", lambda: now)

    class Compiling(lightning.LightningModule):
        def training_step(self, *_):
            nonlocal now
            now += 2 if now else 600

        def configure_optimizers(self):
            return None

    engine.run(Compiling(), 10, Trainer(accelerator="cpu"), label="fit", epochs=3)
    gone, left = re.search(r"00:(\d\d) gone, (\S+) left", capsys.readouterr().err).groups()
    assert left == f"00:{2 * 29 - int(gone)}"
