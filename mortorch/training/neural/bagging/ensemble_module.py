"""The LightningModule that trains an ensemble."""

import math
import time
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from mortorch.data.observations import Observations
from mortorch.errors import MortorchError, warn
from mortorch.models.neural.network import Network
from mortorch.models.neural.parts.device_and_precision import full_precision
from mortorch.training.lightning import engine
from mortorch.training.losses import AbsoluteError, Loss, SquaredError
from mortorch.training.neural.bagging import sharding
from mortorch.training.neural.bagging.chunk import Chunk
from mortorch.training.neural.bagging.loss_curves import Curves
from mortorch.training.neural.bagging.optimisers import updates_for
from mortorch.training.neural.bagging.plan import Plan, Supervised
from mortorch.training.options import Trainer

_BATCHES_PER_STEP = 64  # a Lightning step costs as much as a small batch, so it takes many unless a callback minds


class Bagging(lightning.LightningModule):
    """In one optimiser step, every member learns from one batch of its own.

    The chunks take turns, which bounds the memory, and the gradient hooks fire once for all of them.
    Every parameter has a leading member axis.
    """

    seconds: Tensor

    def __init__(
        self,
        network: Network,
        inputs: tuple[Tensor, ...],
        targets: Observations,
        loss: Loss,
        plan: Plan,
        settings: Trainer | None = None,
        validation: Supervised | None = None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.loss, self.settings = loss.for_members(), settings or Trainer()
        self.examples, self.validation = Supervised(inputs, targets), validation
        self.batches = math.ceil(self.examples.size / plan.batch_size)
        self.batches_per_step = 1 if engine.watches_batches(self.settings) else _BATCHES_PER_STEP
        # Lightning's hooks around the backward pass slow a small step, so they run only for those who need them.
        self.hooks_backward = self.settings.precision != "32-true" or any(
            map(engine.watches_gradients, self.settings.callbacks)
        )
        self.kernel: dict[str, Any] = {}  # what the summary says of the network's kernel
        self.arrange(network, plan)
        self.curves = Curves(len(plan.members), plan.epochs, plan.patience, validation is not None)
        self.register_buffer("seconds", torch.zeros((), device="cpu"))

    def arrange(self, network: Network, plan: Plan) -> None:
        """Makes the members as they are before training, in the plan's chunks."""
        self.plan, self._description = plan, (network,)  # in a tuple, so that its own parameters are not registered
        self.all_chunks = [Chunk(network, plan, start) for start in range(0, len(plan.members), plan.chunk)]
        self.chunks = nn.ModuleList(self.all_chunks)

    def steps(self) -> int:
        """The Lightning steps of an epoch, which are the same for any number of processes."""
        return math.ceil(self.batches / self.batches_per_step)

    def losses(self) -> Tensor:
        return self.curves.train_loss

    def members(self) -> list[dict[str, Tensor]]:
        return [chunk.network.stack.state_dict() for chunk in self.all_chunks]

    def trained_network(self) -> Network:
        """All members as one network on the CPU, ready to predict."""
        return self._description[0].with_members(self.members())

    def configure_optimizers(self) -> Any:
        for chunk in self.all_chunks:
            chunk.find_trained()
        self.updates = updates_for(self.all_chunks, self.settings, self.plan, self.batches, self._reevaluate)
        return self.updates.for_lightning()

    def on_train_start(self) -> None:
        self.examples = _without_unread_counts(self.examples, self._description[0], self.loss).to(self.device)
        self.validation = self.validation and self.validation.to(self.device)
        self.local_chunks = self.all_chunks[self.global_rank :: self.trainer.world_size]
        if self.device.type != "cpu" or self.settings.precision != "32-true":
            with self.trainer.precision_plugin.train_step_context():
                for chunk in self.local_chunks:
                    chunk.rehearse(self.examples, self.loss)

    def on_train_epoch_start(self) -> None:
        self.epoch_began, self.stopped = time.monotonic(), self.curves.stopped(self.current_epoch)
        self.active = [chunk for chunk in self.local_chunks if not self.stopped[chunk.rows].all()]
        self.epoch_losses, self.batch = torch.zeros_like(self.curves.train_loss[:, 0]), 0
        self.recorded = False

    def training_step(self, *_: object) -> Tensor:
        for _batch in range(min(self.batches_per_step, self.batches - self.batch)):
            for chunk in self.active:
                chunk.begin_batch(self.examples, self.current_epoch, self.batch)
            losses = self._descend()
            self.batch += 1
        self._note_fallback()
        if self.batch == self.batches:
            self._record_training()
        return losses.mean()

    def _note_fallback(self) -> None:
        """Says once, for all chunks, that their members run one at a time."""
        reason = self.active[0].network.fallback() if self.active else None
        if reason and "one_at_a_time" not in self.kernel and len(self.plan.members) > 1:
            self.kernel = self.kernel | {"one_at_a_time": reason}
            if self.global_rank == 0:
                warn(f"the members train one at a time, which is slower, since {reason}")

    def _descend(self) -> Tensor:
        """One optimiser step, which never waits for the device. Returns the losses of the members of this process."""
        optimizer, losses = self.updates.optimizer, list[Tensor]()
        for callback in self.settings.callbacks:  # Lightning calls this hook in automatic optimisation only
            callback.on_before_zero_grad(self.trainer, self, optimizer)
        for values in (flat for group in optimizer.param_groups for flat in group["params"]):
            values.grad = None
        for values in (trained for chunk in self.local_chunks for trained in chunk.trained):
            values.grad = None
        for chunk in self.active:
            losses.append(self._backward(chunk, self.hooks_backward and chunk is self.active[-1], earlier=losses))
            self.epoch_losses[chunk.rows] += losses[-1] / self.batches
        if losses or self._scaler is None:  # a scaler refuses a step without gradients
            self.optimizers().step()  # type: ignore[union-attr]
        self.updates.after_step()
        torch.clear_autocast_cache()  # it holds casts of the weights before this update
        return torch.cat(losses) if losses else self.epoch_losses

    def _backward(self, chunk: Chunk, with_hooks: bool, earlier: list[Tensor]) -> Tensor:
        """The members' losses are summed, so that each has the gradient that it would have alone."""
        losses = chunk.batch_losses(self.examples, self.batch, self.loss)
        with full_precision(self.device):
            if with_hooks:
                self.manual_backward(torch.cat([*earlier, losses]).sum() if earlier else losses.sum())
            else:
                (self._scaler.scale(losses.sum()) if self._scaler else losses.sum()).backward()
        return losses.detach()

    def _reevaluate(self, chunk: Chunk) -> Tensor:
        for values in chunk.trained:
            values.grad = None
        torch.clear_autocast_cache()
        losses = self._backward(chunk, with_hooks=True, earlier=[])
        self._clip(chunk)
        return losses

    @property
    def _scaler(self) -> Any:
        return getattr(self.trainer.precision_plugin, "scaler", None)

    def on_after_backward(self) -> None:
        for chunk in self.active:
            self.updates.connect(chunk)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for chunk in self.active:
            self.updates.connect(chunk)  # a callback may have replaced a gradient
            self._clip(chunk)

    def _clip(self, chunk: Chunk) -> None:
        if self.settings.gradient_clip_val:
            chunk.clip_gradients(self.settings.gradient_clip_val, self.settings.gradient_clip_algorithm)

    def validation_step(self, *_: object) -> None:
        assert self.validation is not None
        self._record_training()
        losses = torch.zeros_like(self.epoch_losses)
        for chunk in self.active:
            losses[chunk.rows] = chunk.mean_losses(self.validation, self.loss).to(losses)
        self._record(self.curves.validation_loss, losses)

    def _record_training(self) -> None:
        if not self.recorded:  # a callback can end an epoch before its last batch
            self.recorded = True
            self._record(self.curves.train_loss, self.epoch_losses * (self.batches / max(self.batch, 1)))

    def _record(self, curve: Tensor, local_losses: Tensor) -> None:
        losses = self.trainer.strategy.reduce(local_losses, reduce_op="sum")
        if not losses[~self.stopped].isfinite().all():
            raise MortorchError(
                f"training diverged in epoch {self.current_epoch + 1}; "
                "try a lower trainer.learning_rate, or trainer.gradient_clip_val"
            )
        curve[:, self.current_epoch] = losses.masked_fill(self.stopped, torch.nan)
        self.trainer.callback_metrics.update(self.curves.means(self.current_epoch))

    def on_train_epoch_end(self) -> None:
        self._record_training()
        epoch, curves = self.current_epoch, self.curves
        self.updates.after_epoch(curves.watched[:, epoch])
        if curves.validates or curves.patience:
            worth_keeping = curves.worth_keeping(epoch)
            for chunk in self.active:
                chunk.keep(worth_keeping[chunk.rows])
                chunk.revert(self.stopped[chunk.rows])
        if curves.stopped(epoch + 1).all():
            self.trainer.should_stop = True
        if self.trainer.checkpoint_callbacks:
            sharding.share_chunks(self.trainer.strategy, self.all_chunks, self.updates)
        self.seconds += time.monotonic() - self.epoch_began
        if self.loggers:
            engine.log_epoch(self, {name: mean.item() for name, mean in curves.means(epoch).items()}, epoch)

    def on_train_end(self) -> None:
        sharding.share_chunks(self.trainer.strategy, self.all_chunks, self.updates)
        self.take_kept_weights()

    def take_kept_weights(self) -> None:
        everyone = torch.ones_like(self.curves.train_loss[:, 0], dtype=torch.bool)
        for chunk in self.all_chunks:
            chunk.revert(everyone[chunk.rows])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Adds the weights in the form that `fitted.module.stack.load_state_dict` takes."""
        states = self.members()
        checkpoint["members"] = {name: torch.cat([state[name] for state in states]) for name in states[0]}


def _without_unread_counts(examples: Supervised, network: Network, loss: Loss) -> Supervised:
    """A distance between log rates needs no deaths or exposures, so no step has to gather them."""
    is_distance = type(loss) in (AbsoluteError, SquaredError) and getattr(loss, "scale", None) == "log"
    if not is_distance or network.reads_targets:
        return examples
    unread = examples.targets.deaths.new_full((), torch.nan)
    return examples._replace(targets=examples.targets._replace(deaths=unread, exposure=unread))
