"""Matches the names in a user's table with those of the data, whatever their letter case."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable


def respelled(labels: Iterable[str], names: Iterable[str]) -> dict[str, str]:
    """For each label, the name that differs from it only in letter case if there is just one, or else the label."""
    labels, spellings = dict.fromkeys(labels), defaultdict(list)
    for name in set(names):
        spellings[_folded(name)].append(name)
    alike = Counter(_folded(label) for label in labels)
    only = {folded: found[0] for folded, found in spellings.items() if len(found) == alike[folded] == 1}
    return {label: only.get(_folded(label), label) for label in labels}


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
