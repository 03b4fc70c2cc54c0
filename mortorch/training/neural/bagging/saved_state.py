"""The file that holds the state of an ensemble's training. It serves any chunk size and any device."""

import inspect
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping
from torch import Tensor

from mortorch.errors import MortorchError
from mortorch.models.neural.network import Network
from mortorch.training.lightning import engine
from mortorch.training.losses import Loss
from mortorch.training.neural.bagging.chunk import Chunk
from mortorch.training.neural.bagging.optimisers import regrouped_optimizers
from mortorch.training.neural.bagging.plan import Plan, Supervised
from mortorch.training.options import Trainer
from mortorch.training.storage import checkpoint

State = dict[str, Any]

_ANY_CHUNK, _FORMER_CHUNK_OF_THE_CNN = 0, 20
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
            "interval": settings.schedule_interval,
            "decay": settings.weight_decay is not None,
            "validation": self.validation and (self.validation.inputs, tuple(self.validation.targets)),
            "callbacks": list(map(_arguments_of, steering)),
        }
        identity += [[name, value] for name, value in optional.items() if value]
        return Path(settings.resume_dir or "", f"{checkpoint.fingerprint(identity)[:16]}.safetensors")

    def saved_state(self) -> tuple[Path, State]:
        """The file to save to, and the state to continue from, which is empty for a new training."""
        file = self.state_file()
        found = [checkpoint.read(file)] if file.exists() else self._states_named_by_chunk(file.parent)
        if not found:
            return file, {}
        state = max(found, key=lambda saved: saved["epochs"])
        return file, {"finished": state["epochs"] == self.plan.epochs} | state

    def _states_named_by_chunk(self, folder: Path) -> list[State]:
        """A file tells the size of its first chunk. That is the chunk in its name, unless the ensemble is smaller."""
        files = [file for file in folder.glob("*") if _STATE_NAME.fullmatch(file.name)]
        chunks = {self.plan.chunk, self.network.recipe.chunk, _FORMER_CHUNK_OF_THE_CNN} if files else set()
        for file in files:
            with suppress(MortorchError):  # it may be another training's; this one's is read again below
                if "kernel" not in (state := checkpoint.read(file)):
                    chunks.add(len(state["chunks"]["0.losses"]))
        return [checkpoint.read(file) for file in map(self.state_file, sorted(chunks)) if file.exists()]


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
