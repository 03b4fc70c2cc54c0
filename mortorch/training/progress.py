"""The progress bar of training, and of long predictions, valuations and tables."""

import sys
from typing import Any

from tqdm.auto import tqdm

_SECONDS_BETWEEN_UPDATES, _SECONDS_BETWEEN_LINES_OF_A_LOG = 0.5, 15
_SECONDS_WITHOUT_BAR = 2


def time_bar(label: str, total: int, shown: bool, **settings: Any) -> "tqdm[Any]":
    """It shows the time gone and left, and vanishes at the end. `settings` are further arguments of tqdm."""
    return tqdm(
        desc=label,
        total=total,
        mininterval=_SECONDS_BETWEEN_UPDATES if sys.stderr.isatty() else _SECONDS_BETWEEN_LINES_OF_A_LOG,
        leave=False,
        disable=not shown,
        bar_format="{l_bar}{bar}| {elapsed} gone, {remaining} left",
        **settings,
    )


def delayed_bar(label: str, total: int, shown: bool) -> "tqdm[Any]":
    """Quick work never shows it."""
    return time_bar(label, total, shown, delay=_SECONDS_WITHOUT_BAR)
