"""The record of one step between a model's forecast and the one that is used."""

from typing import Literal, NamedTuple


class Transform(NamedTuple):
    """One of a forecast's `transforms`.

    Args:
        kind: "steered" changes the course of the rates, "summed" pools or reconciles populations, "closed" gives the
            oldest ages a law, and "adjusted" moves the forecast to a user's own table or portfolio.
        description: A sentence for summaries, reports and workbooks.
        ages: The first and the last age to which the law is fitted, or between which the steering changes with age.
        parts: The populations of each sum that was reconciled.
    """

    kind: Literal["steered", "summed", "closed", "adjusted"]
    description: str
    ages: tuple[int, int] | None = None
    parts: frozenset[frozenset[str]] = frozenset()
