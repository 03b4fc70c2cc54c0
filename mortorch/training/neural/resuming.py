"""Saves the state of an ensemble's training now and then, and continues from it."""

import inspect
import time
import warnings
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import EarlyStopping

from mortorch.errors import MortorchError
from mortorch.models.neural.network import Network
from mortorch.training import engine, storage
from mortorch.training.neural import sharding
from mortorch.training.neural.ensemble_module import Bagging

_GRADIENT_HOOKS = ("on_before_backward", "on_after_backward", "on_before_optimizer_step")


def state_file(network: Network, module: Bagging, loss: object) -> Path:
    """Its name is a digest of all that decides the result."""
    settings, (inputs, targets) = module.settings, module.examples
    identity = [network, inputs, tuple(targets), loss, repr(module.plan), settings.precision]
    steering = [
        own for own in settings.callbacks if isinstance(own, EarlyStopping) or engine.has_hook(own, _GRADIENT_HOOKS)
    ]
    optional = {
        "clipping": settings.gradient_clip_val and (settings.gradient_clip_val, settings.gradient_clip_algorithm),
        "interval": settings.schedule_interval,
        "decay": settings.weight_decay is not None,
        "validation": module.validation and (module.validation.inputs, tuple(module.validation.targets)),
        "callbacks": list(map(_arguments_of, steering)),
    }
    identity += [[name, own] for name, own in optional.items() if own]
    return Path(settings.resume_dir or "", f"{storage.fingerprint(identity)[:16]}.safetensors")


def _arguments_of(callback: lightning.Callback) -> list[Any]:
    # Lightning itself rewrites these two when a fit starts.
    names = set(inspect.signature(type(callback)).parameters) - {"min_delta", "check_on_train_epoch_end"}
    given = {name: getattr(callback, name, None) for name in sorted(names)}
    plain = {name: own for name, own in given.items() if isinstance(own, int | float | str)}
    return [type(callback).__qualname__, plain, abs(getattr(callback, "min_delta", 0))]


class Resuming(lightning.Callback):
    """Restores weights and curves at once, and optimisers, schedules and callbacks when training starts.

    States are saved between epochs, when every callback has had its say on the last one.
    """

    def __init__(self, file: Path, module: Bagging) -> None:
        self.file, self.saved_at = file, time.monotonic()
        self.state: dict[str, Any] = storage.read(file) if file.exists() else {}
        if not self.state:
            return
        for number, chunk in enumerate(module.all_chunks):
            prefix = f"{number}.network."
            own = {
                name.removeprefix(prefix): values
                for name, values in self.state["chunks"].items()
                if name.startswith(prefix)
            }
            chunk.network.load_state_dict(own)
            module.curves.train_loss[chunk.rows] = self.state["chunks"][f"{number}.losses"]
            chunk.kept = self.state["kept"][number] if "kept" in self.state else {}
            if module.plan.patience and not chunk.kept:
                chunk.keep(module.curves.stopped(0)[chunk.rows])
        module.curves.validation_loss.copy_(self.state.get("validation_losses", module.curves.validation_loss))
        module.seconds.fill_(self.state["seconds"])
        self.state.setdefault("finished", self.state["epochs"] == module.plan.epochs)

    @property
    def finished(self) -> bool:
        return bool(self.state.get("finished"))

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
        for chunk, own in zip(module.all_chunks, self.state["optimizers"], strict=True):
            module.updates.load(chunk, own)
        for callback in module.settings.callbacks:
            if own := self.state.get("callbacks", {}).get(callback.state_key):
                callback.load_state_dict(own)
        self.state = {}

    def on_train_epoch_start(self, trainer: lightning.Trainer, module: Any) -> None:
        due = time.monotonic() - self.saved_at >= module.settings.save_every
        if trainer.current_epoch and trainer.strategy.broadcast(due):
            self._save(trainer, module, finished=False)

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self._save(trainer, module, finished=True)

    def _save(self, trainer: lightning.Trainer, module: Bagging, finished: bool) -> None:
        chunks, curves = module.all_chunks, module.curves
        sharding.share_chunks(trainer.strategy, chunks, module.updates)
        if trainer.is_global_zero:
            losses = {f"{number}.losses": curves.train_loss[chunk.rows] for number, chunk in enumerate(chunks)}
            states = {callback.state_key: callback.state_dict() for callback in module.settings.callbacks}
            state = {
                "epochs": curves.epochs_run,
                "finished": finished,
                "chunks": module.chunks.state_dict() | losses,
                "kept": [chunk.kept for chunk in chunks],
                "validation_losses": curves.validation_loss,
                "optimizers": [module.updates.state_of(chunk) for chunk in chunks],
                "callbacks": {key: own for key, own in states.items() if _can_store(own)},
                "seconds": float(module.seconds),
            }
            storage.write(self.file, state)
        self.saved_at = time.monotonic()


def _can_store(content: Any) -> bool:
    try:
        storage.fingerprint(content)
    except MortorchError:
        return False
    return True
