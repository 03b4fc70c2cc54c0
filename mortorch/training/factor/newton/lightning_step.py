"""Runs Newton's method, or a closed form, as one step of Lightning, for the user's callbacks and loggers."""

from typing import Protocol

import lightning
import torch

from mortorch.models.factor.model import FactorModel
from mortorch.training.factor.validation import Validation
from mortorch.training.hardware import device_of
from mortorch.training.lightning import engine
from mortorch.training.options import Options


class OneStepFit(Protocol):
    """A fit that `solve_on` does all at once. Only then has it losses and iterations."""

    model: FactorModel
    options: Options
    validation: Validation | None
    validated: dict[str, float]

    @property
    def iterations(self) -> int: ...

    def solve_on(self, device: torch.device) -> None: ...

    def losses(self) -> dict[str, float]: ...


class WatchedFit(lightning.LightningModule):
    """What the callbacks get as the module. `model` is the description of the factor model."""

    def __init__(self, fit: OneStepFit) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.fit, self.model = fit, fit.model

    def run(self) -> None:
        trainer, validates = self.fit.options.trainer, self.fit.validation is not None
        label, device = type(self.model).__name__, device_of(trainer, float64=True)
        engine.run(self, 1, trainer, label=label, epochs=1, validates=validates, device=device)

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, *_: object) -> None:
        self.fit.solve_on(self.trainer.strategy.root_device)
        losses = self.fit.losses()
        self.log_dict(losses, on_step=False, on_epoch=True, logger=False, batch_size=1)
        engine.log_epoch(self, losses, self.fit.iterations)

    def validation_step(self, *_: object) -> None:
        self.log_dict(self.fit.validated, logger=False, batch_size=1)
