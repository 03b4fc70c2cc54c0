"""The settings of a fit. A setting that is None takes the model's own default."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import torch
from torch import Tensor

from mortorch._utils import limits
from mortorch._utils.arguments import (
    AtLeast,
    AtMost,
    Between,
    Count,
    Key,
    Natural,
    NonNegative,
    Positive,
    Share,
    Wanted,
    checked,
)
from mortorch._utils.catalog import named, settings_of
from mortorch._utils.storable import Storable
from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.dynamics import Dynamics
from mortorch.errors import MortorchError, check_choice
from mortorch.models.factor.constraints import Constraints
from mortorch.training.hardware import WANTED_DEVICES, Devices, checked_devices, devices_per_node
from mortorch.training.losses import LOSSES, Loss
from mortorch.training.storage.foreign import Foreign, storable
from mortorch.training.torch_loss import as_loss

# Without weight decay AdamW is Adam; with it, "adam" decays the weights apart from the gradient.
OPTIMIZERS: dict[str, type[torch.optim.Optimizer]] = {
    name.lower(): getattr(torch.optim, name)
    for name in "Adadelta Adafactor Adagrad AdamW Adamax ASGD LBFGS NAdam RAdam RMSprop Rprop SGD".split()
} | {"adam": torch.optim.AdamW}
SCHEDULES = ("constant", "one_cycle", "cosine")

Factory = Annotated[
    str | Callable[..., Any] | Foreign | None,
    Wanted("a name, a torch class or a functools.partial of one, since it is built anew for each fit"),
]
Horizon = Annotated[Count, AtMost(limits.HORIZON), Key("the horizon")]
Members = Annotated[Count, AtMost(limits.MEMBERS)]


class DefaultFolder(str):
    """A `log_dir` or `resume_dir` that a run offers to every model, and that the user has not asked for."""


@checked("trainer")
@dataclass(frozen=True)
class Trainer(Storable):
    """The optimiser and the hardware. A setting that is None takes the model's default.

    Args:
        optimizer: A torch optimiser, as a class, a partial or a name in lower case, or "newton" for factor models.
        max_epochs: The most epochs of gradient descent.
        max_iterations: The most steps of Newton's method.
        batch_size: The examples in one step of a network.
        learning_rate: The optimiser's learning rate.
        schedule: A torch scheduler, as a class or a partial, or "constant", "one_cycle" or "cosine".
        early_stopping: Ends a member's training after this many epochs without a lower loss; 0 never does. The loss is
            the validation loss if there is one.
        tolerance: A factor model has converged when a Newton step promises less than this in the loss.
        accelerator: "auto", "cpu", "gpu" or a type of torch device.
        devices: As in Lightning: a count for each node, a list of GPU numbers, or "auto" or -1 for all GPUs.
        num_nodes: The machines that share the members of an ensemble.
        precision: The precision of a network's training, as in Lightning.
        progress: Whether to show a progress bar.
        log_dir: The folder for TensorBoard's files.
        resume_dir: The folder in which ensemble training saves its state, and from which it continues.
        save_every: The seconds between two saves to `resume_dir`.
        callbacks: Lightning callbacks: one, a list, or a mapping from names.
        weight_decay: The optimiser's weight decay.
        gradient_clip_val: The limit of each member's gradient.
        gradient_clip_algorithm: Whether that limits the gradient's "norm" or each "value".
        schedule_interval: Whether the schedule moves on after each "step" or "epoch".
        logger: Lightning loggers: one, a list, or a mapping from names.
        log_every_n_steps: The steps between two entries of the log.
        validation_share: The random share of its examples on which a network validates, if there are no validation
            years.
        deterministic: Whether a fit and a network's predictions use deterministic algorithms only, and choose nothing
            by timings or by the free memory.
    """

    optimizer: Factory = None
    max_epochs: Count | None = None
    max_iterations: Count | None = None
    batch_size: Count | None = None
    learning_rate: Positive | None = None
    schedule: Factory = None
    early_stopping: Annotated[Natural | Literal[False] | None, Wanted("a whole number of at least 0")] = None
    tolerance: Positive | None = None
    accelerator: str = "auto"
    devices: Annotated[Devices, Wanted(WANTED_DEVICES)] = 1
    num_nodes: Count = 1
    precision: Literal["32-true", "bf16-mixed", "16-mixed"] = "32-true"
    progress: bool = True
    log_dir: str | Path | None = None
    resume_dir: str | Path | None = None
    save_every: Annotated[float | Real, AtLeast(0), Wanted("a number of at least 0")] = 20.0  # Real admits infinity
    callbacks: Any = ()
    weight_decay: NonNegative | None = None
    gradient_clip_val: NonNegative | None = None
    gradient_clip_algorithm: Literal["norm", "value"] = "norm"
    schedule_interval: Literal["step", "epoch"] | None = None
    logger: Any = None
    log_every_n_steps: Count = 50
    validation_share: Annotated[NonNegative, Between(-math.inf, 1)] | None = None
    deterministic: bool = False

    def __post_init__(self) -> None:
        _check_factory("trainer.optimizer", self.optimizer, ("newton", *sorted(OPTIMIZERS)))
        _check_factory("trainer.schedule", self.schedule, SCHEDULES)
        object.__setattr__(self, "callbacks", _listed(self.callbacks))
        object.__setattr__(self, "devices", checked_devices(self.devices))

    def arguments(self) -> dict[str, Any]:
        """Without `deterministic` unless it is set, so that results stored before it existed keep their identity."""
        return {name: value for name, value in super().arguments().items() if name != "deterministic" or value}

    @property
    def processes(self) -> int:
        """How many processes share the members of an ensemble: one for each device on each node."""
        return devices_per_node(self.accelerator, self.devices) * self.num_nodes

    @property
    def loggers(self) -> Sequence[Any]:
        return _listed(self.logger)

    def detached(self) -> Self:
        """Without what ties it to one run: folders, loggers and callbacks. A checkpoint can hold the rest."""
        kept = {"optimizer": storable(self.optimizer), "schedule": storable(self.schedule)}
        return replace(self, log_dir=None, resume_dir=None, callbacks=(), logger=None, **kept)

    def within(self, name: str) -> Self:
        """For one of several fits in a run, with folders of its own."""
        log_dir, resume_dir = (_subfolder(folder, name) for folder in (self.log_dir, self.resume_dir))
        return replace(self, log_dir=log_dir, resume_dir=resume_dir)


def _subfolder(folder: str | Path | None, name: str) -> str | None:
    path = f"{folder}/{name}" if folder else None
    return DefaultFolder(path) if isinstance(folder, DefaultFolder) else path


def _check_factory(setting: str, value: object, names: Sequence[str]) -> None:
    if isinstance(value, str):
        check_choice(f"{setting}, unless it is a torch class or a partial of one,", value, names)


def _listed(given: Any) -> Sequence[Any]:
    """Lightning takes one callback or logger, or many; Hydra configs often name them in a mapping."""
    if isinstance(given, Mapping):
        return [item for item in given.values() if item is not None]
    return given if isinstance(given, list | tuple) else () if given is None or given is False else [given]


@checked("ensemble")
@dataclass(frozen=True)
class Ensemble(Storable):
    """Bagging. A setting that is None takes the network's default.

    Args:
        size: The number of members.
        bootstrap: Whether each member trains on a resample of the examples.
        chunk: How many members train side by side. It affects speed and memory only.
        first_member: The number of the first member. Seed and number determine a member.
    """

    size: Members | None = None
    bootstrap: bool | None = None
    chunk: Members | None = None
    first_member: Natural = 0


@checked("intervals")
@dataclass(frozen=True)
class Intervals(Storable):
    """Which sources of error the prediction intervals cover.

    Args:
        level: The probability that an interval covers.
        process: Whether a factor model's intervals cover the randomness of its indices.
        drift: Whether they cover the error of the estimated drift.
        poisson: Whether the bounds are for the rates that will be observed at the last exposure.
        bootstrap: How a factor model is refitted to find the error of its parameters; None leaves that error out.
        parameters: Whether the intervals use those refits.
        replicates: The number of refits.
        paths: The number of simulated paths, where the bounds have no closed form.
        noise: Whether a network for the noise variance adds to the spread of an ensemble's members.
        out_of_bag: Whether that network trains on out-of-bag residuals.
    """

    level: Share = 0.95
    process: bool = True
    drift: bool = True
    poisson: bool = False
    bootstrap: Literal["semiparametric", "residual"] | None = None
    parameters: bool = True
    replicates: Members = 1000
    paths: Annotated[Count, AtMost(limits.PATHS)] = 5000
    noise: bool = True
    out_of_bag: bool = False


# What `fit` and `Options` take for a setting, before names and mappings become objects.
GivenLoss = Annotated[
    Loss | Callable[..., Tensor] | str | None, Wanted('a name such as "mse", a torch loss module or a function')
]
GivenDynamics = Annotated[Dynamics | str | None, Wanted('a name such as "arima", or from mortorch.dynamics')]
GivenConstraints = Annotated[
    Constraints | Mapping[str, Any] | str | None, Wanted("a mortorch Constraints(...), a name or a dict")
]
GivenIntervals = Annotated[
    Intervals | Mapping[str, Any] | str | None, Wanted("a mortorch Intervals(...), a name or a dict")
]
GivenEnsemble = Annotated[
    Ensemble | Mapping[str, Any] | str | None, Wanted("a mortorch Ensemble(...), a name or a dict")
]
GivenTrainer = Annotated[Trainer | Mapping[str, Any] | str | None, Wanted("a mortorch Trainer(...), a name or a dict")]
CellWeights = Annotated[Tensor | None, Wanted("a tensor, such as mortorch.data.cell_weights gives")]
Validation = Annotated[MortalityData | Count | None, Wanted("data of later years, or a number of years of at least 1")]
JumpOff = Literal["fitted", "observed"]


@checked()
@dataclass(frozen=True, init=False)
class Options(Storable):
    """Everything but the model and the data; the keyword arguments of `mortorch.fit`.

    Names and dicts are turned into the objects that they stand for.

    Args:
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
        validation: Data of later years, or the number of last years to hold out of training. It gives the validation
            loss, which picks a network's best epoch.
    """

    loss: Loss | None
    dynamics: Dynamics | None
    deviation_dynamics: Dynamics | None
    cohort_dynamics: Dynamics | None
    constraints: Constraints
    jump_off: JumpOff
    intervals: Intervals
    ensemble: Ensemble
    trainer: Trainer
    weights: Tensor | None
    shrink: Sequence[str]
    seed: int
    validation: MortalityData | int | None

    def __init__(
        self,
        loss: GivenLoss = None,
        dynamics: GivenDynamics = None,
        deviation_dynamics: GivenDynamics = None,
        cohort_dynamics: GivenDynamics = None,
        constraints: GivenConstraints = Constraints(),  # noqa: B008 (all four are frozen)
        jump_off: JumpOff = "fitted",
        intervals: GivenIntervals = Intervals(),
        ensemble: GivenEnsemble = Ensemble(),
        trainer: GivenTrainer = Trainer(),
        weights: CellWeights = None,
        shrink: Sequence[str] = (),
        seed: Natural = 0,
        validation: Validation = None,
    ) -> None:
        if weights is not None and not (weights.isfinite() & (weights >= 0)).all():
            raise MortorchError("cell weights must be finite and not negative")
        vars(self).update(
            loss=as_loss(loss),
            dynamics=_dynamics(dynamics),
            deviation_dynamics=_dynamics(deviation_dynamics),
            cohort_dynamics=_dynamics(cohort_dynamics),
            constraints=_settings("constraints", constraints),
            jump_off=jump_off,
            intervals=_settings("intervals", intervals),
            ensemble=_settings("ensemble", ensemble),
            trainer=_settings("trainer", trainer),
            weights=weights,
            shrink=shrink,
            seed=seed,
            validation=validation,
        )

    def by_name(self) -> dict[str, Any]:
        """Every setting under its name in the config, such as "trainer.max_epochs"."""
        settings = self.arguments()
        for group in _SETTINGS:
            settings |= {f"{group}.{name}": value for name, value in settings.pop(group).arguments().items()}
        return settings | {"trainer.deterministic": self.trainer.deterministic}

    def with_settings(self, settings: Mapping[str, Any]) -> Self:
        """A copy with some settings changed.

        Args:
            settings: The new values, under the names of `by_name`.
        """
        changes: dict[str, Any] = {}
        for key, value in settings.items():
            group, _, name = key.partition(".")
            changes[group] = replace(changes.get(group, getattr(self, group)), **{name: value}) if name else value
        return replace(self, **changes) if changes else self

    def with_loss(self, default: str, scale: str, data: MortalityData) -> Self:
        """With the loss settled for a model, and checked against the data."""
        loss = (self.loss or LOSSES[default]()).on_scale(scale)
        if loss.needs_exposure:
            data.require_exposure(f"the {type(loss).__name__} loss")
        return replace(self, loss=loss)

    def observations(self, data: MortalityData) -> Observations:
        assert self.loss is not None
        weights = self.loss.weights(data)
        return Observations.of(data, weights if self.weights is None else weights * self.weights.to(weights))

    def within(self, name: str) -> Self:
        return replace(self, trainer=self.trainer.within(name))

    def detached(self) -> Self:
        return replace(self, trainer=self.trainer.detached())


_SETTINGS: dict[str, type] = {
    "constraints": Constraints,
    "intervals": Intervals,
    "ensemble": Ensemble,
    "trainer": Trainer,
}


def _dynamics(given: Dynamics | str | None) -> Any:
    return named("dynamics", given) if isinstance(given, str) else given


def _settings(group: str, given: Any) -> Any:
    """A group of settings from its name in conf/, from a mapping, or as it is."""
    kind = _SETTINGS[group]
    if isinstance(given, str):
        given = settings_of(group, given)
        if given.pop("conformal", None):
            raise MortorchError("in Python, calibration wraps the model: fit(mortorch.models.Calibrated(model), data)")
    if isinstance(given, Mapping):
        try:
            return kind(**given)
        except TypeError as error:
            raise MortorchError(f"{group}: {error}") from error
    return kind() if given is None else given
