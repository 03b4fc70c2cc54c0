"""The one place that starts Lightning."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from tqdm.auto import tqdm

from mortorch.errors import MortorchError
from mortorch.training.options import Trainer


class _Progress(lightning.Callback):
    """One bar with a time estimate for the whole fit. Quick fits never show it."""

    def __init__(self, label: str, total: int) -> None:
        self.label, self.total = label, total

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self.bar = tqdm(
            desc=self.label,
            total=self.total,
            delay=1,
            mininterval=0.5 if sys.stderr.isatty() else 15,
            smoothing=0.05,
            leave=False,
            disable=not trainer.is_global_zero,
            bar_format="{l_bar}{bar}| {elapsed} gone, {remaining} left{postfix}",
        )

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.bar.update()

    def on_train_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self.bar.close()
        del self.bar  # a bar cannot be sent to another process


class _Steps:
    """Stands in for a data loader; the data is on the device. Lightning cannot send a `range` to a process."""

    def __init__(self, count: int) -> None:
        self.count = count

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.count))


@contextmanager
def quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def run(
    module: lightning.LightningModule,
    steps: int,
    settings: Trainer,
    *,
    label: str,
    epochs: int,
    **hardware: Any,
) -> None:
    """Runs `epochs` of `steps` training steps. `hardware` overrides arguments of Lightning's trainer."""
    progress = [_Progress(label, epochs * steps)] if settings.progress else []
    logger = settings.log_dir and TensorBoardLogger(settings.log_dir, name="", version="", default_hp_metric=False)
    # A single process must not take a Slurm job, or MPI, for a cluster of its own.
    defaults: dict[str, Any] = {"accelerator": settings.accelerator, "devices": 1, "plugins": [LightningEnvironment()]}
    with quiet(), torch.enable_grad():
        try:
            trainer = lightning.Trainer(
                max_epochs=epochs,
                logger=logger or False,
                callbacks=[*progress, *settings.callbacks],
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                use_distributed_sampler=False,
                **defaults | hardware,
            )
        except (MisconfigurationException, ValueError) as error:
            raise MortorchError(f"trainer: {error}") from error
        try:
            trainer.fit(module, train_dataloaders=_Steps(steps))
        except torch.multiprocessing.ProcessRaisedException as error:
            _, understood, message = str(error).strip().rpartition("MortorchError: ")
            if understood:
                raise MortorchError(message) from error
            raise
