"""Keeps trained members on disk while the rest of a fit can still fail."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from mortorch._utils.launch import joint_launch
from mortorch.errors import MortorchError
from mortorch.training.neural.fitted import FittedEnsemble
from mortorch.training.options import Trainer
from mortorch.training.storage import checkpoint

_SECONDS_WORTH_A_FILE = 60  # of training, for a fit that was given no folder


@contextmanager
def kept_safe(members: FittedEnsemble, trainer: Trainer) -> Iterator[None]:
    """Saves an ensemble that lacks its noise model as a checkpoint, and removes that if the block succeeds."""
    launch, file = joint_launch(trainer.processes), None
    folder = trainer.resume_dir or (members.summary["seconds"] >= _SECONDS_WORTH_A_FILE and tempfile.gettempdir())
    if folder and not (launch and launch.rank):
        options = replace(members.options, intervals=replace(members.options.intervals, noise=False))
        wanted = Path(folder, f"members_{checkpoint.fingerprint(members.losses)[:16]}.safetensors")
        with suppress(MortorchError):  # a precaution must not end a fit, as a module's unstorable settings would
            replace(members, options=options).save(wanted)
            file = wanted
    try:
        yield
    except BaseException as error:
        if file:
            error.add_note(f"The trained members are safe in {file}, a checkpoint for use with intervals.noise=false.")
        raise
    if file:
        file.unlink(missing_ok=True)
