"""Holds the settings of a fit against the model's declaration, and names those that cannot take effect."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

from mortorch.data import MortalityData
from mortorch.dynamics import RandomWalk
from mortorch.errors import by_number, warn
from mortorch.models.declaration import Declaration, Declaring
from mortorch.training.optimisation import optimizer_takes
from mortorch.training.options import DefaultFolder, Options

# Values that ask for nothing, besides each setting's default. The random walk is the command's default.
_NEUTRAL_VALUES = {
    "dynamics": RandomWalk(),
    "trainer.accelerator": "cpu",
    "trainer.early_stopping": 0,
    "trainer.gradient_clip_val": 0,
    "trainer.validation_share": 0,
    "trainer.weight_decay": 0,
}
# A model passes over most settings that it does not use, but would stumble over these.
_RESET_IF_IDLE = (
    "loss",
    "ensemble.size",
    "intervals.out_of_bag",
    "trainer.deterministic",
    "trainer.learning_rate",
    "trainer.optimizer",
    "trainer.validation_share",
    "trainer.weight_decay",
)

_is_reported = ContextVar("idle_settings_are_reported", default=False)
_tolerated: ContextVar[Collection[str]] = ContextVar("settings_that_may_be_idle", default=())


def changed_settings(options: Options) -> list[str]:
    """The names of the settings by which the user asks for something."""
    return [name for name, value in options.by_name().items() if _asks_for_something(name, value)]


def _asks_for_something(name: str, value: Any) -> bool:
    if value is None or isinstance(value, DefaultFolder):
        return False
    if name == "weights":  # every model leaves out the cells of weight 0
        return bool(((value != 0) & (value != 1)).any())
    if name in ("shrink", "trainer.callbacks", "trainer.logger"):
        return bool(value)
    return value not in (_defaults()[name], _NEUTRAL_VALUES.get(name))


@cache
def _defaults() -> dict[str, Any]:
    return Options().by_name()


def idle_settings(model: Declaring, data: MortalityData | None, options: Options) -> dict[str, str]:
    """The settings that are set and cannot take effect, each with the reason if there is more to say.

    Without `data`, only the settings of a forecast are judged.
    """
    names = [name for name in changed_settings(options) if data is not None or name.startswith("intervals.")]
    if not names:
        return {}
    facts = {"data": data, "optimizer_takes": partial(optimizer_takes, options.trainer)}
    return _idle_among(names, model.declaration(), options.by_name() | facts)


def declares_all_settings(model: Declaring) -> bool:
    """Whether the model and all of its parts say which settings they use."""
    return all(declaration.settings is not None for declaration in model.declaration().with_those_of_parts())


def _idle_among(names: list[str], declaration: Declaration, given: Mapping[str, Any]) -> dict[str, str]:
    if declaration.settings is None:
        return {}
    idle_in_parts = [_idle_among(names, part.declaration(), given) for part in declaration.resolved_parts()]
    idle = {}
    for name in names:
        reasons = [part.get(name) for part in idle_in_parts]
        if name in declaration.settings:
            unmet = (condition.otherwise for condition in declaration.settings[name] if not condition.holds(given))
            reasons.append(next(unmet, None))
        withheld = declaration.withheld.get(name)
        if isinstance(withheld, str):
            idle[name] = withheld
        elif withheld is not None and not withheld.holds(given):
            idle[name] = withheld.otherwise
        elif None not in reasons:
            idle[name] = next(filter(None, reasons), "")
    return idle


def warn_of_idle(idle: Mapping[str, str], subject: str) -> None:
    """One warning that names all these settings, grouped by their reasons."""
    idle = {name: reason for name, reason in idle.items() if name not in _tolerated.get()}
    sentences = []
    for reason in dict.fromkeys(idle.values()):
        names = [_spelled(name) for name in idle if idle[name] == reason]
        sentence = f"{', '.join(names)} {by_number(len(names), 'has', 'have')} no effect on {subject}"
        sentences.append(f"{sentence}, since {reason}" if reason else sentence)
    if sentences:
        warn(". ".join(sentences))


@contextmanager
def tolerated(names: Collection[str]) -> Iterator[None]:
    """No warning names these settings, which a packaged experiment has chosen for several models at once."""
    token = _tolerated.set({*_tolerated.get(), *names})
    try:
        yield
    finally:
        _tolerated.reset(token)


def _spelled(name: str) -> str:
    return "the size of weights above 0" if name == "weights" else name


@contextmanager
def reported_once(model: Declaring, idle: Mapping[str, str]) -> Iterator[None]:
    """Warns of the idle settings. The fits and forecasts that the model makes inside do not warn again."""
    if not _is_reported.get():
        warn_of_idle(idle, type(model).__name__)
    token = _is_reported.set(_is_reported.get() or model.declaration().settings is not None)
    try:
        yield
    finally:
        _is_reported.reset(token)


def without_idle(options: Options, idle: Mapping[str, str]) -> Options:
    """The options that the model can work with."""
    return options.with_settings({name: _defaults()[name] for name in _RESET_IF_IDLE if name in idle})
