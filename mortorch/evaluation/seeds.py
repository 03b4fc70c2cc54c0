"""Finds the runs that differ only in their seed."""

import re
from collections.abc import Mapping, Sequence

_SEED_SETTING = re.compile(r"\+*seed=(.*)")
_SEED_IN_LABEL = re.compile(r"(?:^|[ _/,]+)\+*seed[ =_]?\d+")


def seed_groups(overrides: Mapping[str, Sequence[str]], default_seed: int = 0) -> dict[str, str]:
    """The `groups` of a leaderboard, from each entry's settings, such as ["model=cnn", "seed=1"].

    A row is named by the words that the labels of its entries share. A repeat of a seed stays a row of
    its own, since it would understate the spread.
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


def members_of(labels: Sequence[str], groups: Mapping[str, str] | None) -> dict[str, list[str]]:
    """The entries of each row."""
    members: dict[str, list[str]] = {}
    for label in labels:
        members.setdefault((groups or {}).get(label, label), []).append(label)
    return members
