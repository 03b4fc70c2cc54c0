"""Checks a device against the CPU, and times both."""

import math
import time
from dataclasses import replace
from typing import Any, cast

import lightning
import pandas as pd
import torch
from torch import Tensor

from mortorch import models
from mortorch.cli.studies.study import Study
from mortorch.data import MortalityData
from mortorch.errors import MortorchError
from mortorch.models.neural.network import Network
from mortorch.procedures.search import silently
from mortorch.report.pages.page import Sections
from mortorch.training.fit import Model, fit_with
from mortorch.training.hardware import device_of
from mortorch.training.neural.bagging.plan import Supervised, alone
from mortorch.training.neural.bagging.run import run_bagging
from mortorch.training.neural.fitting import set_up
from mortorch.training.options import Options

# Float32 training drifts apart between devices; factor models must agree closely.
_MODELS: dict[str, tuple[Model, float]] = {
    "lc": (models.LeeCarter(), 1e-5),
    "fuzzy_cae": (models.FuzzyCAE(), 1e-4),
    "cnn": (models.CNN(), 0.05),
    "ffnn": (models.FFNN(), 0.05),
    "lstm": (models.LSTM(), 0.05),
    "anchored": (models.Anchored(), 0.05),
}
# A GPU rounds the factors of a convolution to 10 bits, and rounding switches a few terms of a gradient on or off.
_IN_SINGLE_PRECISION = {"loss_difference": 2e-3, "gradient_difference": 0.05}
_IN_MIXED_PRECISION = {"loss_difference": 0.01, "gradient_difference": 0.15}
_NEGLIGIBLE_RATE = 1e-30
_MOST_SKIPPED_STEPS = 20


def check(study: Study) -> Sections:
    """The difference is the mean one of next year's log rates. For a network, one step is compared as well."""
    trainer, rows, wrong = study.options.trainer, [], []
    options = replace(study.options, intervals=replace(study.options.intervals, noise=False))
    on_cpu = replace(trainer, accelerator="cpu", devices=1, num_nodes=1, precision="32-true")
    reference = replace(options, trainer=on_cpu)
    for name, (model, allowed) in _MODELS.items():
        is_network = model.declaration().family == "network"
        step = _step_differences(cast(Network, model), study.data, options, reference) if is_network else {}
        with silently():
            difference, timing = _whole_fits(model, study.data, options, reference)
        found = {"difference": difference} | step
        limits = {"difference": allowed} | (
            _IN_SINGLE_PRECISION if trainer.precision == "32-true" else _IN_MIXED_PRECISION
        )
        faults = [
            f"{name} by {deviation:.2g} ({key}, at most {limits[key]})"
            for key, deviation in found.items()
            if not deviation <= limits[key]
        ]
        rows.append({"model": name, "difference": difference, "agrees": not faults, **timing, **step})
        wrong += faults
    if wrong:
        raise MortorchError(f"the device disagrees with the CPU: {', '.join(wrong)}")
    device = device_of(trainer)
    label = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    return {f"Device check: {label}, precision {trainer.precision}": pd.DataFrame(rows)}


def _whole_fits(
    model: Model, data: MortalityData, options: Options, reference: Options
) -> tuple[float, dict[str, float]]:
    results = []
    for settings in (options, options, reference):  # the first run warms the device up
        started = time.perf_counter()
        fitted = fit_with(model, data, settings)
        results.append((time.perf_counter() - started, fitted.forecast(1).rate.log()))
    (seconds, ours), (cpu_seconds, theirs) = results[1:]
    timing = {"seconds": seconds, "cpu_seconds": cpu_seconds, "speed_up": cpu_seconds / seconds}
    return float((ours - theirs).abs().mean()), timing


class _Step(lightning.Callback):
    """Ends training after the first step from number `wanted` on whose gradients are finite.

    In float16, the first few overflow while Lightning looks for a scale.
    """

    def __init__(self, wanted: int) -> None:
        self.wanted, self.number, self.loss = wanted, 0, math.nan
        self.gradients: list[Tensor] = []

    def on_before_optimizer_step(self, trainer: lightning.Trainer, module: Any, optimizer: Any) -> None:
        by_parameter = zip(*(chunk.trained for chunk in module.all_chunks), strict=True)
        self.gradients = [torch.cat([part.grad for part in parts]).cpu() for parts in by_parameter]

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.loss, is_finite = float(outputs["loss"]), all(gradient.isfinite().all() for gradient in self.gradients)
        if (self.number >= self.wanted and is_finite) or self.number == _MOST_SKIPPED_STEPS:
            trainer.should_stop = True
        else:
            self.number += 1


def _step_differences(model: Network, data: MortalityData, options: Options, reference: Options) -> dict[str, float]:
    """The relative errors of the loss and of the worst parameter's gradient, for the same weights and batch.

    Forecasts cannot show a wrong gradient: an anchored network forecasts well without having learned anything.
    """
    ours = _step(model, data, options, 0)
    theirs = _step(model, data, reference, ours.number)
    pairs = zip(ours.gradients, theirs.gradients, strict=True)
    errors = torch.stack(
        [(gradient - right).norm() / right.norm().clamp(min=_NEGLIGIBLE_RATE) for gradient, right in pairs]
    )
    return {"loss_difference": abs(ours.loss / theirs.loss - 1), "gradient_difference": float(errors.max())}


def _step(model: Network, data: MortalityData, options: Options, number: int) -> _Step:
    """A step of real training, with its chunk, kernel and precision, in which the weights stay as they begin."""
    step = _Step(number)
    trainer = alone(
        options.trainer, max_epochs=_MOST_SKIPPED_STEPS + 1, learning_rate=_NEGLIGIBLE_RATE, callbacks=[step]
    )
    network, examples, targets, settled = set_up(
        model, data, replace(options, trainer=replace(trainer, progress=False))
    )
    run_bagging(network, Supervised(examples.inputs, targets), None, settled, "device check")
    return step
