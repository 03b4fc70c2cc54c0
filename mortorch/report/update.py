"""The entry `update` of metrics.json, in the words that the terminal and the report share."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from mortorch.actuarial.update.result import END, START

_LABELS = ("population", "age")
_DIGITS = 5


def changes(update: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each value, with as many decimals in every step as show the value to five digits."""
    decimals = _decimals(update)

    def text(name: str, entry: Any) -> Any:
        return entry if name in _LABELS else f"{entry:{'' if name in (START, END) else '+'}z,.{decimals}f}"

    return pd.DataFrame({name.capitalize(): text(name, row[name]) for name in row} for row in update["values"])


def deaths(update: Mapping[str, Any]) -> pd.DataFrame:
    """Data without exposures has sums of rates, which need decimals."""
    decimals = 0 if all(row["expected"] >= 100 for row in update["deaths"]) else 2
    return pd.DataFrame(
        {"Population": row["population"], "Year": str(row["year"])}
        | {name.capitalize(): f"{row[name]:,.{decimals}f}" for name in ("actual", "expected")}
        | {"Actual / expected": f"{row['ratio']:.1%}"}
        for row in update["deaths"]
    )


def carriers(update: Mapping[str, Any]) -> dict[str, str]:
    """For each part that the gradients trace to cells, where it comes from."""
    form = f"+z,.{_decimals(update)}f"

    def sentence(row: Mapping[str, Any]) -> str:
        years = ", ".join(f"{year} ({size:{form}})" for year, size in row["years"])
        ages = ", ".join(f"{age}-{age + 9} ({size:{form}})" for age, size in row["ages"])
        return (
            f"Summed over all values, the step '{row['part']}' is {row['change']:{form}}. The gradients trace "
            f"{row['explained']:{form}} to cells, and leave {row['remainder']:{form}}."
        ) + f" Most comes from {years}, and from the ages {ages}." * bool(years)

    return {row["part"]: sentence(row) for row in update["linear"]}


def _decimals(update: Mapping[str, Any]) -> int:
    largest = max(abs(row[name]) for row in update["values"] for name in (START, END))
    return max(0, _DIGITS - 1 - math.floor(math.log10(largest or 1)))
