"""The warning of a model that reads log rates, where a cell has no deaths."""

from mortorch.data import MortalityData
from mortorch.errors import by_number, counted, warn


def report_empty_cells(data: MortalityData) -> dict[str, int]:
    """Warns of the cells whose log rate is a substitute, and counts them for the summary."""
    empty = int((data.mask & (data.deaths == 0)).sum())
    if not empty:
        return {}
    cells, they_count = counted(empty, "cell has", "cells have"), by_number(empty, "it counts", "they count")
    warn(f"{cells} no deaths; where a log rate is needed, {they_count} half a death")
    return {"substituted_cells": empty}
