"""A factor model or a hybrid as an initialised module, for a loop of one's own or a `lightning.Trainer`."""

from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from mortorch.data import MortalityData
from mortorch.errors import MortorchError
from mortorch.models.factor.model import FactorModel
from mortorch.models.factor.structure import Values
from mortorch.models.hybrid import Hybrid
from mortorch.training.factor.estimation import estimate, single_problem
from mortorch.training.factor.fitted import FittedFactorModel
from mortorch.training.factor.fitted_hybrid import FittedHybrid
from mortorch.training.factor.fitting import set_up
from mortorch.training.factor.gradient.descent import STEPS_PER_EPOCH
from mortorch.training.factor.gradient.hybrid import HybridLearner
from mortorch.training.factor.gradient.learner import Learner
from mortorch.training.factor.summary import summarise
from mortorch.training.factor.validation import Validation
from mortorch.training.fitted import Findings, Fitted
from mortorch.training.lightning.trainable_module import TrainableModule
from mortorch.training.options import Options

_OF_A_RUN = ("trainer", "validation", "weights")


class WholeDataModule(TrainableModule):
    """A module that holds its data. Every step sees all cells, so `loss` needs no batch."""

    default_learning_rate = 0.01

    def __init__(self, options: Options, validates: bool) -> None:
        super().__init__(options)
        if not validates:  # Lightning warns of validation hooks that have no data
            vars(self).update(validation_step=None, val_dataloader=None)

    def train_dataloader(self) -> DataLoader[Any]:
        return _steps(STEPS_PER_EPOCH)

    def val_dataloader(self) -> DataLoader[Any]:
        return _steps(1)


class FactorModule(WholeDataModule):
    """A call gives all log rates [population, age, year].

    If a search chose the model, its predictor gets that `setting` in the summary, and the `findings` as tables.
    """

    model: Learner

    def __init__(self, learner: Learner) -> None:
        validation = Validation.of(learner.data, learner.options)
        super().__init__(learner.options, validates=validation is not None)
        self.model, self.validation = learner, validation
        self.setting: dict[str, Any] = {}
        self.findings: Findings = {}

    def forward(self) -> Tensor:
        return self.model.forward()

    def loss(self, batch: Any = None) -> Tensor:
        return self.model.loss()

    def validation_step(self, batch: Any, _: int) -> Tensor:
        assert self.validation is not None
        loss = self.validation.loss(self.model.snapshot())
        return self._logged("val/loss", torch.tensor(loss, device=self.device))

    def on_train_epoch_end(self) -> None:
        self.model.refine_loss()

    def predictor(self) -> FittedFactorModel:
        self.model.refine_loss()
        fitted = replace(self.model.snapshot(), summary=dict(self.setting), findings=dict(self.findings))
        validated = {"val_loss": self.validation.loss(fitted)} if self.validation else {}
        summarise(fitted, fitted.verdict() | validated)
        return fitted


def _steps(count: int) -> DataLoader[Any]:
    return DataLoader(range(count), batch_size=None)  # type: ignore[arg-type]


def factor_module(
    model: FactorModel | Hybrid | FittedFactorModel, data: MortalityData, options: Options
) -> FactorModule:
    """The module at the model's starting values, or at the parameters of a fit."""
    if isinstance(model, Hybrid):
        return FactorModule(HybridLearner(model, data, options))
    if isinstance(model, FactorModel):
        return FactorModule(_learner(model, data, options))
    options = continuing(model, data, options)
    if isinstance(model, FittedHybrid):
        return FactorModule(HybridLearner(model.hybrid, data, options, model))
    module = FactorModule(_learner(model.model, data, options, model.values))
    searched = {name for row in model.findings.get("search", ()) for name in row}
    module.setting = {name: value for name, value in model.summary.items() if name in searched}
    module.findings = model.findings
    return module


def _learner(model: FactorModel, data: MortalityData, options: Options, start: Values | None = None) -> Learner:
    """For a loss other than least squares, a closed form is only the start."""
    loss = options.loss
    if model.method == "likelihood" or loss is None or loss.is_least_squares:
        model, options = set_up(model, data, options)
        return Learner(model, data, options, start, for_small_rates=True)
    model, options = set_up(model, data, replace(options, loss=None))
    if start is None:
        solution = estimate(model, single_problem(model, data, options), options)
        start = {name: effect[0] for name, effect in solution.values.items()}
    options = replace(options, loss=loss).with_loss("poisson", model.link, data)
    return Learner(_by_likelihood(model), data, options, start, for_small_rates=True)


def _by_likelihood(model: FactorModel) -> FactorModel:
    """The model whose bootstrap refits minimise the loss. One whose method is fixed goes on refitting by that."""
    changes = {"method": "likelihood", "match_deaths": False}
    return model.with_arguments(**{name: value for name, value in changes.items() if name in model.arguments()})


def continuing(fitted: Fitted, data: MortalityData, given: Options) -> Options:
    """The given options, with those of the earlier fit wherever they are at their defaults."""
    if data.grid != fitted.grid:
        raise MortorchError(
            f"the parameters were fitted to {fitted.holdings().history} and do not suit {data}; "
            "give the same populations, ages and years, or start from the unfitted model"
        )
    earlier, default = fitted.options, Options()
    names = [field.name for field in fields(Options) if field.name not in _OF_A_RUN]
    kept = {name: getattr(earlier, name) for name in names if getattr(given, name) == getattr(default, name)}
    return replace(given, weights=earlier.weights if given.weights is None else given.weights, **kept)
