"""The run that `update` names, and what a run keeps so that next year's can name it."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from omegaconf import DictConfig

from mortorch.actuarial.update.vintages import held_data, same_cells
from mortorch.api import CHECKPOINT, load
from mortorch.cli.config.identity import TRAINING_DATA
from mortorch.cli.config.saved_settings import import_modules
from mortorch.cli.config.settings import data_of
from mortorch.cli.config.user_config import recorded_config
from mortorch.cli.jobs.predictor import split_for, trains
from mortorch.cli.outputs.folder import RunFolder
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, MortorchWarning
from mortorch.evaluation.gathering import DATA, StoredRun
from mortorch.training.fitted import Fitted, tracked_part
from mortorch.training.storage import checkpoint
from mortorch.training.storage.identity import data_fingerprint


@dataclass(frozen=True)
class LastRun:
    """`advice` says what to give, if `data` may be less than the predictor was fitted to."""

    config: DictConfig
    metrics: dict[str, Any]
    fitted: Fitted
    data: MortalityData
    advice: str | None = None

    @classmethod
    def read(cls, folder: Path) -> Self:
        metrics = StoredRun(folder).metrics() if folder.is_dir() else None
        if metrics is None or not all((folder / name).is_file() for name in ("config.yaml", CHECKPOINT)):
            raise MortorchError(
                f"update={folder} is not the folder of one model's finished run, "
                f"with metrics.json, config.yaml and {CHECKPOINT}"
            )
        config = recorded_config(folder / "config.yaml")
        import_modules(config)
        fitted = load(folder)
        if (folder / TRAINING_DATA).is_file():
            return cls(config, metrics, fitted, checkpoint.read(folder / TRAINING_DATA))
        held, is_whole = held_data(fitted)
        if held is not None and is_whole and not (config.data.exclude_years or config.data.clip_cohorts):
            return cls(config, metrics, fitted, held)
        if (data := _unchanged_data(config, metrics, fitted)) is not None:
            return cls(config, metrics, fitted, data)
        advice = f"put last year's download back at {config.data.path}, and give the new one another data.path"
        if held is None or not (is_whole or trains(config) or config.data.path is None):
            raise MortorchError(f"{folder} does not hold the data that it forecast from; {advice}")
        return cls(config, metrics, fitted, held, advice)


def _unchanged_data(config: DictConfig, metrics: dict[str, Any], fitted: Fitted) -> MortalityData | None:
    """The run's training data, if its source still gives the numbers that it gave then.

    The first release kept no fingerprint of them, so there the years that the predictor holds have to agree.
    """
    with suppress(MortorchError), warnings.catch_warnings(action="ignore", category=MortorchWarning):
        data = data_of(config)
        train, held = split_for(config, fitted, data).train, held_data(fitted)[0]
        if recorded := metrics.get("provenance", {}).get("data", {}).get(DATA):
            return train if data_fingerprint(data) == recorded else None
        if held is not None and train.grid == fitted.grid and tracked_part(held, train) is not None:
            return train
    return None


def keep_training_data(folder: RunFolder, fitted: Fitted, data: MortalityData) -> None:
    """Unless the checkpoint holds it. By next year, a new download may have replaced its source."""
    held, is_whole = held_data(fitted)
    if held is None or not is_whole or not same_cells(held, data.to(held.deaths.device)):
        checkpoint.write(folder.file(TRAINING_DATA), data)
