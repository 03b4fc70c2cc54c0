"""Tells whether torchrun, srun or joblib started this process as one of several."""

import multiprocessing
import os
import re
from typing import NamedTuple

# Slurm gives the shell of a batch script or of salloc a step number from here upwards.
_FIRST_RESERVED_STEP = 0xFFFFFFF0


class Launch(NamedTuple):
    """`name` is the same for all processes that were started together."""

    launcher: str
    name: str
    size: int
    rank: int
    local_rank: int


class Place(NamedTuple):
    """This process's number among the `tasks` that may use the GPUs that it sees."""

    number: int = 0
    tasks: int = 1


def current_launch() -> Launch | None:
    """None for a process that was started alone."""
    launch = _by_torchrun() or _by_srun()
    return launch if launch and launch.size > 1 else None


def joint_launch(processes: int) -> Launch | None:
    """The launch, if its processes train one model together. Those of any other launch are independent runs."""
    launch = current_launch()
    return launch if launch and launch.size == processes else None


def launched_rank() -> int | None:
    """This process's rank if torchrun or srun started several; otherwise None."""
    launch = current_launch()
    return launch.rank if launch else None


def place_on_node() -> Place:
    """Among independent tasks, each of which may in turn have workers of joblib."""
    task, worker = _place_in_launch(), _place_in_joblib()
    return Place(task.number * worker.tasks + worker.number, task.tasks * worker.tasks)


def _place_in_launch() -> Place:
    launch, env = current_launch(), os.environ
    if launch is None:
        return Place()
    if launch.launcher == "torchrun":
        return Place(launch.local_rank, int(env.get("LOCAL_WORLD_SIZE", launch.size)))
    if "SLURM_GPUS_PER_TASK" in env:  # no other task sees these
        return Place()
    # "2(x3),1" stands for two tasks on each of three nodes, and one on the fourth.
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", env.get("SLURM_STEP_TASKS_PER_NODE", ""))
    by_node = dict(enumerate(int(tasks) for tasks, nodes in groups for _ in range(int(nodes or 1))))
    return Place(launch.local_rank, by_node.get(int(env.get("SLURM_NODEID", 0)), launch.size))


def _place_in_joblib() -> Place:
    """joblib numbers its workers in their names. It does not tell them how many they are, but Hydra does."""
    worker = re.fullmatch(r"LokyProcess-(\d+)", multiprocessing.current_process().name)
    if worker is None:
        return Place()
    from hydra.core.hydra_config import HydraConfig
    from joblib import cpu_count

    number = int(worker[1]) - 1
    launcher = HydraConfig.get().launcher if HydraConfig.initialized() else None
    if not (jobs := getattr(launcher, "n_jobs", None)):
        return Place(number)
    workers = jobs if jobs > 0 else max(cpu_count() + 1 + jobs, 1)
    return Place(number % workers, workers)


def _by_torchrun() -> Launch | None:
    env = os.environ
    if "WORLD_SIZE" not in env or "RANK" not in env:
        return None
    name = f"{env.get('TORCHELASTIC_RUN_ID', '')}.{env.get('MASTER_PORT', '')}"
    return Launch("torchrun", name, int(env["WORLD_SIZE"]), int(env["RANK"]), int(env.get("LOCAL_RANK", 0)))


def _by_srun() -> Launch | None:
    """A batch script is one process, although it too has SLURM_NTASKS and SLURM_PROCID. Only srun starts a step."""
    env = os.environ
    rank, step = int(env.get("SLURM_PROCID", 0)), env.get("SLURM_STEP_ID", env.get("SLURM_STEPID", ""))
    has_step = bool(step) or rank > 0 or "SLURM_STEP_NUM_TASKS" in env
    is_shell = bool(step) and not (step.isdigit() and int(step) < _FIRST_RESERVED_STEP)
    if is_shell or not has_step:
        return None
    size = int(env.get("SLURM_STEP_NUM_TASKS", env.get("SLURM_NTASKS", 1)))
    return Launch("srun", f"{env.get('SLURM_JOB_ID', '')}.{step}", size, rank, int(env.get("SLURM_LOCALID", 0)))
