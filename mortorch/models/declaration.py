"""The one contract of all models: each declares the settings that it uses and the data that it takes.

Warnings, the manual's table of models and `check_model` all go by the declaration. Settings are named as in
the config, such as "trainer.max_epochs".
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from typing import Any, Literal, NamedTuple, Protocol

from mortorch._utils.catalog import named, names_in
from mortorch._utils.storable import Storable
from mortorch.dynamics import Dynamics


class Condition(NamedTuple):
    """What must hold for a setting to take effect.

    Args:
        holds: Gets all settings by name, the training data as "data", and as "optimizer_takes" a function
            that tells whether the torch optimiser has an argument.
        otherwise: Why the setting has no effect if it does not hold, with the remedy.
    """

    holds: Callable[[Mapping[str, Any]], object]
    otherwise: str


Settings = dict[str, tuple[Condition, ...]]
"""Settings by name, each with the conditions under which it takes effect."""


def uses(names: str, *conditions: Condition) -> Settings:
    """Settings for a `Declaration`, to be joined with `|`.

    Args:
        names: The settings, separated by spaces, such as "loss trainer.max_epochs".
        *conditions: What must hold for them to take effect.
    """
    return dict.fromkeys(names.split(), conditions)


@dataclass(frozen=True)
class DataNeeds:
    """The data that a model takes. A fit refuses any other.

    Args:
        exposure: Whether it needs deaths and exposures under any loss, and cannot do with rates alone.
        single_years: Whether it needs single ages and single years.
        least_populations: The fewest populations that it can be fitted to.
        covariates: Whether it reads a table of covariates.
    """

    exposure: bool = False
    single_years: bool = False
    least_populations: int = 1
    covariates: bool = False


@dataclass(frozen=True)
class Declaration:
    """What a model says about itself.

    Args:
        settings: The settings of `fit` that it uses, as `uses` gives them. Any other gives a warning when it is set.
            None declares nothing, and leaves the warnings to the fits that the model makes.
        parts: The models to which it hands its settings. It uses whatever one of them uses.
        withheld: Settings of the parts that it overrules, each with the reason, or with the condition under which it
            does not.
        data: The data that it takes.
        losses: The names of the losses that train it, the default first.
        solver: How it is fitted by default, in a few words.
        intervals: Where its intervals come from, in a few words.
        family: Which routine fits it. A "procedure" has a method `fit` of its own.
        gives_module: Whether a procedure gives what it has chosen as one module, by its method `trainable`.
        tied_parts: The arguments that hold the models whose paths it makes agree. What changes paths, as a calibration
            does, is applied to each of those, and not to the result.
    """

    settings: Settings | None = None
    parts: tuple["Declaring | str", ...] = ()
    withheld: Mapping[str, str | Condition] = field(default_factory=dict)
    data: DataNeeds = field(default_factory=DataNeeds)
    losses: tuple[str, ...] = ()
    solver: str = ""
    intervals: str = ""
    family: Literal["factor", "hybrid", "network", "procedure"] = "procedure"
    gives_module: bool = False
    tied_parts: tuple[str, ...] = ()

    @property
    def is_module(self) -> bool:
        """Whether `mortorch.to_module` takes the model. A module trains on any loss."""
        return self.family != "procedure" or self.gives_module

    def using(self, settings: Settings) -> "Declaration":
        """The declaration with more settings, or with other conditions for some.

        Args:
            settings: As `uses` gives them.
        """
        return replace(self, settings=(self.settings or {}) | settings)

    def resolved_parts(self) -> list["Declaring"]:
        """The parts as objects. Shipped weights are not read for this, and count as a model that declares nothing."""
        return [
            (named("model", part) if part in names_in("model") else Model()) if isinstance(part, str) else part
            for part in self.parts
        ]

    def with_those_of_parts(self) -> list["Declaration"]:
        """This declaration and those of its parts, at any depth."""
        return [self, *(inner for part in self.resolved_parts() for inner in part.declaration().with_those_of_parts())]

    def all_needs(self) -> DataNeeds:
        """The data that both the model and all of its parts take."""
        needs = [declaration.data for declaration in self.with_those_of_parts()]
        return DataNeeds(*map(max, zip(*map(astuple, needs), strict=True)))


class Declaring(Protocol):
    """A model or a predictor."""

    def declaration(self) -> Declaration: ...


class Model(Storable):
    """Whatever `mortorch.fit` can fit: a description without data."""

    def declaration(self) -> Declaration:
        """The settings that the model uses, the data that it takes, and how it is fitted."""
        return Declaration()


NO_DRIFT = "its dynamics estimate no drift"
WITH_COUNTING_LOSS = Condition(
    lambda given: given["loss"] is None or given["loss"].needs_exposure, "its loss does not count deaths"
)
_WITH_BOOTSTRAP = Condition(lambda given: given["intervals.bootstrap"], "there is no bootstrap (intervals=bootstrap)")
_WITH_REFITS = Condition(lambda given: given["intervals.parameters"], "intervals.parameters is off")
_OBSERVED_ALREADY = "its bounds are for observed rates already"
_WITHOUT_NOISE = Condition(lambda given: not given["intervals.noise"], _OBSERVED_ALREADY)
_WITH_CLIPPING = Condition(lambda given: given["trainer.gradient_clip_val"], "trainer.gradient_clip_val is not set")
_WITH_LOGGING_CALLBACKS = Condition(
    lambda given: given["trainer.callbacks"] and (given["trainer.logger"] or given["trainer.log_dir"]),
    "losses are logged by epoch; it spaces what trainer.callbacks write to a logger",
)
_CHOOSES_A_DEVICE = Condition(lambda given: isinstance(given["trainer.devices"], list), "it is fitted on one device")
_WITH_RESUMING = Condition(lambda given: given["trainer.resume_dir"], "trainer.resume_dir is not set")
_NOT_NEWTON = Condition(
    lambda given: given["trainer.optimizer"] != "newton",
    "only a torch optimiser such as adam can train it",
)


def _optimizer_takes(keyword: str) -> Condition:
    return Condition(lambda given: given["optimizer_takes"](keyword), f"its optimiser takes no {keyword}")


def schedule_interval(by_default: bool) -> Settings:
    """The setting `trainer.schedule_interval`, which needs a schedule.

    Args:
        by_default: Whether it moves the model's own schedule, if the user gives none.
    """
    without = ("constant",) if by_default else ("constant", None)
    has_schedule = Condition(
        lambda given: given["trainer.schedule"] not in without, "trainer.schedule names no schedule"
    )
    return uses("trainer.schedule_interval", has_schedule)


def projected_indices(*defaults: tuple[str, Dynamics]) -> Settings:
    """The settings of a model whose indices are projected by dynamics.

    Args:
        *defaults: For each kind of index, the setting that names its dynamics, and the model's own choice.
    """
    has_drift = Condition(
        lambda given: any((given[setting] or default).estimates_drift for setting, default in defaults),
        NO_DRIFT,
    )
    dynamics = " ".join(setting for setting, _ in defaults)
    return uses(f"{dynamics} intervals.process intervals.poisson") | uses("intervals.drift", has_drift)


# What several kinds of model use. Every model uses the first.
FORECASTING = uses("seed intervals.level intervals.paths trainer.progress")
BOOTSTRAP = (
    uses("intervals.bootstrap", _WITH_REFITS)
    | uses("intervals.parameters", _WITH_BOOTSTRAP)
    | uses("intervals.replicates", _WITH_BOOTSTRAP, _WITH_REFITS)
)
COUNTING_NOISE = uses("intervals.noise") | uses("intervals.poisson", _WITHOUT_NOISE)
ONE_DEVICE = uses("trainer.accelerator trainer.deterministic") | uses("trainer.devices", _CHOOSES_A_DEVICE)
LOGGING = uses("trainer.logger trainer.callbacks trainer.log_dir") | uses(
    "trainer.log_every_n_steps", _WITH_LOGGING_CALLBACKS
)
GRADIENT_METHOD = (
    uses("trainer.optimizer", _NOT_NEWTON)
    | uses("trainer.max_epochs trainer.schedule trainer.early_stopping trainer.gradient_clip_val")
    | uses("trainer.learning_rate", _optimizer_takes("lr"))
    | uses("trainer.weight_decay", _optimizer_takes("weight_decay"))
    | uses("trainer.gradient_clip_algorithm", _WITH_CLIPPING)
    | schedule_interval(by_default=True)
)
ENSEMBLE_TRAINING = (
    GRADIENT_METHOD
    | LOGGING
    | uses("ensemble.size ensemble.bootstrap ensemble.chunk ensemble.first_member")
    | uses("trainer.batch_size trainer.precision trainer.resume_dir")
    | uses("trainer.accelerator trainer.devices trainer.num_nodes trainer.deterministic")
    | uses("trainer.save_every", _WITH_RESUMING)
)

ALL_LOSSES = ("poisson", "mae", "mse", "wmae", "wmse", "negative_binomial", "binomial", "robust_poisson")


def of_a_mixture(parts: Sequence[Declaring | str]) -> Declaration:
    """The declaration of an average, whose bounds are for observed rates as soon as those of one part are."""
    mixture = Declaration({}, tuple(parts), solver="those of its models", intervals="mixture of its models")
    is_underlying = Condition(
        lambda given: not any(_has_observed_bounds(inner, given) for inner in mixture.with_those_of_parts()),
        _OBSERVED_ALREADY,
    )
    return replace(mixture, withheld={"intervals.poisson": is_underlying})


def _has_observed_bounds(declaration: Declaration, given: Mapping[str, Any]) -> bool:
    """Whether it has them without `intervals.poisson`."""
    is_calibrated = declaration.withheld.get("intervals.poisson") == _OBSERVED_ALREADY
    return is_calibrated or ("intervals.noise" in (declaration.settings or {}) and given["intervals.noise"])


def of_a_calibration(part: Declaring | str) -> Declaration:
    """The declaration of a calibrated model. Its bounds count deaths, whatever those of its part do."""
    plain = Declaration({}, (part,), solver="that of its model", intervals="calibrated on backtests")

    def noise_moves_paths(given: Mapping[str, Any]) -> bool:
        has_rates_only = given["data"] is not None and not given["data"].has_exposure
        return has_rates_only or any(inner.family == "network" for inner in plain.with_those_of_parts())

    noise = Condition(noise_moves_paths, "calibrated bounds are always for observed rates")
    return replace(plain, withheld={"intervals.poisson": _OBSERVED_ALREADY, "intervals.noise": noise})


def only_if(condition: Condition, settings: Settings) -> Settings:
    """The settings under one more condition."""
    return {name: (condition, *conditions) for name, conditions in settings.items()}


def losses_with_default(default: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys((default, *ALL_LOSSES)))


def for_fine_tuning(declaration: Declaration, members: int) -> Declaration:
    """The declaration of a trained ensemble, from that of its model."""
    keeps_size = Condition(lambda given: given["ensemble.size"] == members, "fine-tuning keeps the members")
    return declaration.using(uses("ensemble.size", keeps_size))
