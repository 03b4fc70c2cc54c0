"""The config group under which the settings of a reading stand, so that messages advise the right key.

One reader serves several groups. Within `settings_under("adjust")`, every error, warning and note says
adjust.columns where it would otherwise say data.columns, which would change another file. A table that has no
settings, such as one of covariates, is read `without_settings`, and messages advise changing the file.
"""

from collections.abc import Iterator
from contextlib import _GeneratorContextManager, contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, cast

from mortorch._utils.arguments import Checkable, checked

MAIN_GROUP = "data"
_group = ContextVar("config_group_of_the_reading", default=MAIN_GROUP)


@contextmanager
def settings_under(group: str) -> Iterator[None]:
    """Tells the readers where the user gives their settings. A new thread needs a copy of the context.

    Args:
        group: The config group, such as "adjust".
    """
    token = _group.set(group)
    try:
        yield
    finally:
        _group.reset(token)


def without_settings() -> _GeneratorContextManager[None]:
    """For a table that no setting describes. It also serves as a decorator."""
    return settings_under("")


def has_settings() -> bool:
    """Whether a message can advise a setting at all."""
    return bool(_group.get())


def key_of(setting: str) -> str:
    """The config key of a reader's setting, such as data.columns."""
    return f"{_group.get()}.{setting}"


def reads_main_data() -> bool:
    """Whether keys that only the group `data` has, such as data.weekly, can be advised."""
    return _group.get() == MAIN_GROUP


def checked_under_group(reader: Checkable) -> Checkable:
    """Like `checked`, with the group that holds at the time of the call."""
    checked_under = cache(lambda group: checked(group)(reader))

    @wraps(checked_under(MAIN_GROUP))
    def checking(*args: Any, **kwargs: Any) -> Any:
        return checked_under(_group.get())(*args, **kwargs)

    return cast(Checkable, checking)
