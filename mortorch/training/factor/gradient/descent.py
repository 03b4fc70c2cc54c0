"""Trains a learner with any torch optimiser, through Lightning."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from mortorch.data import MortalityData
from mortorch.errors import MortorchError, MortorchWarning, counted, during
from mortorch.training.factor.gradient.learner import Learner
from mortorch.training.factor.validation import Validation, held_out
from mortorch.training.hardware import device_of
from mortorch.training.lightning import engine
from mortorch.training.optimisation import Schedule, make_optimizer, make_schedule, needs_closure
from mortorch.training.options import Options

STEPS_PER_EPOCH = 50
_LAST_SHARE_OF_RATE = 1e-3
_LBFGS = partial(torch.optim.LBFGS, max_iter=STEPS_PER_EPOCH, line_search_fn="strong_wolfe")


@dataclass(frozen=True, eq=False)
class Descent:
    """A trained learner, the `epochs` that ran, and the summary's entries on validation, if there was any."""

    learner: Learner
    converged: bool
    epochs: int
    validation: dict[str, Any]


def descend(
    learner_for: Callable[[MortalityData, Options], Learner], data: MortalityData, options: Options, label: str
) -> Descent:
    """With a number for `validation`, the held-out years choose the epochs of a second fit, to all years.

    A factor model needs an index for each year up to the jump-off, so it cannot leave those years out for good.
    """
    if not isinstance(options.validation, int):
        return _Loop(learner_for(data, options)).run(label)
    early, held = held_out(data, options, options.validation)
    with during(f"the fit that holds out the last {counted(options.validation, 'year')}"):
        found = _Loop(learner_for(early, held)).run(label).validation
    # What watches a loss has done its work; what acts on gradients must act again.
    callbacks = [callback for callback in options.trainer.callbacks if not getattr(callback, "monitor", None)]
    trainer = replace(options.trainer, callbacks=callbacks, logger=None, early_stopping=None).within("all_years")
    final = _Loop(learner_for(data, replace(options, validation=None, trainer=trainer)), found.get("best_epoch"))
    return replace(final.run(label), validation=found)


class _Loop(lightning.LightningModule):
    """Every step sees all cells. An epoch is 50 steps, or one of an optimiser that iterates by itself."""

    def __init__(self, learner: Learner, last_epoch: int | None = None) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model, self.settings = learner, learner.options.trainer
        if self.settings.optimizer == "lbfgs":
            self.settings = replace(self.settings, optimizer=_LBFGS)
        self.validation = Validation.of(learner.data, learner.options)
        self.iterates = needs_closure(make_optimizer(self.settings, learner.parameters(), 1.0))
        self.steps = 1 if self.iterates else STEPS_PER_EPOCH
        # A Lightning step costs more than the optimiser's, so one holds a whole epoch unless a callback would notice.
        self.batches = self.steps if engine.watches_batches(self.settings) else 1
        self.epochs = self.settings.max_epochs or learner.default_epochs
        self.last_epoch = last_epoch or self.epochs
        self.epochs_run, self.converged = 0, False
        self.lowest, self.best_epoch = math.inf, 0
        self.best: tuple[dict[str, Tensor], bool] | None = None

    def run(self, label: str) -> Descent:
        engine.run(
            self,
            self.batches,
            self.settings,
            label=label,
            epochs=self.last_epoch,
            validates=self.validation is not None,
            device=device_of(self.settings, float64=True),
        )
        if self.best is None:
            return Descent(self.model, self.converged, self.epochs_run, {})
        state, converged = self.best
        self.model.load_state_dict(state)
        self.model.refine_loss()
        return Descent(self.model, converged, self.epochs_run, {"val_loss": self.lowest, "best_epoch": self.best_epoch})

    def configure_optimizers(self) -> Any:
        rate = 1.0 if self.iterates else self.model.default_learning_rate
        optimizer = make_optimizer(self.settings, self.model.parameters(), rate)
        default = "constant" if self.iterates else self.model.default_schedule
        self.schedule: Schedule | None
        if self.settings.schedule is None and default is None:
            decay = torch.optim.lr_scheduler.ExponentialLR(optimizer, _LAST_SHARE_OF_RATE ** (1 / self.epochs))
            self.schedule = Schedule(decay, "epoch")
        else:
            self.schedule = make_schedule(self.settings, optimizer, self.epochs, self.steps, default or "constant")
        if self.schedule is None:
            return optimizer
        return {"optimizer": optimizer, "lr_scheduler": self.schedule.scheduler}

    def training_step(self, _: object, batch: int) -> Tensor:
        optimizer: Any = self.optimizers()

        def closure() -> Tensor:
            for callback in self.settings.callbacks:  # manual optimisation leaves this hook to the module
                callback.on_before_zero_grad(self.trainer, self, optimizer.optimizer)
            optimizer.zero_grad()
            loss = self.model.loss()
            self.manual_backward(loss)
            self.latest = loss.detach()
            return self.latest

        for _step in range(self.steps // self.batches):
            optimizer.step(closure)
            if self.schedule:
                self.schedule.after_step()
        if batch == self.batches - 1:
            self._end_epoch()
        return self.latest

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        if limit := self.settings.gradient_clip_val:
            by_norm = self.settings.gradient_clip_algorithm == "norm"
            (nn.utils.clip_grad_norm_ if by_norm else nn.utils.clip_grad_value_)(self.parameters(), limit)

    def validation_step(self, *_: object) -> None:
        self._show("val/loss")

    def _show(self, name: str) -> None:
        self.log(name, self.losses[name], on_step=False, on_epoch=True, logger=False, batch_size=1)

    @torch.no_grad()
    def _end_epoch(self) -> None:
        self.epochs_run += 1
        refined = self.model.refine_loss()
        self.losses = {"train/loss": self.model.loss().item()}
        if not math.isfinite(self.losses["train/loss"]):
            raise MortorchError(
                f"the fit broke down in epoch {self.epochs_run}; lower trainer.learning_rate, or set "
                "trainer.gradient_clip_val"
            )
        if self.iterates and self.model.rescale():  # the curvature that L-BFGS remembers is in the former units
            self.trainer.optimizers[0].state.clear()
        self.converged = self.model.has_converged() and not refined
        if self.validation:
            with warnings.catch_warnings(action="ignore", category=MortorchWarning):  # the forecast gives them once
                self.losses["val/loss"] = self.validation.loss(self.model.snapshot())
        self._show("train/loss")
        engine.log_epoch(self, self.losses, self.current_epoch)
        watched = self.losses.get("val/loss", self.losses["train/loss"])
        if self.schedule:
            self.schedule.after_epoch(watched)
        if watched < self.lowest:
            self.lowest, self.best_epoch = watched, self.epochs_run
            if self.validation:
                self.best = copy.deepcopy(self.model.state_dict()), self.converged
        if self.converged or self.epochs_run - self.best_epoch >= (self.settings.early_stopping or math.inf):
            self.trainer.should_stop = True
