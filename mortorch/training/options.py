"""The settings of a fit. A setting that is None takes the model's own default."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from mortorch._utils import limits
from mortorch._utils.catalog import named, settings_of
from mortorch._utils.storable import Storable
from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.dynamics import Dynamics
from mortorch.errors import MortorchError, check_between, check_choice, check_count, check_type
from mortorch.models.factor.constraints import Constraints
from mortorch.training.device_settings import Devices, checked_devices, devices_per_node
from mortorch.training.losses import LOSSES, Loss
from mortorch.training.storage.foreign import Foreign, storable
from mortorch.training.torch_loss import as_loss

# Without weight decay AdamW is Adam; with it, "adam" decays the weights apart from the gradient.
OPTIMIZERS: dict[str, type[torch.optim.Optimizer]] = {
    name.lower(): getattr(torch.optim, name)
    for name in "Adadelta Adafactor Adagrad AdamW Adamax ASGD LBFGS NAdam RAdam RMSprop Rprop SGD".split()
} | {"adam": torch.optim.AdamW}
SCHEDULES = ("constant", "one_cycle", "cosine")


class DefaultFolder(str):
    """A `log_dir` or `resume_dir` that a run offers to every model, and that the user has not asked for."""


@dataclass(frozen=True)
class Trainer(Storable):
    """The optimiser and the hardware.

    `optimizer` is a torch optimiser, as a class, a partial or a name in lower case, or "newton" for
    factor models. `schedule` is a torch scheduler in the same way, or constant, one_cycle or cosine;
    `schedule_interval` says whether it moves on after each "step" or "epoch". `gradient_clip_val`
    (for each member), `logger`, `log_every_n_steps` and `callbacks` are as in Lightning. So is
    `devices`: a count for each node, a list of GPU numbers, or "auto" or -1 for all GPUs.

    Newton's method takes up to `max_iterations` steps, the others `max_epochs` epochs. A factor
    model has converged when a Newton step promises less than `tolerance` in the loss.
    `early_stopping` ends a member's training after that many epochs without a lower loss (0: never),
    which is the validation loss if there are validation years. Without those, a network validates on a
    random `validation_share` of its examples, if that is above 0. With `resume_dir`, ensemble training
    saves its state every `save_every` seconds and continues from there.
    """

    optimizer: str | Callable[..., Any] | Foreign | None = None
    max_epochs: int | None = None
    max_iterations: int | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    schedule: str | Callable[..., Any] | Foreign | None = None
    early_stopping: int | None = None
    tolerance: float | None = None
    accelerator: str = "auto"
    devices: Devices = 1
    num_nodes: int = 1
    precision: str = "32-true"
    progress: bool = True
    log_dir: str | None = None
    resume_dir: str | None = None
    save_every: float = 20.0
    callbacks: Sequence[Any] = ()
    weight_decay: float | None = None
    gradient_clip_val: float | None = None
    gradient_clip_algorithm: str = "norm"
    schedule_interval: str | None = None
    logger: Any = None
    log_every_n_steps: int = 50
    validation_share: float | None = None

    def __post_init__(self) -> None:
        _check_factory("trainer.optimizer", self.optimizer, ("newton", *sorted(OPTIMIZERS)))
        _check_factory("trainer.schedule", self.schedule, SCHEDULES)
        check_choice("trainer.schedule_interval", self.schedule_interval, (None, "step", "epoch"))
        check_choice("trainer.gradient_clip_algorithm", self.gradient_clip_algorithm, ("norm", "value"))
        object.__setattr__(self, "callbacks", _listed(self.callbacks))
        object.__setattr__(self, "devices", checked_devices(self.devices))
        check_choice("trainer.precision", self.precision, ("32-true", "bf16-mixed", "16-mixed"))
        check_count("trainer.early_stopping", self.early_stopping or 0, 0)
        for name in ("max_epochs", "max_iterations", "batch_size", "num_nodes", "log_every_n_steps"):
            if getattr(self, name) is not None:
                check_count(f"trainer.{name}", getattr(self, name))
        for name in ("learning_rate", "tolerance"):
            if getattr(self, name) is not None:
                check_between(f"trainer.{name}", getattr(self, name), 0, math.inf)
        if self.validation_share not in (None, 0):
            check_between("trainer.validation_share", self.validation_share, 0, 1)
        for name in ("weight_decay", "gradient_clip_val"):
            if getattr(self, name) not in (None, 0):
                check_between(f"trainer.{name}", getattr(self, name), 0, math.inf)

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


def _subfolder(folder: str | None, name: str) -> str | None:
    path = folder and f"{folder}/{name}"
    return DefaultFolder(path) if isinstance(folder, DefaultFolder) else path


def _check_factory(setting: str, value: object, names: Sequence[str]) -> None:
    if isinstance(value, torch.optim.Optimizer | torch.optim.lr_scheduler.LRScheduler):
        raise MortorchError(
            f"{setting} is built anew for each fit; pass the class, or functools.partial({type(value).__name__}, ...)"
        )
    if not (callable(value) or isinstance(value, Foreign)):
        check_choice(f"{setting}, unless it is a torch class or a partial of one,", value, (None, *names))


def _listed(given: Any) -> Sequence[Any]:
    """Lightning takes one callback or logger, or many; Hydra configs often name them in a mapping."""
    if isinstance(given, Mapping):
        return [item for item in given.values() if item is not None]
    return given if isinstance(given, list | tuple) else () if given is None or given is False else [given]


@dataclass(frozen=True)
class Ensemble(Storable):
    """Bagging. Members are numbered from `first_member`; seed and number determine a member.

    With `bootstrap`, each member trains on its own resample of the examples. `chunk` members train
    side by side, which affects speed and memory only. None is the network's own default.
    """

    size: int | None = None
    bootstrap: bool | None = None
    chunk: int | None = None
    first_member: int = 0

    def __post_init__(self) -> None:
        check_count("ensemble.first_member", self.first_member, 0)
        for name in ("size", "chunk"):
            if getattr(self, name) is not None:
                limits.check_size(f"ensemble.{name}", getattr(self, name), limits.MEMBERS)


@dataclass(frozen=True)
class Intervals(Storable):
    """Which sources of error the prediction intervals cover.

    Factor models: `process` is the randomness of the indices and `drift` the error of their
    estimated drift. `bootstrap` ("semiparametric" or "residual") adds the error of the parameters
    from `replicates` refits, unless `parameters` is off. With `poisson`, the bounds are for the
    rates observed at the last exposure. Networks: the spread of the members and, with `noise`, a network
    for the noise variance, optionally trained on `out_of_bag` residuals.
    """

    level: float = 0.95
    process: bool = True
    drift: bool = True
    poisson: bool = False
    bootstrap: str | None = None
    parameters: bool = True
    replicates: int = 1000
    paths: int = 5000
    noise: bool = True
    out_of_bag: bool = False

    def __post_init__(self) -> None:
        check_between("intervals.level", self.level, 0, 1)
        check_choice("intervals.bootstrap", self.bootstrap, (None, "semiparametric", "residual"))
        limits.check_size("intervals.replicates", self.replicates, limits.MEMBERS)
        limits.check_size("intervals.paths", self.paths, limits.PATHS)


@dataclass(frozen=True)
class Options(Storable):
    """Everything but the model and the data; the keyword arguments of `mortorch.fit`.

    `dynamics` projects the period indices, `deviation_dynamics` those that are deviations from a
    common trend, and `cohort_dynamics` the cohort effects. `jump_off` is "fitted" or "observed".
    `weights` are cell weights that broadcast to [population, age, year]. In the populations that
    `shrink` names, a likelihood fit draws cells with few deaths towards a plain trend; a fit adds
    those in which it would otherwise run away. `validation` is data of later years, or the number of
    last years to hold out of training; it gives the validation loss, which picks a network's best epoch.

    `loss`, the dynamics, `constraints`, `intervals` and `trainer` also take the names that the command
    knows. `loss` takes any torch loss module or function of predicted and observed log rates too.
    """

    loss: Loss | None = None
    dynamics: Dynamics | None = None
    deviation_dynamics: Dynamics | None = None
    cohort_dynamics: Dynamics | None = None
    constraints: Constraints = field(default_factory=Constraints)
    jump_off: str = "fitted"
    intervals: Intervals = field(default_factory=Intervals)
    ensemble: Ensemble = field(default_factory=Ensemble)
    trainer: Trainer = field(default_factory=Trainer)
    weights: Tensor | None = None
    shrink: Sequence[str] = ()
    seed: int = 0
    validation: MortalityData | int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "loss", as_loss(self.loss))
        for name in ("dynamics", "deviation_dynamics", "cohort_dynamics"):
            if isinstance(given := getattr(self, name), str):
                object.__setattr__(self, name, named("dynamics", given))
            check_type(name, getattr(self, name), Dynamics | None, 'a name such as "arima", or from mortorch.dynamics')
        for name, kind in _SETTINGS.items():
            object.__setattr__(self, name, _settings(name, kind, getattr(self, name)))
        check_type("weights", self.weights, Tensor | None, "a tensor, such as mortorch.data.cell_weights gives")
        check_type(
            "validation", self.validation, MortalityData | int | None, "data of later years, or a number of years"
        )
        if isinstance(self.validation, int):
            check_count("validation", self.validation)
        check_choice("jump_off", self.jump_off, ("fitted", "observed"))
        check_count("seed", self.seed, 0)
        if self.weights is not None and not (self.weights.isfinite() & (self.weights >= 0)).all():
            raise MortorchError("cell weights must be finite and not negative")

    def by_name(self) -> dict[str, Any]:
        """Every setting under its name in the config, such as "trainer.max_epochs"."""
        settings = self.arguments()
        for group in _SETTINGS:
            settings |= {f"{group}.{name}": value for name, value in settings.pop(group).arguments().items()}
        return settings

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


def _settings(group: str, kind: type, given: Any) -> Any:
    """A group of settings from its name in conf/, from a mapping, or as it is."""
    if isinstance(given, str):
        given = settings_of(group, given)
        if given.pop("conformal", None):
            raise MortorchError("in Python, calibration wraps the model: fit(mortorch.models.Calibrated(model), data)")
    if isinstance(given, Mapping):
        try:
            return kind(**given)
        except TypeError as error:
            raise MortorchError(f"{group}: {error}") from error
    if given is None:
        return kind()
    check_type(group, given, kind, f"a mortorch {kind.__name__}(...), a name or a dict")
    return given
