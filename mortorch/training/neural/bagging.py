"""Trains ensemble members side by side.

Everything random about a member (weights, bootstrap sample, batch order, dropout) is a function of
the seed, the member's number and the epoch. So grouping, sharding and resuming change nothing.
"""

import math
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import lightning
import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn

from mortorch.data.observations import Observations
from mortorch.errors import MortorchError, check_choice
from mortorch.models.neural.cnn import CNN
from mortorch.models.neural.layers import RandomLayer
from mortorch.models.neural.network import Network
from mortorch.randomness import stream
from mortorch.training import engine, storage
from mortorch.training.losses import Loss
from mortorch.training.neural import sharding
from mortorch.training.options import Options

_BATCHES_PER_STEP = 64  # a Lightning step costs as much as a small batch, so it takes many


@dataclass(frozen=True)
class Plan:
    """The options with every default settled."""

    members: range
    chunk: int
    bootstrap: bool
    optimizer: str
    epochs: int
    batch_size: int
    learning_rate: float
    schedule: str
    weight_decay: float
    patience: int | None
    seed: int

    @classmethod
    def of(cls, network: Network, options: Options) -> "Plan":
        recipe, trainer, ensemble = network.recipe, options.trainer, options.ensemble
        check_choice("a network's trainer.optimizer", trainer.optimizer, (None, "adam", "rmsprop"))
        size, processes = ensemble.size or recipe.members, trainer.devices * trainer.num_nodes
        chunk = ensemble.chunk or recipe.chunk
        return cls(
            range(ensemble.first_member, ensemble.first_member + size),
            chunk if processes == 1 else min(chunk, math.ceil(size / processes)),
            recipe.bootstrap if ensemble.bootstrap is None else ensemble.bootstrap,
            trainer.optimizer or "adam",
            trainer.max_epochs or recipe.max_epochs,
            trainer.batch_size or recipe.batch_size,
            trainer.learning_rate or recipe.learning_rate,
            trainer.schedule or recipe.schedule,
            recipe.weight_decay,
            trainer.early_stopping or None,
            options.seed,
        )

    def rate_at(self, progress: float) -> float:
        if self.schedule == "constant":
            return self.learning_rate
        warm_up = 0.04 + 0.96 * progress / 0.15
        return self.learning_rate * min(warm_up, (1 + math.cos(math.pi * max(progress - 0.15, 0) / 0.85)) / 2)


def bootstrap_sample(seed: int, member: int, examples: int) -> Tensor:
    return torch.randint(examples, (examples,), generator=stream(seed, "sample", member), device="cpu")


def _flattened(module: nn.Module) -> nn.Parameter:
    """One tensor of which the module's parameters become views.

    It is padded to whole vectors. Adam rounds a ragged tail differently, which would make a
    member's result depend on its place in the chunk.
    """
    parameters = _trainable(module)
    sizes = [values.numel() for values in parameters]
    padding = parameters[0].new_zeros(-sum(sizes) % 64)
    flat = nn.Parameter(torch.cat([*(values.detach().flatten() for values in parameters), padding]))
    for values, own in zip(parameters, flat.detach().split([*sizes, len(padding)]), strict=False):
        values.data = own.view_as(values)
    return flat


def _trainable(module: nn.Module) -> list[nn.Parameter]:
    return [values for values in module.parameters() if values.requires_grad]


class _Chunk(nn.Module):
    """Some members, with their losses by epoch (NaN once stopped)."""

    losses: Tensor

    def __init__(self, network: Network, members: range, epochs: int) -> None:
        super().__init__()
        self.network, self.members = network, members
        self.register_buffer("losses", torch.full((len(members), epochs), torch.nan, device="cpu"))

    def stopped(self, epoch: int, patience: int | None) -> Tensor:
        if not patience or epoch <= patience:
            return torch.zeros_like(self.losses[:, 0], dtype=torch.bool)
        before, since = self.losses[:, : epoch - patience], self.losses[:, epoch - patience : epoch]
        return ~(since.amin(1) < before.amin(1))


class Bagging(lightning.LightningModule):
    """One Lightning step trains one chunk of members on a run of batches."""

    seconds: Tensor

    def __init__(
        self, network: Network, inputs: tuple[Tensor, ...], targets: Observations, loss: Loss, plan: Plan
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.loss, self.plan, self.inputs, self.targets = loss, plan, inputs, targets
        self.batches = math.ceil(len(inputs[0]) / plan.batch_size)
        self.chunks = nn.ModuleList()
        for start in range(0, len(plan.members), plan.chunk):
            members = plan.members[start : start + plan.chunk]
            own = network.spawn([stream(plan.seed, "weights", member) for member in members])
            if hasattr(network, "stack"):  # training continues from these members
                own.stack.load_state_dict(network.members(start, start + len(members)))
            self.chunks.append(_Chunk(own.train(), members, plan.epochs))
        self.first_epoch = 0
        self.optimizer_states: list[dict[str, Any]] = []
        self.state_file: Path | None = None
        self.save_every, self.saved_at = math.inf, time.monotonic()
        self.register_buffer("seconds", torch.zeros((), device="cpu"))

    def steps(self, processes: int) -> int:
        """The Lightning steps of an epoch. Processes take the chunks in turn."""
        return math.ceil(len(self.chunks) / processes) * math.ceil(self.batches / _BATCHES_PER_STEP)

    @property
    def epoch(self) -> int:
        return self.first_epoch + self.current_epoch

    def resume_from(self, state_file: Path, save_every: float) -> None:
        self.state_file, self.save_every = state_file, save_every
        if state_file.exists():
            state = storage.read(state_file)
            self.chunks.load_state_dict(state["chunks"])
            self.first_epoch, self.optimizer_states = state["epochs"], state["optimizers"]
            self.seconds.fill_(state["seconds"])

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        optimizers: list[torch.optim.Optimizer] = [
            torch.optim.AdamW([flat], weight_decay=self.plan.weight_decay, fused=self.device.type in ("cpu", "cuda"))
            if self.plan.optimizer == "adam"
            else torch.optim.RMSprop([flat], alpha=0.9)
            for flat in map(_flattened, self.chunks)
        ]
        for optimizer, state in zip(optimizers, self.optimizer_states, strict=False):
            optimizer.load_state_dict(state)
        return optimizers

    def on_train_start(self) -> None:
        self.inputs = tuple(values.to(self.device) for values in self.inputs)
        self.targets = self.targets.map(lambda values: values.to(self.device))
        self.scalers = [
            torch.GradScaler(self.device.type, enabled=self.trainer.precision == "16-mixed") for _ in self.chunks
        ]

    def training_step(self, number: int, _: int) -> None:
        turn, run = divmod(number, math.ceil(self.batches / _BATCHES_PER_STEP))
        place, first_batch = turn * self.trainer.world_size + self.global_rank, run * _BATCHES_PER_STEP
        if place >= len(self.chunks):
            return
        chunk, plan = self.chunks[place], self.plan
        assert isinstance(chunk, _Chunk)
        stopped = chunk.stopped(self.epoch, plan.patience)
        if plan.patience and stopped.all():
            return
        if first_batch == 0:
            self.order = torch.stack([self._order(member) for member in chunk.members]).to(self.device)
            chunk.losses[:, self.epoch] = torch.where(stopped, torch.nan, 0)
        for index, layer in enumerate(chunk.modules()):
            if isinstance(layer, RandomLayer):
                layer.reseed([stream(plan.seed, m, self.epoch, first_batch, index) for m in chunk.members])
        state = list(chunk.network.stack.state_dict().values()) if plan.patience else []
        frozen = [values[stopped] for values in state]
        for batch in range(first_batch, min(first_batch + _BATCHES_PER_STEP, self.batches)):
            rows = self.order[:, batch * plan.batch_size : (batch + 1) * plan.batch_size]
            rate = plan.rate_at((self.epoch * self.batches + batch) / (plan.epochs * self.batches))
            chunk.losses[:, self.epoch] += self._descend(place, chunk.network, rows, rate) / self.batches
        for values, kept in zip(state, frozen, strict=True):
            values[stopped] = kept
        if not chunk.losses[~stopped, self.epoch].isfinite().all():
            raise MortorchError(f"training diverged in epoch {self.epoch + 1}; try a lower trainer.learning_rate")

    def _order(self, member: int) -> Tensor:
        seed, examples = self.plan.seed, len(self.inputs[0])
        order = torch.randperm(examples, generator=stream(seed, "order", member, self.epoch), device="cpu")
        return bootstrap_sample(seed, member, examples)[order] if self.plan.bootstrap else order

    def _descend(self, index: int, network: Network, rows: Tensor, learning_rate: float) -> Tensor:
        flat = rows.flatten()

        def pick(values: Tensor) -> Tensor:
            return values.index_select(0, flat).unflatten(0, rows.shape) if values.dim() else values

        optimizer, scaler, observed = self.trainer.optimizers[index], self.scalers[index], self.targets.map(pick)
        cells = network.cell_losses(list(map(pick, self.inputs)), observed, self.loss)
        losses = (cells * observed.weight).sum((1, 2)) / observed.weight.sum((1, 2)).clamp(min=1e-12)
        with torch.autocast(self.device.type, enabled=False):
            parts = torch.autograd.grad(scaler.scale(losses.sum()), _trainable(network), materialize_grads=True)
        (parameters,) = optimizer.param_groups[0]["params"]
        padding = parameters.new_zeros(len(parameters) - sum(part.numel() for part in parts))
        parameters.grad = torch.cat([*(part.flatten() for part in parts), padding])
        optimizer.param_groups[0]["lr"] = learning_rate
        scaler.step(optimizer)
        scaler.update()
        torch.clear_autocast_cache()  # it holds casts of the weights before this update
        return losses.detach()

    def on_train_epoch_start(self) -> None:
        self.epoch_began = time.monotonic()

    def on_train_epoch_end(self) -> None:
        self.seconds += time.monotonic() - self.epoch_began
        if self.logger:
            self.logger.log_metrics({"train/loss": self.losses()[:, self.epoch].nanmean().item()}, self.epoch)
        last = self.epoch + 1 == self.plan.epochs
        due = self.state_file is not None and time.monotonic() - self.saved_at >= self.save_every
        if last or self.trainer.strategy.broadcast(due):
            optimizers = self._collect()
            if self.state_file and self.trainer.is_global_zero:
                state = {"epochs": self.epoch + 1, "chunks": self.chunks.state_dict(), "optimizers": optimizers}
                storage.write(self.state_file, state | {"seconds": float(self.seconds)})
            self.saved_at = time.monotonic()

    def _collect(self) -> list[dict[str, Any]]:
        """Gives every process all chunks as their owners have trained them. Returns the optimisers' states."""
        optimizers = [optimizer.state_dict() for optimizer in self.trainer.optimizers]
        for place, chunk in enumerate(self.chunks if self.trainer.world_size > 1 else ()):
            own = move_data_to_device((chunk.state_dict(), optimizers[place]), "cpu")
            weights, optimizers[place] = self.trainer.strategy.broadcast(own, place % self.trainer.world_size)
            chunk.load_state_dict(weights)
        return optimizers

    def losses(self) -> Tensor:
        return torch.cat([chunk.get_buffer("losses") for chunk in self.chunks])

    def members(self) -> list[dict[str, Tensor]]:
        return [chunk.get_submodule("network.stack").state_dict() for chunk in self.chunks]


class Trained(NamedTuple):
    """`losses` are [member, epoch]. `seconds` includes the training before a resume."""

    network: Network
    losses: Tensor
    seconds: float


def chunk_for(
    network: Network, inputs: tuple[Tensor, ...], targets: Observations, loss: Loss, batch: int, memory: int
) -> int:
    """The members that train at once in so many bytes, beside the data."""
    probe = network.spawn([stream("probe")]).eval()
    if isinstance(probe, CNN):
        probe.fused = False  # a GPU takes the plain path, which keeps more
    given, observed = [own[None, :batch].clone() for own in inputs], targets.map(lambda own: own[None, :batch].clone())
    reserved = sum(values.nbytes for values in (*inputs, *targets))
    return sharding.members_that_fit(lambda: probe.cell_losses(given, observed, loss), reserved, memory)


def train_members(
    network: Network, inputs: tuple[Tensor, ...], targets: Observations, options: Options, label: str
) -> Trained:
    """Trains new members or, if `network` has some, continues with those."""
    assert options.loss is not None
    plan, trainer = Plan.of(network, options), options.trainer
    if options.ensemble.chunk is None and (memory := sharding.device_memory(trainer)):
        share = math.ceil(len(plan.members) / (trainer.devices * trainer.num_nodes))
        plan = replace(
            plan, chunk=min(share, chunk_for(network, inputs, targets, options.loss, plan.batch_size, memory))
        )
    module = Bagging(network, inputs, targets, options.loss, plan)
    if trainer.resume_dir:
        identity = [network, inputs, tuple(targets), options.loss, repr(plan), trainer.precision]
        name = f"{storage.fingerprint(identity)[:16]}.safetensors"
        module.resume_from(Path(trainer.resume_dir, name), trainer.save_every)
    if epochs := plan.epochs - module.first_epoch:
        engine.run(
            module,
            module.steps(trainer.devices * trainer.num_nodes),
            trainer,
            label=label,
            epochs=epochs,
            **sharding.hardware(trainer),
        )
    return Trained(network.with_members(module.members()), module.losses(), float(module.seconds))
