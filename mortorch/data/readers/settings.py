"""What the user says about a source. It overrules all that the source says of itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

import pandas as pd

from mortorch._utils.arguments import Key, Wanted
from mortorch.data.grid import Sex
from mortorch.data.readers.config_group import key_of
from mortorch.data.readers.labelled_values import RATIOS
from mortorch.data.readers.words.headers import LABEL_ROLES, LabelRole
from mortorch.data.readers.words.labels import parse_sex, tidy
from mortorch.data.readers.words.vocabulary import QUANTITIES, Quantity, family_of, phrase_of
from mortorch.errors import MortorchError

_QUANTITY_NAMES = ", ".join([*QUANTITIES, "population"])

# The types of the arguments of `read`.
TableSource = Annotated[str | Path | pd.DataFrame, Key("the source"), Wanted("a path or a DataFrame")]
# Offices code their regions by numbers.
Names = Annotated[str | float | Sequence[str | float], Wanted("a name or a list of names")]
ColumnsByRole = Annotated[
    Mapping[Literal[LabelRole, "cause", Quantity, "population"], Any],
    Wanted(
        f"a mapping such as {{age:Alder}} from roles ({', '.join(LABEL_ROLES)}, cause, {_QUANTITY_NAMES}) to columns"
    ),
]
Unit = Annotated[
    str | float | Mapping[Literal[Quantity, "population"], str | float],
    Wanted(f"such as per_1000, thousands or 1000, or a mapping from quantities ({_QUANTITY_NAMES}) to those"),
]
SexCodes = Annotated[Mapping[Any, Sex], Wanted("a mapping from codes to female, male or total, as in {1:male}")]

OpenAge = Annotated[bool | int, Wanted("the first age of the open last group, or true, or false for a closed one")]


@dataclass(frozen=True)
class Settings:
    """The arguments of `mortorch.read` that say how to understand a table."""

    columns: Mapping[Any, Any] = field(default_factory=dict)
    quantity: str | None = None
    decimal: str | None = None
    unit: Any = None
    sex_codes: Mapping[Any, str] = field(default_factory=dict)
    sex: str | None = None
    open_age: int | bool | None = None

    def __post_init__(self) -> None:
        for unit in self.unit.values() if isinstance(self.unit, Mapping) else [self.unit or 1]:
            _scale(unit)

    def scale_of(self, quantity: str, several_counts: bool) -> float | None:
        """A unit such as per_1000 is for rates and thousands for counts. A bare number is for whichever there is."""
        if isinstance(self.unit, Mapping):
            units = [unit for name, unit in self.unit.items() if name == quantity]
            units += [unit for name, unit in self.unit.items() if family_of(name) == family_of(quantity)]
            return _scale(units[0]) if units else None
        if self.unit is None:
            return None
        phrase = phrase_of(str(self.unit))
        if phrase.scale and ("per" in phrase.tags) != (quantity in RATIOS):
            return None
        if several_counts and quantity not in RATIOS:
            raise MortorchError(
                f"{key_of('unit')}={self.unit} could be for deaths or exposures; "
                f"say which, as in {{exposure:{self.unit}}}"
            )
        return _scale(self.unit)

    def sex_of(self, label: object) -> str | None:
        codes = {_code(code): sex for code, sex in self.sex_codes.items()}
        return codes.get(_code(label)) or parse_sex(label)


def _code(label: object) -> str:
    return tidy(label).removesuffix(".0")


def _scale(unit: Any) -> float:
    phrase = phrase_of(str(unit))
    if isinstance(unit, str) and phrase.scale and not phrase.unknown:
        return phrase.scale
    if isinstance(unit, bool) or not isinstance(unit, int | float) or not 1 <= unit < float("inf"):
        raise MortorchError(
            f"{key_of('unit')} must be such as per_1000, percent or thousands, or the number in it (1000), not {unit!r}"
        )
    return float(unit)
