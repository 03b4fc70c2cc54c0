"""The settings of a fit. A setting that is None takes the model's own default."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from torch import Tensor

from mortorch import limits
from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.dynamics import Dynamics
from mortorch.errors import MortorchError, check_between, check_choice, check_count
from mortorch.models.factor.constraints import Constraints
from mortorch.storable import Storable
from mortorch.training.losses import LOSSES, Loss


@dataclass(frozen=True)
class Trainer(Storable):
    """The optimiser and the hardware.

    `optimizer` is newton, adam or lbfgs for factor models and adam or rmsprop for networks.
    Newton's method takes up to `max_iterations` steps, the others `max_epochs` epochs. A factor
    model has converged when a Newton step promises less than `tolerance` in the loss.
    `early_stopping` ends a member's training after that many epochs without a lower loss (0: never). With
    `resume_dir`, ensemble training saves its state every `save_every` seconds and continues from there.
    """

    optimizer: str | None = None
    max_epochs: int | None = None
    max_iterations: int | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    schedule: str | None = None
    early_stopping: int | None = None
    tolerance: float | None = None
    accelerator: str = "auto"
    devices: int = 1
    num_nodes: int = 1
    precision: str = "32-true"
    progress: bool = True
    log_dir: str | None = None
    resume_dir: str | None = None
    save_every: float = 20.0
    callbacks: Sequence[Any] = ()

    def __post_init__(self) -> None:
        check_choice("trainer.optimizer", self.optimizer, (None, "newton", "adam", "lbfgs", "rmsprop"))
        check_choice("trainer.schedule", self.schedule, (None, "constant", "one_cycle"))
        check_choice("trainer.precision", self.precision, ("32-true", "bf16-mixed", "16-mixed"))
        check_count("trainer.early_stopping", self.early_stopping or 0, 0)
        for name in ("max_epochs", "max_iterations", "batch_size", "devices", "num_nodes"):
            if getattr(self, name) is not None:
                check_count(f"trainer.{name}", getattr(self, name))
        for name in ("learning_rate", "tolerance"):
            if getattr(self, name) is not None:
                check_between(f"trainer.{name}", getattr(self, name), 0, float("inf"))

    def detached(self) -> Self:
        """Without what ties it to one run: folders and callbacks."""
        return replace(self, log_dir=None, resume_dir=None, callbacks=())

    def within(self, name: str) -> Self:
        """For one of several fits in a run, with folders of its own."""
        log_dir, resume_dir = (folder and f"{folder}/{name}" for folder in (self.log_dir, self.resume_dir))
        return replace(self, log_dir=log_dir, resume_dir=resume_dir)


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
    from `replicates` refits, unless `parameters` is off. `poisson` adds the noise of death counts
    at the last observed exposure. Networks: the spread of the members and, with `noise`, a network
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
    those in which it would otherwise run away.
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

    def __post_init__(self) -> None:
        check_choice("jump_off", self.jump_off, ("fitted", "observed"))
        check_count("seed", self.seed, 0)
        if self.weights is not None and not (self.weights.isfinite() & (self.weights >= 0)).all():
            raise MortorchError("cell weights must be finite and not negative")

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
