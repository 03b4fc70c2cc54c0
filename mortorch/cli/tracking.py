"""A run's settings and scores in TensorBoard's table of hyperparameters."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from lightning.pytorch.loggers import TensorBoardLogger
from omegaconf import DictConfig

from mortorch.cli.settings import plain

_GROUPS = ("model", "loss", "dynamics", "data", "ensemble", "trainer", "intervals", "seed", "jump_off")


def log_run(config: DictConfig, metrics: Mapping[str, Any], folder: Path) -> None:
    settings = _flat({group: plain(config[group]) for group in _GROUPS})
    scores = _flat({part: own for part, own in metrics.items() if isinstance(own, dict) and part != "jump_off"})
    logger = TensorBoardLogger(folder / "tensorboard", name="", version="", default_hp_metric=False)
    logger.log_hyperparams(
        {"model": metrics["model"]} | {key: own for key, own in settings.items() if own is not None},
        {key.replace(".", "/"): own for key, own in scores.items() if isinstance(own, int | float)},
    )
    logger.finalize("success")


def _flat(nested: Mapping[str, Any]) -> dict[str, Any]:
    return dict(pd.json_normalize(nested).to_dict("records")[0])
