"""What the user says about a source. It overrules all that the source says of itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mortorch.data.grid import SEXES
from mortorch.data.readers.labelled_values import RATIOS
from mortorch.data.readers.labels import parse_sex, tidy
from mortorch.data.readers.tables.headers import LABEL_ROLES
from mortorch.data.readers.tables.vocabulary import QUANTITIES, family_of, phrase_of
from mortorch.errors import MortorchError, check_choice, check_type


@dataclass(frozen=True)
class Settings:
    """See `mortorch.read`."""

    columns: Mapping[str, Any] = field(default_factory=dict)
    quantity: str | None = None
    decimal: str | None = None
    unit: Any = None
    sex_codes: Mapping[Any, str] = field(default_factory=dict)
    sex: str | None = None

    def __post_init__(self) -> None:
        check_type("data.columns", self.columns, Mapping, "a mapping from roles to columns, as in {age:Alder}")
        check_type("data.sex_codes", self.sex_codes, Mapping, "a mapping such as {1:male,2:female}")
        for role in self.columns:
            check_choice("a key of data.columns", role, [*LABEL_ROLES, *QUANTITIES, "population"])
        check_choice("data.quantity", self.quantity, (None, *QUANTITIES))
        check_choice("data.decimal", self.decimal, (None, ".", ","))
        check_choice("data.sex", self.sex, (None, *SEXES))
        for sex in self.sex_codes.values():
            check_choice("each value of data.sex_codes", sex, SEXES)
        for quantity, unit in self.unit.items() if isinstance(self.unit, Mapping) else [("rate", self.unit or 1)]:
            check_choice("a key of data.unit", quantity, (*QUANTITIES, "population"))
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
                f"data.unit={self.unit} could be for deaths or exposures; say which, as in {{exposure:{self.unit}}}"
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
            f"data.unit must be such as per_1000, percent or thousands, or the number in it (1000), not {unit!r}"
        )
    return float(unit)
