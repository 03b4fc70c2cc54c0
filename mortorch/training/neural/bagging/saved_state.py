"""The file that holds the state of an ensemble's training. It serves any chunk size and any device."""

import inspect
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping
from torch import Tensor

from mortorch.errors import MortorchError, listing, warn
from mortorch.models.neural.network import Network
from mortorch.training.lightning import engine
from mortorch.training.losses import Loss
from mortorch.training.neural.bagging.chunk import Chunk
from mortorch.training.neural.bagging.optimisers import regrouped_optimizers
from mortorch.training.neural.bagging.plan import Plan, Supervised
from mortorch.training.options import Trainer
from mortorch.training.storage import checkpoint
from mortorch.training.storage.identity import Identity, identity_of_settings

State = dict[str, Any]

_ANY_CHUNK, _FORMER_CHUNK_OF_THE_CNN = 0, 20
_PARTS_OF_EVERY_STATE = {"epochs", "chunks", "optimizers", "seconds"}
_STATE_NAME = re.compile(r"[0-9a-f]{16}\.safetensors")


@dataclass(frozen=True, eq=False)
class Training:
    """All that decides the result of an ensemble's training."""

    network: Network
    examples: Supervised
    validation: Supervised | None
    loss: Loss
    plan: Plan
    settings: Trainer

    def state_file(self, chunk: int = _ANY_CHUNK) -> Path:
        """Its name is a digest of the training. Earlier versions put the `chunk` into it too."""
        settings, (inputs, targets), plan = self.settings, self.examples, replace(self.plan, chunk=chunk)
        identity = [self.network, inputs, tuple(targets), self.loss, repr(plan), settings.precision]
        steering = [
            callback
            for callback in settings.callbacks
            if isinstance(callback, EarlyStopping) or engine.watches_gradients(callback)
        ]
        optional = {
            "clipping": settings.gradient_clip_val and (settings.gradient_clip_val, settings.gradient_clip_algorithm),
            "deterministic": settings.deterministic,
            "interval": settings.schedule_interval,
            "decay": settings.weight_decay is not None,
            "validation": self.validation and (self.validation.inputs, tuple(self.validation.targets)),
            "callbacks": list(map(_arguments_of, steering)),
        }
        identity += [[name, value] for name, value in optional.items() if value]
        return Path(settings.resume_dir or "", f"{checkpoint.fingerprint(identity)[:16]}.safetensors")

    @cached_property
    def identity(self) -> Identity:
        """What the file's name cannot tell: the user's code behind the names of classes and functions."""
        settings = self.settings
        parts = {
            "model": self.network,
            "loss": self.loss,
            "trainer.optimizer": settings.optimizer,
            "trainer.schedule": settings.schedule,
        }
        return identity_of_settings(parts, {})

    @cached_property
    def code_of_callbacks(self) -> dict[str, str]:
        """It is kept apart, since a run may go on without a callback, or with a new one that only watches."""
        return identity_of_settings({"callbacks": self.settings.callbacks}, {}).code

    def origin_after(self, state: State) -> State:
        """What the states that follow `state` say of their code. An unverified training stays so."""
        if state and "identity" not in state and self.identity.code:
            return {}
        callbacks = state.get("code_of_callbacks", {}) | self.code_of_callbacks
        return {"identity": self.identity.to_dict(), "code_of_callbacks": callbacks}

    def saved_state(self) -> tuple[Path, State]:
        """The file to save to, and the state to continue from, which is empty for a new training."""
        file = self.state_file()
        files = [file] if file.exists() else self._files_named_by_chunk(file.parent)
        found = [state for saved in files if (state := _readable(saved)) and self._can_continue(saved, state)]
        if not found:
            return file, {}
        state = max(found, key=lambda saved: saved["epochs"])
        return file, {"finished": state["epochs"] == self.plan.epochs} | state

    def _can_continue(self, file: Path, state: State) -> bool:
        if "identity" not in state:
            if self.identity.code:
                warn(
                    f"the saved training {file} is unverified: an earlier release wrote it, and did not record your "
                    f"code; if you have edited {listing(self.identity.code)} since, delete that file and run again"
                )
            return True
        stored, callbacks = Identity.from_dict(state["identity"]), state["code_of_callbacks"]
        changes = self.identity.changes_from(stored) if self.identity.code or stored.code else []
        changes += [
            f"{name} was edited"
            for name, digest in self.code_of_callbacks.items()
            if callbacks.get(name, digest) != digest
        ]
        if changes:
            warn(
                f"training starts afresh, because this has changed since {file} was saved: "
                + "; ".join(dict.fromkeys(changes))
            )
        return not changes

    def _files_named_by_chunk(self, folder: Path) -> list[Path]:
        """A file tells the size of its first chunk. That is the chunk in its name, unless the ensemble is smaller."""
        files = [file for file in folder.glob("*") if _STATE_NAME.fullmatch(file.name)]
        chunks = {self.plan.chunk, self.network.recipe.chunk, _FORMER_CHUNK_OF_THE_CNN} if files else set()
        for file in files:
            with suppress(MortorchError):  # it may be another training's; this one's is read again below
                if _is_state(state := checkpoint.read(file)) and "kernel" not in state:
                    chunks.add(len(state["chunks"]["0.losses"]))
        return [file for file in map(self.state_file, sorted(chunks)) if file.exists()]


def _is_state(content: Any) -> bool:
    return isinstance(content, dict) and content.keys() >= _PARTS_OF_EVERY_STATE


def _readable(file: Path) -> State:
    """The state in the file, or an empty one after a warning."""
    try:
        state: State = checkpoint.read(file)
        if not _is_state(state):
            raise MortorchError(f"{file} holds no state of a training")
    except MortorchError as error:
        warn(f"{error}; this training starts afresh")
        return {}
    return state


def _arguments_of(callback: lightning.Callback) -> list[Any]:
    # Lightning itself rewrites these two when a fit starts.
    names = set(inspect.signature(type(callback)).parameters) - {"min_delta", "check_on_train_epoch_end"}
    given = {name: getattr(callback, name, None) for name in sorted(names)}
    plain = {name: value for name, value in given.items() if isinstance(value, int | float | str)}
    return [type(callback).__qualname__, plain, abs(getattr(callback, "min_delta", 0))]


@dataclass(frozen=True, eq=False)
class SavedMembers:
    """The members of a state, whatever chunks they were saved in. Tensors have a leading axis of all members."""

    state: State

    @property
    def losses(self) -> Tensor:
        return torch.cat([losses[""] for losses in self._by_chunk("losses")])

    @property
    def weights(self) -> dict[str, Tensor]:
        return _joined(self._by_chunk("network."))

    @property
    def kept(self) -> dict[str, Tensor]:
        return _joined(self.state.get("kept", [{}]))

    def optimizers(self, chunks: Sequence[Chunk]) -> list[State]:
        """The optimisers' state for each of these chunks."""
        sizes = [len(losses[""]) for losses in self._by_chunk("losses")]
        return regrouped_optimizers(self.state["optimizers"], sizes, chunks)

    def _by_chunk(self, part: str) -> list[dict[str, Tensor]]:
        prefixes = [f"{number}.{part}" for number in range(len(self.state["optimizers"]))]
        return [
            {
                name.removeprefix(prefix): values
                for name, values in self.state["chunks"].items()
                if name.startswith(prefix)
            }
            for prefix in prefixes
        ]


def _joined(states: Sequence[dict[str, Tensor]]) -> dict[str, Tensor]:
    return {name: torch.cat([state[name] for state in states]) for name in states[0]}
