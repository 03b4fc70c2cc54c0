"""Finds the columns that hold a table's numbers: as the user maps them, by their names, or by their content."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mortorch.data.readers.config_group import key_of
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.labelled_values import AT_RISK, RATIOS
from mortorch.data.readers.settings import Settings
from mortorch.data.readers.tables.columns.label_columns import (
    MOST_LABELS,
    find_labels,
    free_columns,
    mapped_columns,
    not_understood,
    sex_by_content,
)
from mortorch.data.readers.words.headers import header_of, sex_of, squashed
from mortorch.data.readers.words.labels import parse_age, parse_sex, tidy
from mortorch.data.readers.words.vocabulary import QUANTITIES, Phrase, family_of, phrase_of
from mortorch.data.reading import Log
from mortorch.errors import MortorchError, listing

_AGE_AT_DEATH = (40, 125)  # the range of age plus life expectancy


@dataclass(frozen=True)
class Found:
    """A column of numbers. `quantity` is empty if the column does not say; it is `alone` in its family."""

    column: Any
    quantity: str
    phrase: Phrase
    evidence: str = "column"
    sex: str | None = None
    rows: tuple[Any, Any] | None = None
    alone: bool = True
    has_unit_column: bool = False


class Columns(NamedTuple):
    """`spare` columns hold numbers that are not needed."""

    labels: dict[str, Any]
    values: list[Found]
    spare: list[Any]


def find_columns(table: Table, settings: Settings, log: Log, stated: str | None) -> Columns:
    """`stated` is the quantity that the title or the file's name gives."""
    mapped = mapped_columns(table, settings)
    labels = find_labels(table, mapped)
    values = [_as_mapped(table, role, column, log) for role, column in mapped.items() if role in QUANTITIES]
    free = free_columns(table, mapped | labels)
    named = _by_name(table, free, labels, values, settings.quantity or stated, log)
    spare = [column for column in free if _holds_a_quantity(table, column, labels)]
    values += named
    if not values:
        values = _unnamed(table, free) or [Found(None, "", phrase_of(""))]
        if values[0].column is None and (settings.quantity or stated):
            raise MortorchError(
                f"{table.source}: none of the columns {listing(table.shown_columns, 12)} is known to hold its "
                f"{settings.quantity or stated}; name it in {key_of('columns')}"
            )
    used = [found.column for found in values] + [found.rows[0] for found in values if found.rows]
    if "sex" not in labels and not any(found.sex for found in values):
        labels |= sex_by_content(table, [column for column in free if column not in [*used, *spare]])
    if settings.sex_codes and "sex" not in labels:
        raise MortorchError(
            f"{table.source} has no column of sexes for {key_of('sex_codes')}; name it in {key_of('columns')}"
        )
    if "unit" in labels and len({family_of(found.quantity) for found in values if found.rows is None}) > 1:
        unit = labels.pop("unit")
        if not settings.unit and any(phrase_of(str(cell)).scale for cell in table.frame[unit].unique()):
            raise MortorchError(
                f"{table.source}: it is open which column {unit} gives the unit of; set {key_of('unit')}"
            )
    for role, column in labels.items():
        for label_column in column if role == "population" else [column]:
            log.column(table.source, str(label_column), role, "", "settings" if role in mapped else "column")
    families = [family_of(found.quantity) for found in {found.quantity: found for found in values}.values()]
    has_unit = bool({"unit", "power"} & set(labels))
    values = [
        replace(found, alone=families.count(family_of(found.quantity)) == 1, has_unit_column=has_unit)
        for found in values
    ]
    return Columns(labels, values, [column for column in spare if column not in used])


def _as_mapped(table: Table, quantity: str, column: Any, log: Log) -> Found:
    header = header_of(column)
    if header.phrase.quantity in ("probability", "initial_exposure") and header.phrase.quantity != quantity:
        log.note(
            f"{table.source}: {key_of('columns')} makes {column} the {quantity}, "
            f"but its name says {header.phrase.quantity}; "
            f"if so, map it as {header.phrase.quantity}",
            warn=True,
        )
    return Found(column, quantity, header.phrase, "settings")


def _by_name(
    table: Table, free: list[Any], labels: dict[str, Any], mapped: list[Found], stated: str | None, log: Log
) -> list[Found]:
    sexes = {sex_of(column) for column in free} - {None}
    if len(sexes) > 1 or (stated and family_of(stated) != "rate"):  # then the column M is a sex, and not a rate
        free = [column for column in free if not sex_of(column)]
    free = _without_life_table(table, free, labels, log)
    taken = {family_of(candidate.quantity) for candidate in mapped}
    headers = {column: header_of(column) for column in free}
    by_family: dict[str, list[Any]] = defaultdict(list)
    for column, header in headers.items():
        if _holds_a_quantity(table, column, labels) and family_of(header.role or "") not in taken:
            by_family[family_of(header.role or "")].append(column)
    clear = taken | {family for family, names in by_family.items() if any(not headers[name].doubt for name in names)}
    found = []
    for family, columns in by_family.items():
        if family == "rate" and {"deaths", "exposure"} <= clear:  # then a rate is only checked, if its unit is sure
            columns = [name for name in columns if not headers[name].doubt and "crude" not in tidy(name)]
        for column in columns:
            if doubt := headers[column].doubt:
                if family not in clear:
                    raise not_understood(table, column, doubt, headers[column].role or "")
                log.note(f"{table.source}: {doubt!r} is not understood, so the column {column} is not used", warn=True)
        understood = [
            Found(name, headers[name].role or "", headers[name].phrase) for name in columns if not headers[name].doubt
        ]
        found += _best_of(table, [replace(candidate, sex=candidate.phrase.sex) for candidate in understood])
    _report_unknown_sexes(table, found, [name for name in free if headers[name].role is None], log)
    if "deaths" not in clear and "rate" in clear:  # rates need no counts whose day is unknown
        found = [candidate for candidate in found if candidate.quantity != "population"]
    if "sex" in labels or len({candidate.sex for candidate in found} - {None}) == 1:
        return _with_one_sex(table, found, labels)
    return (
        [replace(candidate, sex=candidate.sex or "total") for candidate in found]
        if any(candidate.sex for candidate in found)
        else found
    )


def _report_unknown_sexes(table: Table, found: list[Found], unknown: list[Any], log: Log) -> None:
    """Beside "Deaths M", the column "Deaths K" probably holds the other sex."""
    if len({candidate.sex for candidate in found} & {"female", "male"}) != 1:
        return
    by_sex = {candidate.phrase.quantity for candidate in found if candidate.sex}
    if twins := [name for name in unknown if phrase_of(str(name), "sex").quantity in by_sex]:
        log.note(
            f"{table.source}: the columns {listing(twins)} are not understood, and not used; if they hold the other "
            f"sex, write female or male in their names, or choose them with {key_of('columns')}",
            warn=True,
        )


def _with_one_sex(table: Table, found: list[Found], labels: dict[str, Any]) -> list[Found]:
    """ "Total deaths" beside a plain "Exposure" is no statement about sex."""
    sexes = {candidate.sex for candidate in found} - {None, "total"}
    if sexes and "sex" in labels:
        raise MortorchError(
            f"{table.source} names sexes both in its headers and in {labels['sex']}; see {key_of('columns')}"
        )
    if len({candidate.quantity for candidate in found}) < len(found):
        return [replace(candidate, sex=candidate.sex or "total") for candidate in found]
    return [replace(candidate, sex=next(iter(sexes), None)) for candidate in found]


def _best_of(table: Table, found: list[Found]) -> list[Found]:
    """Of one family, central exposures and rates win over what has to be converted."""
    order = [*QUANTITIES, "population"]
    best = min((candidate.quantity for candidate in found), key=order.index, default=None)
    found = [candidate for candidate in found if candidate.quantity == best]
    for sex in {candidate.sex for candidate in found}:
        if len(rivals := [candidate.column for candidate in found if candidate.sex == sex]) > 1:
            raise MortorchError(
                f"{table.source}: columns {listing(rivals)} could each be {best}; choose in {key_of('columns')}"
            )
    return found


def _holds_a_quantity(table: Table, column: Any, labels: dict[str, Any]) -> bool:
    return header_of(column).role in (*QUANTITIES, "population") and not _is_label(table, column, labels)


def _is_label(table: Table, column: Any, labels: dict[str, Any]) -> bool:
    """A column called Population may name populations. Counts are numbers that change with age or year."""
    if header_of(column).role != "population" or squashed(column) not in ("population", "pop"):
        return False
    values = table.frame[column].dropna().astype(str)
    if not len(values) or values.str.fullmatch(r"[\d.,' ]+").mean() < 0.5:
        return True
    others = {header_of(name).role for name in table.frame.columns if name != column}
    if table.office.timing or not others & {*AT_RISK, *RATIOS, "value"}:
        return False
    # As a label, it has about as many values as there are rows for one age and year.
    cells = table.frame.groupby([labels["age"], labels["year"]]).ngroups
    return bool(values.nunique() * cells <= 2 * len(values) and len(values) > cells)


def _without_life_table(table: Table, free: list[Any], labels: dict[str, Any], log: Log) -> list[Any]:
    """In a life table, dx are no observed deaths, and ex is the life expectancy."""
    symbols = {column: "".join(header_of(column).phrase.words) or squashed(column) for column in free}
    is_life_table = bool(
        {"lx", "tx", "nlx"} & {*symbols.values(), *(squashed(str(name).replace("(", "")) for name in free)}
    )
    expectancies = [column for column, symbol in symbols.items() if symbol in ("e", "ex")]
    if not is_life_table:
        expectancies = [column for column in expectancies if _holds_expectancies(table, column, labels["age"])]
        for column in expectancies:
            log.note(
                f"{table.source}: {column} looks like life expectancy, and is not used; "
                f"if it holds exposures, set {key_of('columns')}={{exposure:{column}}}",
                warn=True,
            )
    roles = {header_of(column).role for column in free if column not in expectancies}
    has_exposure = bool(roles & {"exposure", "initial_exposure"})
    invented = is_life_table or (not has_exposure and (expectancies or "probability" in roles))
    return [column for column in free if column not in expectancies and not (invented and symbols[column] == "dx")]


def _holds_expectancies(table: Table, column: Any, age: Any) -> bool:
    values = pd.to_numeric(table.frame[column].astype(str).str.replace(",", "."), errors="coerce").to_numpy()
    spans, valid = table.spans(age, parse_age)
    known = valid & np.isfinite(values)
    if not known.any() or table.frame[column].astype(str).str.fullmatch(r"\d{1,3}[.,]000").any():
        return False
    at_death = spans[known, 0] + values[known]
    return bool(at_death.max() <= _AGE_AT_DEATH[1] and np.median(at_death) >= _AGE_AT_DEATH[0])


def _unnamed(table: Table, free: list[Any]) -> list[Found]:
    """Columns such as Female, Male or Value, whose quantity another column may give row by row."""
    values = []
    for column in free:
        header = header_of(column)
        if (sex := sex_of(column)) or (header.role == "value" and table.frame[column].notna().any()):
            if doubt := header.doubt or " ".join(word for word in header.phrase.unknown if not parse_sex(word)):
                raise not_understood(table, column, doubt, "rate")
            phrase = phrase_of(str(column).partition("(")[2])
            values.append(Found(column, phrase.quantity or "", phrase, sex=sex))
    _best_of(table, [replace(found, quantity="population") for found in values if len(values) > 1])
    for column in (column for column in free if column not in [found.column for found in values]):
        names = table.frame[column].dropna().unique()
        indicators = {name: _indicator(name) for name in names[:MOST_LABELS]}
        said = {name: header for name, header in indicators.items() if header}
        if said and len(names) <= MOST_LABELS:
            return [
                replace(
                    found,
                    quantity=phrase.quantity or "",
                    phrase=phrase,
                    evidence=f"column {column}",
                    rows=(column, name),
                )
                for found in values
                for name, phrase in _best_indicators(said).items()
            ]
    return values


def _indicator(label: object) -> Phrase | None:
    """The quantity that a cell such as "Deaths", PROBDEATH or ESTAT:DEMO_PJAN(1.0) names."""
    text = str(label)
    if tidy(text).startswith("estat:"):
        phrase = phrase_of(text[6:].partition("(")[0])
        return phrase if phrase.quantity and not phrase.unknown else None
    header = header_of(text.partition(":")[0])
    known = header.role in (*QUANTITIES, "population") and not header.doubt and len(text) > 1
    return header.phrase if known and squashed(text) not in ("ex", "dx") else None


def _best_indicators(said: dict[Any, Phrase]) -> dict[Any, Phrase]:
    has_rate = any(phrase.quantity == "rate" for phrase in said.values())
    return {name: phrase for name, phrase in said.items() if not (has_rate and phrase.quantity == "probability")}
