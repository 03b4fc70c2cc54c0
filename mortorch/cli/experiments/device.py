"""Checks a device against the CPU, and times both."""

import time
from dataclasses import replace

import pandas as pd
import torch

from mortorch import models
from mortorch.cli.study import Study
from mortorch.errors import MortorchError
from mortorch.report.page import Sections
from mortorch.selection.search import silently
from mortorch.training.fit import Model, fit_with

# Float32 training drifts apart between devices; factor models must agree closely.
_MODELS: dict[str, tuple[Model, float]] = {
    "lc": (models.LeeCarter(), 1e-5),
    "fuzzy_cae": (models.FuzzyCAE(), 1e-4),
    "cnn": (models.CNN(), 0.05),
    "ffnn": (models.FFNN(), 0.05),
    "lstm": (models.LSTM(), 0.05),
    "anchored": (models.Anchored(), 0.05),
}


def check(study: Study) -> Sections:
    """The difference is the mean one of next year's log rates."""
    device, rows = study.options.trainer, []
    options = replace(study.options, intervals=replace(study.options.intervals, noise=False))
    reference = replace(options, trainer=replace(device, accelerator="cpu", devices=1, precision="32-true"))
    for name, (model, allowed) in _MODELS.items():
        results = []
        for own in (options, options, reference):  # the first run warms the device up
            started = time.perf_counter()
            with silently():
                fitted = fit_with(model, study.data, own)
                results.append((time.perf_counter() - started, fitted.forecast(1).rate.log()))
        (seconds, ours), (cpu_seconds, theirs) = results[1:]
        difference = float((ours - theirs).abs().mean())
        timing = {"seconds": seconds, "cpu_seconds": cpu_seconds, "speed_up": cpu_seconds / seconds}
        rows.append({"model": name, "difference": difference, "agrees": difference <= allowed, **timing})
    if wrong := [f"{row['model']} by {row['difference']:.2g}" for row in rows if not row["agrees"]]:
        raise MortorchError(f"the device disagrees with the CPU: {', '.join(wrong)}")
    label = (
        torch.cuda.get_device_name()
        if device.accelerator != "cpu" and torch.cuda.is_available()
        else device.accelerator
    )
    return {f"Device check: {label}, precision {device.precision}": pd.DataFrame(rows)}
