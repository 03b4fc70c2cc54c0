"""Other settings for a predictor that is not fitted again."""

from collections.abc import Mapping
from typing import Any

from mortorch.training.fitted import Fitted
from mortorch.training.idle_settings import changed_settings, idle_settings
from mortorch.training.options import Options

NOT_REFITTED = "it is not fitted again"
_OF_A_FORECAST = ("seed", "trainer.accelerator", "trainer.progress")


def settings_named(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that these keywords of `fit` give, by name. A dict gives its keys, and `Intervals` all of them."""
    options = Options(**keywords)
    changed = changed_settings(options)

    def is_given(name: str) -> bool:
        group, _, key = name.partition(".")
        if isinstance(keywords.get(group), Mapping):
            return key in keywords[group]
        return keywords.get(group) is not None and (not key or group == "intervals" or name in changed)

    return {name: value for name, value in options.by_name().items() if is_given(name)}


def reused_with(fitted: Fitted, settings: Mapping[str, Any]) -> tuple[Fitted, dict[str, str]]:
    """The predictor with those settings that need no new fit, and the reason for each of the others.

    `settings` are named as in `Options.by_name`. Whatever they leave out stays as it was saved.
    """
    saved = fitted.options.by_name()
    changes = {
        name: value for name, value in settings.items() if name in ("weights", "validation") or value != saved[name]
    }
    usable = {
        name: value
        for name, value in changes.items()
        if name.startswith("intervals.") or name in _OF_A_FORECAST or fitted.projects_with(name, value)
    }
    idle = {name: NOT_REFITTED for name in changes if name not in usable}
    if not usable:
        return fitted, idle
    options = fitted.options.with_settings(usable)
    unused = idle_settings(fitted, fitted.holdings().history, options)
    idle |= {name: reason for name, reason in unused.items() if name in usable and name not in _OF_A_FORECAST}
    return fitted.with_arguments(options=options), idle
