"""The parts of a report."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Section:
    """`content` is a table, a dict of labelled texts, a list of charts, a matplotlib Figure or an `Explorer`.

    A `plain` table gets labels in words, shares in percent and its best scores in bold. `links` leads
    from the entries of a table's first column to other files. A `folded` section opens on a click.
    """

    content: Any
    explanation: str = ""
    plain: bool = True
    links: Mapping[str, str] = field(default_factory=dict)
    folded: bool = False
