"""The one place that starts Lightning."""

import copy
import logging
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Annotated, Any
from weakref import WeakKeyDictionary

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ProgressBar
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.trainer.connectors.checkpoint_connector import _CheckpointConnector
from lightning.pytorch.trainer.connectors.signal_connector import _SignalConnector
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from mortorch._utils.arguments import Wanted, check_argument
from mortorch._utils.atomic import is_full_disk, writing
from mortorch._utils.launch import joint_launch
from mortorch._utils.termination import SigtermRaises, outlasts_sigterm
from mortorch.errors import MortorchError
from mortorch.training.hardware import device_of
from mortorch.training.options import Trainer
from mortorch.training.progress import time_bar

_BATCH_HOOKS = ("on_train_batch_start", "on_train_batch_end")
_GRADIENT_HOOKS = ("on_before_backward", "on_after_backward", "on_before_optimizer_step", "on_before_zero_grad")
_LIGHTNINGS_DEVICES = ("cpu", "cuda", "mps", "xla")
_Callback = Annotated[lightning.Callback, Wanted("a lightning.Callback")]
_FIRST_STATES: WeakKeyDictionary[lightning.Callback, dict[str, Any]] = WeakKeyDictionary()


class _EpochCurves(TensorBoardLogger):
    """The run's own log, whose curves run over epochs."""


class _Progress(lightning.Callback):
    """One bar with a time estimate for the whole fit. Quick fits never show it."""

    def __init__(self, label: str, total: int) -> None:
        self.label, self.total = label, total
        self.bar: Any = None

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self.resumed_steps = trainer.current_epoch * int(trainer.num_training_batches)

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self.bar is not None:
            self.bar.update()
            return
        # The clock starts after the first step, which may compile kernels and so says nothing of the others.
        done = self.resumed_steps + 1
        self.bar = time_bar(self.label, self.total, trainer.is_global_zero, initial=done, delay=1, smoothing=0.05)

    def on_train_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None  # a bar cannot be sent to another process

    def on_exception(self, trainer: lightning.Trainer, module: lightning.LightningModule, error: BaseException) -> None:
        self.on_train_end(trainer, module)


class _StopOnSigterm(lightning.Callback):
    """Replaces Lightning's handler, which exits with status 0, and in a process group can wait for ever."""

    def setup(self, trainer: lightning.Trainer, module: lightning.LightningModule, stage: str) -> None:
        self.sigterm = SigtermRaises()  # in the process that trains, and before Lightning sets its handler

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self.sigterm.install()

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.sigterm.check()


class _LaunchersSignals(_SignalConnector):
    """Lightning would add to a launcher's handler of SIGTERM, and stop training before the job is requeued."""

    def register_signal_handlers(self) -> None:
        if not outlasts_sigterm():
            super().register_signal_handlers()


class _NoRequeuedState(_CheckpointConnector):
    """In a Slurm job, Lightning would load any hpc_ckpt_*.ckpt of the working directory into the fit."""

    @property
    def _hpc_resume_path(self) -> None:
        return None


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


def watches_batches(settings: Trainer) -> bool:
    """Whether a callback needs a Lightning step for every batch."""
    return any(has_hook(callback, _BATCH_HOOKS) for callback in settings.callbacks)


def watches_gradients(callback: object) -> bool:
    """Whether it has a hook around the optimiser's step, where it may change gradients or weights."""
    return isinstance(callback, lightning.Callback) and has_hook(callback, _GRADIENT_HOOKS)


def has_hook(callback: lightning.Callback, hooks: Sequence[str]) -> bool:
    functions = (getattr(getattr(callback, hook, None), "__func__", None) for hook in hooks)
    return any(
        function is not getattr(lightning.Callback, hook) for function, hook in zip(functions, hooks, strict=True)
    )


def skip_ahead(trainer: lightning.Trainer, epochs: int, optimizer_steps: int, steps: int) -> None:
    """Sets Lightning's counters as if it had done so much, for a fit that resumes."""
    loop = trainer.fit_loop
    for counter in (loop.epoch_progress.total, loop.epoch_progress.current):
        counter.ready = counter.started = counter.processed = counter.completed = epochs  # type: ignore[attr-defined]
    loop.epoch_loop.manual_optimization.optim_step_progress.total.completed = optimizer_steps
    loop.epoch_loop._batches_that_stepped = steps


def log_epoch(module: lightning.LightningModule, metrics: Mapping[str, float], epoch: int) -> None:
    """Writes to every logger. The user's own count optimiser steps, as Lightning's do."""
    for logger in module.loggers:
        if isinstance(logger, _EpochCurves):
            logger.log_metrics(dict(metrics), epoch)
        else:
            logger.log_metrics({**metrics, "epoch": epoch}, max(module.global_step - 1, 0))


def run(
    module: lightning.LightningModule,
    steps: int,
    settings: Trainer,
    *,
    label: str,
    epochs: int,
    validates: bool = False,
    device: torch.device | None = None,
    **hardware: Any,
) -> None:
    """Runs `epochs` of `steps` training steps and, if it `validates`, one validation step each.

    It runs on `device`, or else on that of the settings. `hardware` overrides arguments of Lightning's trainer.
    """
    _check_hooks(settings, validates)
    _rewind(settings.callbacks)
    has_bar = any(isinstance(callback, ProgressBar) for callback in settings.callbacks)
    progress = [_Progress(label, epochs * steps)] if settings.progress and not has_bar else []
    loggers = list(settings.loggers)
    if settings.log_dir:
        loggers.append(_EpochCurves(settings.log_dir, name="", version="", default_hp_metric=False))
    defaults = _on_one_device(device or device_of(settings))
    with quiet(), _rank_within_the_fit(settings), torch.enable_grad():
        try:
            trainer = lightning.Trainer(
                max_epochs=epochs,
                logger=loggers or False,
                log_every_n_steps=settings.log_every_n_steps,
                callbacks=[_StopOnSigterm(), *progress, *settings.callbacks],
                enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in settings.callbacks),
                enable_progress_bar=has_bar,
                enable_model_summary=False,
                use_distributed_sampler=False,
                num_sanity_val_steps=0,
                limit_val_batches=int(validates),
                inference_mode=False,
                **defaults | hardware,
            )
        except (MisconfigurationException, ValueError) as error:
            raise MortorchError(f"trainer: {error}") from error
        trainer._checkpoint_connector = _NoRequeuedState(trainer)
        trainer._signal_connector = _LaunchersSignals(trainer)
        try:
            with _interruptible(), full_disk_in_one_line(loggers):
                trainer.fit(module, _Steps(steps), _Steps(1) if validates else None)
        except MisconfigurationException as error:
            raise MortorchError(f"trainer: {error}") from error


@contextmanager
def _interruptible() -> Iterator[None]:
    """Lets SIGTERM and Ctrl-C through as what they are. Lightning makes a plain exit of Ctrl-C, and then ignores it."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        with SigtermRaises():
            yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, on_interrupt)
            raise stop.__context__ from None
        raise


@contextmanager
def full_disk_in_one_line(loggers: Sequence[Logger]) -> Iterator[None]:
    """Loggers name no file, and wrap the error. TensorBoard's thread would also print it with a traceback."""
    usual_hook = threading.excepthook
    in_threads: list[BaseException] = []

    def note(failure: Any) -> None:
        if is_full_disk(failure.exc_value):
            in_threads.append(failure.exc_value)
        else:
            usual_hook(failure)

    threading.excepthook = note
    try:
        yield
        if in_threads:
            raise in_threads[0]
    except Exception as error:
        cause: BaseException | None = error
        while cause and not isinstance(cause, MortorchError) and not is_full_disk(cause):
            cause = cause.__cause__ or cause.__context__
        if not isinstance(cause, OSError):
            raise
        folders = " or ".join(str(logger.log_dir).rstrip("/") for logger in loggers if logger.log_dir)
        with writing(cause.filename or folders or "a file of trainer.callbacks"):
            raise cause from None
    finally:
        threading.excepthook = usual_hook


@contextmanager
def _rank_within_the_fit(settings: Trainer) -> Iterator[None]:
    """Lightning silences the loggers of every task of srun but the first, although each may be a run of its own."""
    gate: Any = rank_zero_only
    launch, earlier = joint_launch(settings.processes), gate.rank
    gate.rank = launch.rank if launch else 0
    try:
        yield
    finally:
        gate.rank = earlier


def _on_one_device(device: torch.device) -> dict[str, Any]:
    arguments: dict[str, Any] = {
        "accelerator": "tpu" if device.type == "xla" else device.type,
        "devices": 1 if device.index is None else [device.index],
        # A single process must not take a Slurm job, or MPI, for a cluster of its own.
        "plugins": [LightningEnvironment()],
    }
    if device.type not in _LIGHTNINGS_DEVICES:  # a user's own accelerator, which Lightning would leave on the CPU
        arguments["strategy"] = SingleDeviceStrategy(device)
    return arguments


def _check_hooks(settings: Trainer, validates: bool) -> None:
    for logger in settings.loggers:
        check_argument("trainer.logger", logger, Annotated[Logger, Wanted("a logger from lightning.pytorch.loggers")])
    for callback in settings.callbacks:
        check_argument("each of trainer.callbacks", callback, _Callback)
        watched = getattr(callback, "monitor", None)
        if watched == "val/loss" and not validates:
            raise MortorchError(
                f"{type(callback).__name__} watches val/loss, which needs validation years: set validation=5 "
                "to hold out the last five training years, or give data.validation_years"
            )
        if isinstance(callback, EarlyStopping) and watched in ("val_loss", "train_loss", "loss"):
            raise MortorchError(f"EarlyStopping watches {watched}, but the losses are called train/loss and val/loss")


def _rewind(callbacks: Sequence[lightning.Callback]) -> None:
    """Gives callbacks the state that they had before their first fit.

    A backtest fits several times, and EarlyStopping must not judge one fit by the best loss of another.
    """
    for callback in callbacks:
        if type(callback).__hash__ is None:
            continue
        if callback not in _FIRST_STATES:
            _FIRST_STATES[callback] = copy.deepcopy(callback.state_dict())
        elif state := copy.deepcopy(_FIRST_STATES[callback]):
            state.pop("dirpath", None)  # ModelCheckpoint settles it later, and would refuse the state
            callback.load_state_dict(state)
