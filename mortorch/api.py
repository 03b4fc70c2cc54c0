"""The two entry points that know every kind of model."""

from importlib import import_module
from importlib.resources import as_file, files
from pathlib import Path
from typing import Any

from mortorch.data import MortalityData
from mortorch.training.fit import Model, fit_with
from mortorch.training.fitted import Fitted, read_fitted
from mortorch.training.options import Options

CHECKPOINT = "checkpoint.safetensors"


def fit(model: Model | Fitted, data: MortalityData, **options: Any) -> Fitted:
    """Fits a model, or fine-tunes a fitted ensemble, and returns a new predictor. See `Options` for the keywords."""
    return fit_with(model, data, Options(**options))


def load(path: str | Path) -> Fitted:
    """A fitted model from a checkpoint, a run folder, or "pretrained" for the ensemble that mortorch ships."""
    import_module("mortorch.selection")  # registers the classes that a checkpoint may name
    if path == "pretrained":
        with as_file(files("mortorch.checkpoints") / "anchored.safetensors") as shipped:
            return read_fitted(shipped)
    return read_fitted(Path(path, CHECKPOINT) if Path(path).is_dir() else path)
