"""Finds the columns that label a table's rows: age, year, sex and unit."""

from collections.abc import Callable
from typing import Any

from mortorch.data.readers.config_group import key_of
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.settings import Settings
from mortorch.data.readers.words.headers import LABEL_ROLES, header_of, sex_of, squashed
from mortorch.data.readers.words.labels import is_total, is_unknown, parse_age, parse_sex, parse_year, tidy
from mortorch.data.readers.words.vocabulary import QUANTITIES, phrase_of
from mortorch.errors import MortorchError, listing

MOST_LABELS = 30  # a column with more different cells holds no sexes, units or quantities
_PARSERS: dict[str, Callable[[object], object]] = {"age": parse_age, "year": parse_year, "sex": parse_sex}


def mapped_columns(table: Table, settings: Settings) -> dict[str, Any]:
    """The columns that the user has named, by role."""
    roles = {}
    for role, wanted in settings.columns.items():
        found = []
        for name in wanted if isinstance(wanted, list | tuple) else [wanted]:
            found += [column for column in table.frame.columns if tidy(column) == tidy(name)][:1]
            if not found or tidy(found[-1]) != tidy(name):
                raise MortorchError(f"{table.source} has no column {name!r}; it has {listing(table.shown_columns, 20)}")
        roles[role] = found if role == "population" else found[0]
    return roles


def find_labels(table: Table, mapped: dict[str, Any]) -> dict[str, Any]:
    """The columns of age, year, sex and unit."""
    labels = {role: column for role, column in mapped.items() if role not in QUANTITIES}
    free = free_columns(table, mapped)
    if len({sex_of(column) for column in free} - {None}) > 1:  # beside F, the column T is a sex
        free = [column for column in free if not sex_of(column)]
    for role in (*LABEL_ROLES, "unit", "power"):
        found = [] if role in labels else [column for column in free if header_of(column).role == role]
        if role == "unit":  # it may as well name the units of an organisation
            found = [column for column in found if _holds_units(table, column)]
        found = [column for column in found if table.frame[column].notna().any()] or found
        found = [column for column in found if squashed(column) not in ("x", "t")] or found
        if len(found) > 1 and not _say_the_same(table, found, role):
            raise MortorchError(
                f"{table.source}: columns {listing(found)} could each be {role}; choose in {key_of('columns')}"
            )
        if found:
            labels[role] = found[0]
            if doubt := header_of(found[0]).doubt:
                raise not_understood(table, found[0], doubt, role)
    return labels


def sex_by_content(table: Table, columns: list[Any]) -> dict[str, Any]:
    """A column without a usual name whose cells spell out sexes. Labels such as female stay part of a name."""
    for column in columns:
        cells = table.frame[column].dropna().unique()
        words = [cell for cell in cells[:MOST_LABELS] if not (is_total(cell) or is_unknown(cell))]
        sexes = set(map(parse_sex, words))
        spelled = any(len(tidy(word)) > 1 for word in words) or sexes == {"female", "male"}
        if spelled and None not in sexes and sexes & {"female", "male"}:
            return {"sex": column}
    return {}


def free_columns(table: Table, taken: dict[str, Any]) -> list[Any]:
    used = [*taken.values(), *taken.get("population", [])]
    return [column for column in table.frame.columns if column not in used]


def _holds_units(table: Table, column: Any) -> bool:
    phrases = [phrase_of(str(cell)) for cell in table.frame[column].dropna().unique()[:MOST_LABELS]]
    return table.office.has_flags or any(phrase.scale or (phrase.tags and not phrase.unknown) for phrase in phrases)


def _say_the_same(table: Table, columns: list[Any], role: str) -> bool:
    """Offices give a code and its label side by side."""
    rows = table.frame[columns].drop_duplicates()
    parse = _PARSERS.get(role, lambda label: None)
    return rows[columns[0]].is_unique and all(len(set(map(parse, row)) - {None}) < 2 for row in rows.to_numpy(object))


def not_understood(table: Table, column: Any, qualifier: str, role: str) -> MortorchError:
    return MortorchError(
        f"{table.source}: {qualifier!r} in the column {str(column)!r} is not understood, and may change its meaning; "
        f"if the column is plain {role}, say so with {key_of('columns')}={{{role}:'{column}'}}"
    )
