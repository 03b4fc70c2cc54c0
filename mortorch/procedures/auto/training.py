"""The network of `auto` as a module that trains on simulated panels, in our loop or in a user's."""

import copy
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from mortorch._utils.randomness import stream
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, warn
from mortorch.models.neural.panel_filter.network import PanelFilter
from mortorch.models.neural.panel_filter.prior import Prior
from mortorch.models.neural.panel_filter.series import Counts
from mortorch.procedures.auto.joint_score import Outcomes, forecasts_of, joint_score
from mortorch.procedures.auto.pandemic_years import before_the_pandemic
from mortorch.procedures.auto.simulated_panels import SimulatedPanels
from mortorch.training.fitted import Fitted
from mortorch.training.hardware import device_of
from mortorch.training.lightning import engine
from mortorch.training.lightning.trainable_module import TrainableModule
from mortorch.training.neural.fitting import FINE_TUNING_SLOWDOWN
from mortorch.training.options import Options

_STEPS_PER_EPOCH, _EPOCHS, _FINE_TUNING_EPOCHS = 5, 30, 5
_LEARNING_RATE, _LONGEST_GRADIENT = 0.03, 0.03

MakePredictor = Callable[[PanelFilter, dict[str, Any]], Fitted]
"""Takes a trained network and the summary of its training."""


class _Batches(IterableDataset[tuple[Counts, Outcomes]]):
    """Every pass draws new batches, which follow from the seed and their number."""

    def __init__(self, panels: SimulatedPanels, seed: int) -> None:
        self.panels, self.seed, self.drawn = panels, seed, 0

    def __len__(self) -> int:
        return _STEPS_PER_EPOCH

    def __iter__(self) -> Iterator[tuple[Counts, Outcomes]]:
        return (self.next() for _ in range(len(self)))

    def next(self) -> tuple[Counts, Outcomes]:
        self.drawn += 1
        return self.panels.batch(stream(self.seed, "panels", self.drawn))


class AutoModule(TrainableModule):
    """A call maps the first part of a batch to log rates in the shape of its second, [origin, lead, population, age].

    Args:
        start: A trained network, which keeps its prior and learns slowly; None for a new one.
        data: The data from which panels are drawn.
        options: The settings of the fit.
        pandemic: Whether the years from 2020 are left out.
        make_predictor: Gives the predictor of a trained network.
    """

    model: PanelFilter

    def __init__(
        self,
        start: PanelFilter | None,
        data: MortalityData,
        options: Options,
        pandemic: bool,
        make_predictor: MakePredictor,
    ) -> None:
        super().__init__(options)
        vars(self).update(validation_step=None)  # Lightning warns of validation hooks that have no data
        data = before_the_pandemic(data) if pandemic else data
        self.model = copy.deepcopy(start or PanelFilter()).to("cpu", torch.float32).requires_grad_()
        panels = SimulatedPanels(data, Prior(*(table.clone() for table in self.model.prior)) if start else None)
        if start is None:
            self.model.load_state_dict(panels.prior_at(len(data.years) - 1)._asdict(), strict=False)
        elif not panels.examples:
            raise MortorchError(f"{data} has too few years to fine-tune on; forecast from the weights as they are")
        self.batches, self.make_predictor = _Batches(panels, options.seed), make_predictor
        self.default_learning_rate = _LEARNING_RATE / (FINE_TUNING_SLOWDOWN if start else 1)
        self.default_epochs = _FINE_TUNING_EPOCHS if start else _EPOCHS
        self.summary: dict[str, Any] = {
            "weights": f"{'fine-tuned' if start else 'trained'} on this data, up to {data.years[-1]}",
            "n_parameters": sum(values.numel() for values in self.model.parameters()),
            "examples": panels.examples,
        }

    def forward(self, counts: Counts) -> Tensor:
        return forecasts_of(self.model.outlook(counts))[0]

    def loss(self, batch: Any = None) -> Tensor:
        """Without a batch, it draws the next one."""
        counts, outcomes = self.transfer_batch_to_device(batch or self.batches.next(), self.model.year.device, 0)
        return joint_score(self.model.outlook(counts), outcomes)

    def train_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self.batches, batch_size=None, collate_fn=lambda batch: batch)

    def predictor(self) -> Fitted:
        return self.make_predictor(
            copy.deepcopy(self.model).to("cpu", torch.float64).requires_grad_(False), dict(self.summary)
        )


class _InOurLoop(AutoModule):
    def training_step(self, batch: Any, _: int) -> Tensor:
        loss = self.loss()
        if not loss.isfinite():
            raise MortorchError(
                f"the training of auto broke down in epoch {self.current_epoch + 1}; lower trainer.learning_rate"
            )
        self.log("train/loss", loss, on_step=False, on_epoch=True, logger=False, batch_size=1)
        return loss

    def on_train_epoch_end(self) -> None:
        engine.log_epoch(self, {"train/loss": float(self.trainer.callback_metrics["train/loss"])}, self.current_epoch)


def trained(
    start: PanelFilter | None, data: MortalityData, options: Options, pandemic: bool, make_predictor: MakePredictor
) -> Fitted:
    """The predictor after training by the settings of `options.trainer`; the arguments are those of `AutoModule`."""
    started, given = time.perf_counter(), options.trainer
    settings = replace(
        given, schedule=given.schedule or "one_cycle", gradient_clip_val=given.gradient_clip_val or _LONGEST_GRADIENT
    )
    module = _InOurLoop(start, data, replace(options, trainer=settings, validation=None), pandemic, make_predictor)
    if module.batches.panels.examples:
        epochs = settings.max_epochs or module.default_epochs
        engine.run(module, _STEPS_PER_EPOCH, settings, label="Auto", epochs=epochs, device=device_of(settings))
        module.summary["epochs"] = module.current_epoch
    else:
        warn("the data has too few years to learn from, so the network keeps its assumed variances")
    module.summary["seconds"] = time.perf_counter() - started
    return module.predictor()
