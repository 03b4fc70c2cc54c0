"""A factor model or a hybrid as an initialised module, for a loop of one's own or a `lightning.Trainer`."""

from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from mortorch.data import MortalityData
from mortorch.errors import MortorchError
from mortorch.models.factor.model import FactorModel
from mortorch.models.hybrid import Hybrid
from mortorch.training.factor.fitted import FittedFactorModel
from mortorch.training.factor.fitted_hybrid import FittedHybrid
from mortorch.training.factor.fitting import set_up
from mortorch.training.factor.gradient.descent import STEPS_PER_EPOCH
from mortorch.training.factor.gradient.hybrid import HybridLearner
from mortorch.training.factor.gradient.learner import Learner
from mortorch.training.factor.summary import summarise
from mortorch.training.factor.validation import Validation
from mortorch.training.lightning.trainable_module import TrainableModule
from mortorch.training.options import Options

_OF_A_RUN = ("trainer", "validation", "weights")


class FactorModule(TrainableModule):
    """It holds its data, so a call gives all log rates [population, age, year] and `loss` needs no batch."""

    model: Learner
    default_learning_rate = 0.01

    def __init__(self, learner: Learner) -> None:
        super().__init__(learner.options)
        self.model, self.validation = learner, Validation.of(learner.data, learner.options)
        if self.validation is None:  # Lightning warns of validation hooks that have no data
            vars(self).update(validation_step=None, val_dataloader=None)

    def forward(self) -> Tensor:
        return self.model.forward()

    def loss(self, batch: Any = None) -> Tensor:
        return self.model.loss()

    def train_dataloader(self) -> DataLoader[Any]:
        return _steps(STEPS_PER_EPOCH)

    def val_dataloader(self) -> DataLoader[Any]:
        return _steps(1)

    def validation_step(self, batch: Any, _: int) -> Tensor:
        assert self.validation is not None
        loss = self.validation.loss(self.model.snapshot())
        return self._logged("val/loss", torch.tensor(loss, device=self.device))

    def on_train_epoch_end(self) -> None:
        self.model.refine_loss()

    def predictor(self) -> FittedFactorModel:
        self.model.refine_loss()
        fitted = self.model.snapshot()
        validated = {"val_loss": self.validation.loss(fitted)} if self.validation else {}
        summarise(fitted, fitted.verdict() | validated)
        return fitted


def _steps(count: int) -> DataLoader[Any]:
    return DataLoader(range(count), batch_size=None)  # type: ignore[arg-type]


def factor_module(
    model: FactorModel | Hybrid | FittedFactorModel, data: MortalityData, options: Options
) -> FactorModule:
    """The module at the model's starting values, or at the parameters of a fit."""
    if isinstance(options.validation, int):
        raise MortorchError(
            f"a factor model's module fits an index to every year of its data, so validation={options.validation} "
            "cannot hold any out; give it the earlier years as data, and the later ones as validation"
        )
    if isinstance(model, Hybrid):
        return FactorModule(HybridLearner(model, data, options))
    if isinstance(model, FactorModel):
        model, options = set_up(model, data, options)
        return FactorModule(Learner(model, data, options, for_small_rates=True))
    if data.grid != model.grid:
        raise MortorchError(
            f"the parameters were fitted to {model.data} and do not suit {data}; "
            "give the same populations, ages and years, or start from the unfitted model"
        )
    options = _continuing(model.options, options)
    if isinstance(model, FittedHybrid):
        return FactorModule(HybridLearner(model.hybrid, data, options, model))
    options = set_up(model.model, data, options)[1]
    return FactorModule(Learner(model.model, data, options, model.values, for_small_rates=True))


def _continuing(earlier: Options, given: Options) -> Options:
    """The given options, with those of the earlier fit wherever they are at their defaults."""
    default = Options()
    names = [own.name for own in fields(Options) if own.name not in _OF_A_RUN]
    kept = {name: getattr(earlier, name) for name in names if getattr(given, name) == getattr(default, name)}
    return replace(given, weights=earlier.weights if given.weights is None else given.weights, **kept)
