"""Other settings for a predictor that is not fitted again."""

from collections.abc import Mapping
from typing import Any

from mortorch.training.fitted import Fitted
from mortorch.training.idle_settings import idle_settings

NOT_REFITTED = "it is not fitted again"
_OF_A_FORECAST = ("seed", "trainer.accelerator", "trainer.progress")


def reused_with(fitted: Fitted, settings: Mapping[str, Any]) -> tuple[Fitted, dict[str, str]]:
    """The predictor with those settings that need no new fit, and the reason for each of the others.

    `settings` are named as in `Options.by_name`. Whatever they leave out stays as it was saved.
    """
    saved = fitted.options.by_name()
    changes = {name: value for name, value in settings.items() if name == "weights" or value != saved[name]}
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
