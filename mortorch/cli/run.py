"""One model on one split: fit, forecast, score, write."""

import time
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd
from omegaconf import DictConfig

from mortorch.api import load
from mortorch.cli.folder import CHECKPOINT, RunFolder
from mortorch.cli.messages import noted_warnings
from mortorch.cli.settings import build, data_of, options_of, plain, split_of
from mortorch.data.weights import cell_weights
from mortorch.evaluation.metrics import BREAKDOWNS, cell_errors, summarise, summarise_by
from mortorch.report.run_report import run_report
from mortorch.training.fit import fit_with


def run_model(config: DictConfig, folder: RunFolder, name: str) -> dict[str, Any]:
    """Returns the content of metrics.json."""
    with noted_warnings() as notes:
        options = options_of(config, folder.path)
        model = None if config.checkpoint else build(config.model)
        data = data_of(config)
        split = split_of(config, data)
        started = time.perf_counter()
        if model is None:
            for module in plain(config.imports):
                import_module(module)
            path = Path(str(config.checkpoint))
            fitted = load(path / CHECKPOINT if path.is_dir() else path)
        else:
            excluded, clipped = plain(config.data.exclude_years), config.data.clip_cohorts
            if excluded or clipped:
                options = replace(options, weights=cell_weights(split.train, excluded, clipped))
            fitted = fit_with(model, split.train, options)
        seconds = time.perf_counter() - started
        # Saved first, so that a failure further on loses no training.
        folder.clear()
        fitted.save(folder.file(CHECKPOINT))
        forecast = fitted.forecast(split.horizon, split.origin, options.intervals, options.seed)
        metrics: dict[str, Any] = {
            "model": name,
            "data": repr(split.train),
            "simulated": data.grid.simulated,
            "fit": {"seconds": seconds} | fitted.summary,
            "jump_off": dict(zip(forecast.populations, forecast.jump_off, strict=True)),
        }
        tables = {"forecast": forecast.to_frame()}
        cells: pd.DataFrame | None = None
        if split.test:
            cells = tables["errors"] = cell_errors(forecast, split.test)
            metrics["test"] = summarise(cells)
            tables |= {f"scores_by_{by}": summarise_by(cells, by) for by in BREAKDOWNS}
        folder.write_tables(tables)
        folder.write_tables(fitted.tables(), "parameters/")
        metrics["warnings"] = notes
        if config.report:
            folder.write_text("report.html", run_report(metrics, fitted, forecast, data, tables))
    return folder.finish(config, metrics)
