"""A command that torchrun or srun starts several times: as one training, or as independent runs."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from omegaconf import DictConfig

from mortorch._utils.launch import Launch, current_launch, joint_launch
from mortorch.errors import MortorchError


def shared_launch(config: DictConfig) -> Launch | None:
    """The launch, if its processes share this run because they are as many as the run's devices."""
    if current_launch() is None:
        return None
    from mortorch.training.options import Trainer

    given = config.trainer
    trainer = Trainer(accelerator=given.accelerator, devices=given.devices, num_nodes=given.num_nodes)
    return joint_launch(trainer.processes)


def refuse_shared_launch(config: DictConfig) -> None:
    """For a job that reads back what it has written, which only the first process could."""
    if launch := shared_launch(config):
        raise MortorchError(
            f"the processes of {launch.launcher} can share the training of one model only; "
            f"start a comparison or a suite without {launch.launcher}, or run each model and use gather=FOLDER"
        )


@contextmanager
def claimed(folder: Path, config: DictConfig) -> Iterator[bool]:
    """Whether this process is the one to fill the folder. Of independent tasks with one folder, the first does."""
    launch = current_launch()
    if launch is None or shared_launch(config):
        yield True
        return
    from mortorch.cli.config.identity import identity_of

    claim, identity = folder / f".task_of_{launch.name}.{launch.size}", identity_of(config)
    rank, its_identity = _first_to_claim(claim, f"{launch.rank}:{identity}").split(":")
    if int(rank) != launch.rank:  # a claim with our own rank may be left from a task that was killed
        if its_identity != identity:
            raise MortorchError(
                f"tasks {rank} and {launch.rank} of {launch.launcher} would write different runs to {folder}; "
                "give each its own output_dir"
            )
        print(
            f"task {launch.rank} leaves {folder} to task {rank}, which has the same settings; "
            f"to train together, the {launch.size} tasks need as many trainer.devices",
            file=sys.stderr,
        )
        yield False
        return
    try:
        yield True
    finally:
        claim.unlink(missing_ok=True)
        with suppress(OSError):
            folder.rmdir()  # if a mistake has left it empty


def _first_to_claim(claim: Path, content: str) -> str:
    """A symbolic link gets its name and its content in one step, also on a network disk."""
    claim.parent.mkdir(parents=True, exist_ok=True)
    with suppress(FileExistsError):
        claim.symlink_to(content)
    return str(claim.readlink())
