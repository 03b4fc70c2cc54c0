"""The entry points that know every kind of model."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from mortorch.data import MortalityData
from mortorch.dynamics import Dynamics
from mortorch.errors import check_type
from mortorch.models.factor.constraints import Constraints
from mortorch.training.fit import Model, fit_with, module_with
from mortorch.training.fitted import Fitted, read_fitted
from mortorch.training.losses import Loss
from mortorch.training.options import Ensemble, Intervals, Options, Trainer
from mortorch.training.storage.shipped_weights import is_shipped, read_pretrained

if TYPE_CHECKING:
    from mortorch.training.lightning.trainable_module import TrainableModule

CHECKPOINT = "checkpoint.safetensors"


def fit(
    model: Model | Fitted | str,
    data: MortalityData,
    *,
    validation: MortalityData | int | None = None,
    loss: Loss | Callable[..., Tensor] | str | None = None,
    dynamics: Dynamics | str | None = None,
    deviation_dynamics: Dynamics | str | None = None,
    cohort_dynamics: Dynamics | str | None = None,
    constraints: Constraints | Mapping[str, Any] | str | None = None,
    jump_off: str = "fitted",
    intervals: Intervals | Mapping[str, Any] | str | None = None,
    ensemble: Ensemble | Mapping[str, Any] | None = None,
    trainer: Trainer | Mapping[str, Any] | str | None = None,
    weights: Tensor | None = None,
    shrink: Sequence[str] = (),
    seed: int = 0,
) -> Fitted:
    """Fits a model, or fine-tunes a fitted ensemble, and returns a new predictor.

    A name means what it means to the command, as in `fit("lc", data, loss="mse", dynamics="arima")`.
    `Options` explains the keywords.
    """
    keywords = {name: value for name, value in locals().items() if name not in ("model", "data")}
    return fit_with(model, data, Options(**keywords))


def to_module(model: Model | Fitted | str, data: MortalityData, **options: Any) -> "TrainableModule":
    """The model as an initialised module, for a training loop of your own or a `lightning.Trainer`.

    A network has one member. A fitted model gives a copy of its parameters. The keywords are those of `fit`.
    """
    return module_with(model, data, Options(**options))


def to_predictor(module: "TrainableModule") -> Fitted:
    """A fitted model, with forecasts, intervals and a checkpoint, from a copy of a module's present parameters."""
    from mortorch.training.lightning.trainable_module import TrainableModule  # imports Lightning

    check_type("the module", module, TrainableModule, "one that mortorch.to_module returned")
    return module.predictor()


def load(path: str | Path) -> Fitted:
    """A fitted model from a checkpoint, a run folder, or the name of shipped weights, such as "auto_2019"."""
    if is_shipped(path):
        return read_pretrained(str(path))
    return read_fitted(Path(path, CHECKPOINT) if Path(path).is_dir() else path)
