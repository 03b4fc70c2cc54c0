"""The entry points that know every kind of model."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mortorch._utils.arguments import Natural, checked
from mortorch.errors import check_type
from mortorch.training.fit import GivenData, GivenModel, fit_with, module_with
from mortorch.training.fitted import Fitted
from mortorch.training.options import (
    CellWeights,
    GivenConstraints,
    GivenDynamics,
    GivenEnsemble,
    GivenIntervals,
    GivenLoss,
    GivenTrainer,
    JumpOff,
    Options,
    Validation,
)
from mortorch.training.storage.predictors import read_fitted, with_provenance
from mortorch.training.storage.shipped_weights import is_shipped, read_pretrained

if TYPE_CHECKING:
    from mortorch.training.lightning.trainable_module import TrainableModule

CHECKPOINT = "checkpoint.safetensors"


@checked()
def fit(
    model: GivenModel,
    data: GivenData,
    *,
    validation: Validation = None,
    loss: GivenLoss = None,
    dynamics: GivenDynamics = None,
    deviation_dynamics: GivenDynamics = None,
    cohort_dynamics: GivenDynamics = None,
    constraints: GivenConstraints = None,
    jump_off: JumpOff = "fitted",
    intervals: GivenIntervals = None,
    ensemble: GivenEnsemble = None,
    trainer: GivenTrainer = None,
    weights: CellWeights = None,
    shrink: Sequence[str] = (),
    seed: Natural = 0,
) -> Fitted:
    """Fits a model, or fine-tunes a fitted ensemble, and returns a new predictor.

    A name means what it means to the command, as in `fit("lc", data, loss="mse", dynamics="arima")`.
    One warning names the settings that the model cannot use.

    Args:
        model: A model, its name such as "lc", a fitted model, or the name of shipped weights.
        data: The training data.
        validation: Data of later years, or the number of last years to hold out of training. It gives the validation
            loss, which picks a network's best epoch.
        loss: A name such as "poisson", a `Loss`, or any torch loss module or function of predicted and observed log
            rates. None takes the model's default.
        dynamics: What projects the period indices, from `mortorch.dynamics` or by name.
        deviation_dynamics: What projects the indices that are deviations from a common trend.
        cohort_dynamics: What projects the cohort effects.
        constraints: How a factor model's parameters are identified: `Constraints`, a dict of its arguments, or a name.
        jump_off: Whether a forecast starts from the "fitted" or the "observed" rates of the last year.
        intervals: The errors that the intervals cover: `Intervals`, a dict of its arguments, or a name.
        ensemble: The bagging of a network: `Ensemble`, or a dict of its arguments.
        trainer: The optimiser and the hardware: `Trainer`, a dict of its arguments, or a name.
        weights: Cell weights that broadcast to [population, age, year].
        shrink: The populations in which a likelihood fit draws cells with few deaths towards a plain trend. A fit adds
            those in which it would otherwise run away.
        seed: The seed of all random numbers.
    """
    keywords = {name: value for name, value in locals().items() if name not in ("model", "data")}
    return fit_with(model, data, Options(**keywords))


def to_module(model: GivenModel, data: GivenData, **options: Any) -> "TrainableModule":
    """The model as an initialised module, for a training loop of your own or a `lightning.Trainer`.

    A network has one member. A fitted model gives a copy of its parameters.

    Args:
        model: A model, its name such as "lc", a fitted model, or the name of shipped weights.
        data: The training data.
        **options: The keywords of `fit`.
    """
    return module_with(model, data, Options(**options))


def to_predictor(module: "TrainableModule") -> Fitted:
    """A fitted model, with forecasts, intervals and a checkpoint, from a copy of a module's present parameters.

    Args:
        module: What `to_module` returned, trained or not.
    """
    from mortorch.training.lightning.trainable_module import TrainableModule  # imports Lightning

    check_type("the module", module, TrainableModule, "one that mortorch.to_module returned")
    # The user's loop has trained it, so the settings do not identify the result.
    record = module.provenance and module.provenance | {"identity": None, "device": module.device.type}
    return with_provenance(module.predictor(), record)


@checked()
def load(path: str | Path) -> Fitted:
    """A fitted model that was saved, or that ships with the package.

    Args:
        path: A checkpoint, a run folder, or the name of shipped weights, such as "auto_2019".
    """
    if is_shipped(path):
        return read_pretrained(str(path))
    return read_fitted(Path(path, CHECKPOINT) if Path(path).is_dir() else path)
