"""Finds the runs that differ only in their seed."""

import re
from collections.abc import Mapping, Sequence

from mortorch._utils.arguments import checked
from mortorch.errors import listing, warn
from mortorch.training.storage.identity import Identity

SPREAD_ENDING = "_sd"  # of the column with a score's standard deviation over seeds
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
        first, *rest = (without_seed(label).split() for label in labels)
        row = " ".join(word for word in first if all(word in other for other in rest))
        if not row or row in groups.values() or (row in overrides and row not in labels):
            row = " + ".join(labels)
        groups |= dict.fromkeys(labels, row)
    return groups


def seed_rows(identities: Mapping[str, Identity]) -> dict[str, str]:
    """The `groups` of a leaderboard. Runs are seeds of each other only if their other settings, data and code agree."""
    unseeded = {label: identity.without_seed() for label, identity in identities.items()}
    first_with_settings: dict[frozenset[tuple[str, str]], str] = {}
    for label, identity in unseeded.items():
        first = first_with_settings.setdefault(frozenset(identity.settings.items()), label)
        is_other_seed = identities[label].settings != identities[first].settings
        if is_other_seed and (changes := identity.changes_from(unseeded[first])):
            warn(f"{first} and {label} are not averaged as seeds, since more differs: {listing(changes)}")
    return seed_groups(
        {label: [unseeded[label].digest, f"seed={identities[label].settings.get('seed')}"] for label in identities}
    )


def without_seed(label: str) -> str:
    return _SEED_IN_LABEL.sub("", label).strip()


def members_of(labels: Sequence[str], groups: Mapping[str, str] | None) -> dict[str, list[str]]:
    """The entries of each row."""
    members: dict[str, list[str]] = {}
    for label in labels:
        members.setdefault((groups or {}).get(label, label), []).append(label)
    return members
