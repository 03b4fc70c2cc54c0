"""The two entry points that know every kind of model."""

from importlib import import_module
from pathlib import Path
from typing import Any

from mortorch.data import MortalityData
from mortorch.training.fit import Model, fit_with
from mortorch.training.fitted import Fitted, read_fitted
from mortorch.training.options import Options


def fit(model: Model, data: MortalityData, **options: Any) -> Fitted:
    """Fits a model and returns a predictor; `model` stays as it is. See `Options` for the keywords."""
    return fit_with(model, data, Options(**options))


def load(path: str | Path) -> Fitted:
    """A fitted model from a checkpoint."""
    import_module("mortorch.selection")  # registers the classes that a checkpoint may name
    return read_fitted(path)
