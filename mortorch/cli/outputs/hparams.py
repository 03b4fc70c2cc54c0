"""A run's settings and scores in TensorBoard's table of hyperparameters."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from mortorch.cli.config.settings import plain
from mortorch.training.event_file import write_hyperparameters

_GROUPS = (
    "model",
    "loss",
    "dynamics",
    "data",
    "ensemble",
    "trainer",
    "intervals",
    "seed",
    "jump_off",
    "validation",
    "covariates",
)
_NO_SCORES = ("jump_off", "reading", "life_expectancy", "account", "adjustment")


def log_run(config: DictConfig, metrics: Mapping[str, Any], folder: Path) -> None:
    settings = _flat({group: plain(config[group]) for group in _GROUPS})
    scores = _flat(
        {part: figures for part, figures in metrics.items() if isinstance(figures, dict) and part not in _NO_SCORES}
    )
    write_hyperparameters(
        folder / "tensorboard",
        {"model": metrics["model"]} | {key: value for key, value in settings.items() if value is not None},
        {key.replace(".", "/"): score for key, score in scores.items() if isinstance(score, int | float)},
    )


def _flat(nested: Mapping[Any, Any]) -> dict[str, Any]:
    """Dotted keys, since the table holds plain values only. The nodes of a list, such as callbacks, are numbered."""
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        if isinstance(value, list) and any(isinstance(item, dict) for item in value):
            value = dict(enumerate(value))
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": leaf for inner, leaf in _flat(value).items()}
        else:
            flat[key] = value
    return flat
