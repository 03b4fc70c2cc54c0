"""Saves the state of an ensemble's training now and then, and continues from it."""

import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import lightning
from torch import Tensor

from mortorch.errors import MortorchError
from mortorch.models.neural.parts import saved_facts
from mortorch.training.lightning import engine
from mortorch.training.neural.bagging import sharding
from mortorch.training.neural.bagging.ensemble_module import Bagging
from mortorch.training.neural.bagging.saved_state import SavedMembers, State
from mortorch.training.storage import checkpoint


def restore_members(module: Bagging, state: State) -> None:
    """Gives the module the saved weights and curves."""
    saved, curves = SavedMembers(state), module.curves
    weights, kept = saved.weights, saved.kept
    curves.train_loss.copy_(saved.losses)
    curves.validation_loss.copy_(state.get("validation_losses", curves.validation_loss))
    module.seconds.fill_(state["seconds"])
    for chunk in module.all_chunks:
        members = {name: values[chunk.rows] for name, values in weights.items()}
        chunk.network.load_state_dict(members | saved_facts.entries_of(chunk.network.facts))
        chunk.kept = {name: values[chunk.rows].clone() for name, values in kept.items()}
        if module.plan.patience and not chunk.kept:
            chunk.keep(curves.stopped(0)[chunk.rows])


class Resuming(lightning.Callback):
    """Continues from `state`, unless that is empty, and saves to `file`, with the entries of `origin`.

    States are taken between epochs, when every callback has had its say on the last one. A single process
    keeps a copy of each, and writes it if the next epoch is cut short. Several processes cannot, since a
    state is gathered from all of them and a signal need not reach them all.
    """

    def __init__(self, file: Path, state: State, origin: State | None = None) -> None:
        self.file, self.state, self.saved_at = file, state, time.monotonic()
        self.origin = origin or {}
        self.unsaved: State = {}
        self.epoch_under_way: int | None = None

    def setup(self, trainer: lightning.Trainer, module: Any, stage: str) -> None:
        if self.state:
            restore_members(module, self.state)

    def on_fit_start(self, trainer: lightning.Trainer, module: Any) -> None:
        epochs = self.state.get("epochs", 0)
        engine.skip_ahead(trainer, epochs, epochs * module.batches, epochs * module.steps())

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        if not self.state:
            return
        with warnings.catch_warnings(action="ignore"):  # torch warns of a schedule that moves without its optimiser
            for epoch in range(self.state["epochs"]):
                for _ in range(module.batches):
                    module.updates.after_step()
                module.updates.after_epoch(module.curves.watched[:, epoch])
        for chunk, saved in zip(module.all_chunks, SavedMembers(self.state).optimizers(module.all_chunks), strict=True):
            module.updates.load(chunk, saved)
        for callback in module.settings.callbacks:
            if saved := self.state.get("callbacks", {}).get(callback.state_key):
                callback.load_state_dict(saved)
        self.state = {}

    def on_train_epoch_start(self, trainer: lightning.Trainer, module: Any) -> None:
        if self.epoch_under_way is not None:
            if trainer.strategy.broadcast(time.monotonic() - self.saved_at >= module.settings.save_every):
                self._save(trainer, module, finished=False)
            elif trainer.world_size == 1:
                self.unsaved = _copied(_state_of(module, finished=False))
        self.epoch_under_way = trainer.current_epoch

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self._save(trainer, module, finished=True)
        self.epoch_under_way = None

    def on_exception(self, trainer: lightning.Trainer, module: Any, exception: BaseException) -> None:
        if self.epoch_under_way is None or trainer.world_size > 1:
            return
        if trainer.current_epoch > self.epoch_under_way:  # it came between two epochs
            self._save(trainer, module, finished=trainer.should_stop or trainer.current_epoch == module.plan.epochs)
        elif self.unsaved:
            with suppress(RuntimeError):  # a device that has failed cannot be read, and its own error says more
                self._write(self.unsaved)

    def _save(self, trainer: lightning.Trainer, module: Bagging, finished: bool) -> None:
        sharding.share_chunks(trainer.strategy, module.all_chunks, module.updates)
        if trainer.is_global_zero:
            self._write(_state_of(module, finished))
        self.saved_at, self.unsaved = time.monotonic(), {}

    def _write(self, state: State) -> None:
        callbacks = {key: saved for key, saved in state["callbacks"].items() if _can_store(saved)}
        checkpoint.write(self.file, state | self.origin | {"callbacks": callbacks})


def _state_of(module: Bagging, finished: bool) -> State:
    """It shares its tensors with the module."""
    chunks, curves = module.all_chunks, module.curves
    losses = {f"{number}.losses": curves.train_loss[chunk.rows] for number, chunk in enumerate(chunks)}
    # The facts follow from the data, which the state's name stands for.
    weights = {
        name: values
        for name, values in module.chunks.state_dict().items()
        if f".network.{saved_facts.PREFIX}" not in name
    }
    return {
        "epochs": curves.epochs_run,
        "finished": finished,
        "chunks": weights | losses,
        "kept": [chunk.kept for chunk in chunks],
        "validation_losses": curves.validation_loss,
        "optimizers": [module.updates.state_of(chunk) for chunk in chunks],
        "callbacks": {callback.state_key: callback.state_dict() for callback in module.settings.callbacks},
        "seconds": float(module.seconds),
        "kernel": module.kernel,
    }


def _copied(state: Any) -> Any:
    """Tensors stay on their device. Unlike `deepcopy`, it copies no more of a view than the view."""
    if isinstance(state, dict):
        return {key: _copied(part) for key, part in state.items()}
    if isinstance(state, list):
        return list(map(_copied, state))
    return state.detach().clone() if isinstance(state, Tensor) else state


def _can_store(content: Any) -> bool:
    try:
        checkpoint.fingerprint(content)
    except MortorchError:
        return False
    return True
