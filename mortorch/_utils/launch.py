"""Tells whether torchrun or srun started this process as one of several."""

import os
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
