"""A command that torchrun or srun starts several times: as one training, or as independent runs."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from omegaconf import DictConfig

from mortorch._utils.folder_lock import FolderInUse, locked
from mortorch._utils.launch import Launch, current_launch, joint_launch
from mortorch.cli.messages import noted_warnings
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
    """Locks the folder, and tells whether this process runs the job. Of independent tasks, the first does."""
    launch, note = current_launch(), {}
    if launch and not shared_launch(config):
        from mortorch.cli.config.identity import settings_identity

        identity = settings_identity(config).digest
        note = {"launch": f"{launch.name}.{launch.size}", "rank": launch.rank, "identity": identity}
    elif launch and launch.rank:  # it trains along, and writes nothing
        yield True
        return
    with ExitStack() as held:
        try:
            with noted_warnings():
                held.enter_context(locked(folder, note))
            is_ours = True
        except FolderInUse as refusal:
            if launch is None or not note or refusal.writer.get("launch") != note["launch"]:
                raise
            _leave(folder, launch, refusal.writer["rank"], is_same_run=refusal.writer["identity"] == note["identity"])
            is_ours = False
        yield is_ours


def _leave(folder: Path, launch: Launch, writer_rank: int, is_same_run: bool) -> None:
    if not is_same_run:
        raise MortorchError(
            f"tasks {writer_rank} and {launch.rank} of {launch.launcher} would write different runs to {folder}; "
            "give each its own output_dir"
        )
    print(
        f"task {launch.rank} leaves {folder} to task {writer_rank}, which has the same settings; "
        f"to train together, the {launch.size} tasks need as many trainer.devices",
        file=sys.stderr,
    )
