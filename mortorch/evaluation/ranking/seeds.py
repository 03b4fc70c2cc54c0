"""Finds the runs that differ only in their seed."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

from mortorch._utils.arguments import checked

_SEED_SETTING = re.compile(r"\+*seed=(.*)")
_SEED_IN_LABEL = re.compile(r"(?:^|[ _/,]+)\+*seed[ =_]?\d+")


@checked()
def seed_groups(overrides: Mapping[str, Sequence[str]], default_seed: int = 0) -> dict[str, str]:
    """The `groups` of a leaderboard, from each entry's settings, such as ["model=cnn", "seed=1"].

    A row is named by the words that the labels of its entries share. A repeat of a seed stays a row of
    its own, since it would understate the spread.

    Args:
        overrides: The settings of each entry, by its label.
        default_seed: The seed of an entry that names none.
    """
    alike: dict[frozenset[str], dict[str, str]] = {}
    for label, words in overrides.items():
        seeds = [found[1] for word in words if (found := _SEED_SETTING.fullmatch(word))]
        others = frozenset(word for word in words if not _SEED_SETTING.fullmatch(word))
        alike.setdefault(others, {}).setdefault(seeds[-1] if seeds else str(default_seed), label)
    groups: dict[str, str] = {}
    for labels in (list(by_seed.values()) for by_seed in alike.values() if len(by_seed) > 1):
        first, *rest = (_SEED_IN_LABEL.sub("", label).split() for label in labels)
        row = " ".join(word for word in first if all(word in other for other in rest))
        if not row or row in groups.values() or (row in overrides and row not in labels):
            row = " + ".join(labels)
        groups |= dict.fromkeys(labels, row)
    return groups


def settings_of(entry: Any, seed: int) -> list[str]:
    """An entry of `mortorch.compare` as settings for `seed_groups`. `seed` is the one with which it is fitted."""
    model, options = entry if isinstance(entry, tuple) else (entry, {})
    others = [f"{name}={_identity(value)}" for name, value in options.items() if name != "seed"]
    return [f"model={_identity(model)}", *others, f"seed={seed}"]


def _identity(value: Any) -> str:
    """Plain values count by their content. A module or a tensor equals only itself, since its text hides much."""
    if isinstance(value, str | int | float | None):
        return repr(value)
    if isinstance(value, list | tuple):
        return str([_identity(entry) for entry in value])
    if isinstance(value, Mapping):
        return str(sorted((str(name), _identity(entry)) for name, entry in value.items()))
    if is_dataclass(value) and not isinstance(value, type):
        return f"{id(type(value))} {[_identity(getattr(value, field.name, None)) for field in fields(value)]}"
    return f"object {id(value)}"


def members_of(labels: Sequence[str], groups: Mapping[str, str] | None) -> dict[str, list[str]]:
    """The entries of each row."""
    members: dict[str, list[str]] = {}
    for label in labels:
        members.setdefault((groups or {}).get(label, label), []).append(label)
    return members
