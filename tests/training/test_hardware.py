"""Independent tasks share a node's GPUs, which are mocks here."""

import multiprocessing
from types import SimpleNamespace

import joblib
import pytest
import torch
from hydra.core.hydra_config import HydraConfig

from mortorch import Trainer
from mortorch._utils.launch import place_on_node
from mortorch.training.hardware import device_of, devices_of
from mortorch.training.neural.hardware import memory
from tests.slurm import srun_task

FREE = 1200


@pytest.fixture
def gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(memory, "free_memory", lambda _: FREE)
    return lambda count: monkeypatch.setattr(torch.cuda, "device_count", lambda: count)


@pytest.fixture
def become(environment, monkeypatch):
    """Makes this process one of three tasks on its node."""

    def task(launcher, number):
        if launcher == "torchrun":
            environment(
                {"WORLD_SIZE": "6", "LOCAL_WORLD_SIZE": "3", "RANK": f"{3 + number}", "LOCAL_RANK": f"{number}"}
            )
        elif launcher == "srun":
            step = {"SLURM_STEP_NUM_TASKS": "11", "SLURM_STEP_TASKS_PER_NODE": "4(x2),3", "SLURM_NODEID": "2"}
            environment(srun_task(number) | step | {"SLURM_PROCID": f"{8 + number}"})
        else:
            monkeypatch.setattr(multiprocessing.current_process(), "name", f"LokyProcess-{4 + number}")
            monkeypatch.setattr(HydraConfig, "initialized", lambda: True)
            monkeypatch.setattr(HydraConfig, "get", lambda: SimpleNamespace(launcher=SimpleNamespace(n_jobs=3)))

    return task


@pytest.mark.parametrize("launcher", ["torchrun", "srun", "joblib"])
@pytest.mark.parametrize(
    ("visible", "devices", "expected"),
    [
        (4, 1, [(0, 1200), (1, 1200), (2, 1200)]),
        (2, 1, [(0, 600), (1, 1200), (0, 600)]),
        (1, 1, [(0, 400)] * 3),
        (4, [2], [(2, 400)] * 3),
        (4, 2, [(0, 600), (2, 1200), (0, 600)]),
    ],
)
def test_tasks_take_the_gpus_in_turn_and_divide_their_memory(gpus, become, launcher, visible, devices, expected):
    gpus(visible)
    trainer, found = Trainer(devices=devices), []
    for number in range(3):
        become(launcher, number)
        found.append((device_of(trainer).index, memory.device_memory(trainer)))
    assert found == expected


def test_a_gpu_that_slurm_gives_to_one_task_is_not_divided(gpus, become, environment):
    gpus(1)
    become("srun", 2)
    environment({"SLURM_GPUS_PER_TASK": "1", "CUDA_VISIBLE_DEVICES": "2"})
    assert (device_of(Trainer()).index, memory.device_memory(Trainer())) == (0, FREE)


def test_tasks_that_train_together_each_have_a_whole_gpu(gpus, environment):
    gpus(4)
    environment(srun_task(1))
    trainer = Trainer(devices=2)
    assert [device.index for device in devices_of(trainer)] == [0, 1]
    assert (device_of(trainer).index, memory.device_memory(trainer)) == (1, FREE)


@pytest.mark.slow
def test_a_real_worker_of_joblib_finds_its_number():
    def name_and_number():
        return multiprocessing.current_process().name, place_on_node().number

    for name, number in joblib.Parallel(n_jobs=2)(joblib.delayed(name_and_number)() for _ in range(2)):
        assert name == f"LokyProcess-{number + 1}"
