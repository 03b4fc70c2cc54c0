"""Decides what a table means, from all evidence: settings first, then columns, then title, then file name."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from mortorch.data.readers.config_group import key_of
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.labelled_values import HEAD_COUNTS, RATIOS
from mortorch.data.readers.labels import parse_date, parse_sex, tidy
from mortorch.data.readers.settings import Settings
from mortorch.data.readers.tables.headers import header_of
from mortorch.data.readers.tables.value_columns import Found, find_columns
from mortorch.data.readers.tables.vocabulary import Phrase, factor_of, family_of, phrase_of
from mortorch.data.reading import Log
from mortorch.errors import MortorchError, listing

_LONGEST_NOTE_ON_UNITS = 100
_CLAUSE_END = re.compile(r"\n|;|[,.](?!\d)|\band\b")
# Words of a file's name that are never part of its population's name.
_NO_NAME = re.compile(
    r"(sheet|tabelle|feuille?|hoja)\d*|period|\dx\d+|initial|central|[dem](xt?)?|(deaths?|mortality)?rates?"
    r"|n?deaths?(counts?)?|numberofdeaths|(initial|central)?expo(sures?)?|exposuretorisk|personyears"
)


@dataclass(frozen=True)
class Measure:
    """A column of numbers. `factor` brings them to units of 1; `rows` picks them by the label in another column."""

    column: Any
    quantity: str
    sex: str | None = None
    factor: float = 1.0
    rows: tuple[Any, Any] | None = None
    by_unit_column: bool = False


@dataclass(frozen=True)
class Meaning:
    """`labels` holds the column of each role but the quantities. `sex` and `country` serve where no column does."""

    labels: Mapping[str, Any]
    measures: list[Measure]
    spare: list[Any] = field(default_factory=list)
    sex: str | None = None
    country: str | None = None


@dataclass(frozen=True)
class _Text:
    kind: str
    text: str
    phrase: Phrase

    def __str__(self) -> str:
        return f"{self.kind} {' '.join(self.text.split())[:80]!r}"


def decide(table: Table, settings: Settings, log: Log) -> Meaning:
    """Every decision goes into the log. One that is weak or contested gives a warning there."""
    title = _Text("title", table.title, phrase_of(table.title))
    name = _Text("file name", table.name, phrase_of(table.name, "sex"))
    _refuse_cohorts(table, title, name, log)
    texts = [title] if table.country else [title, name]  # an office names its files by number
    found = find_columns(
        table, settings, log, next((text.phrase.quantity for text in texts if text.phrase.quantity), None)
    )
    measures = []
    for numbers in found.values:
        numbers = _with_quantity(numbers, table, found.labels, settings, texts, log)
        scale, evidence = _scale(numbers, found.values, table, settings, texts, log)
        unit = "" if scale == 1 else f"{'per' if numbers.quantity in RATIOS else 'in units of'} {scale:.0f}"
        column = (
            numbers.column if numbers.rows is None else f"{numbers.column} where {numbers.rows[0]} is {numbers.rows[1]}"
        )
        log.column(table.source, str(column), numbers.quantity, unit, numbers.evidence + evidence * bool(unit))
        by_column = numbers.has_unit_column and not evidence
        measures.append(
            Measure(
                numbers.column,
                numbers.quantity,
                numbers.sex,
                factor_of(numbers.quantity, scale),
                numbers.rows,
                by_column,
            )
        )
    _report_unused_units(table, title, measures, settings, log)
    sex = _sex(table, found.labels, measures, settings, texts, log)
    by_columns = all(numbers.quantity for numbers in found.values)
    return Meaning(found.labels, measures, found.spare, sex, table.country or _country(name, by_columns))


def _refuse_cohorts(table: Table, title: _Text, name: _Text, log: Log) -> None:
    stated = re.search(r"\(cohort|by (birth )?cohort|\bcohort (life|death|mortality|rate)", title.text.lower())
    if stated or "cohort" in name.phrase.tags:
        raise MortorchError(f"{table.source} is arranged by birth cohort, and models need period data")
    if "birth year" in title.phrase.tags:
        log.note(
            f"{table.source} counts by year of birth, so its ages are those reached at the end of the year: half a "
            "year more than completed ages, and age 0 is half a cohort. The other files must count in the same way",
            warn=True,
        )


def _with_quantity(
    found: Found, table: Table, labels: Mapping[str, Any], settings: Settings, texts: list[_Text], log: Log
) -> Found:
    speaking = [text for text in texts if text.phrase.quantity]
    if not found.quantity and settings.quantity:
        found = replace(found, quantity=settings.quantity, evidence="settings")
    elif not found.quantity and speaking:
        found = replace(found, quantity=speaking[0].phrase.quantity or "", evidence=str(speaking[0]))
        for other in speaking[1:]:
            if not _agree(found.quantity, other.phrase.quantity or ""):
                _contested(table, log, found, other, key_of("quantity"))
    elif not found.quantity:
        raise MortorchError(
            f"{table.source}: none of the columns {listing(table.shown_columns, 12)} is known to hold deaths, "
            f"exposure or rate; use {key_of('columns')} or {key_of('quantity')}, "
            "or name the file or sheet Deaths, Exposures or Mx"
        )
    elif found.evidence != "settings":
        found = _against_texts(found, table, settings, speaking, log)
    return _with_timing(found, table, labels, settings, texts, log) if found.quantity == "population" else found


def _agree(first: str, second: str) -> bool:
    """A bare word such as "rate" does not contradict a more definite one."""
    return first == second or second == "population" or (first == "population" and second in HEAD_COUNTS)


def _against_texts(found: Found, table: Table, settings: Settings, speaking: list[_Text], log: Log) -> Found:
    """A column that says just "rate" or "exposure" leaves its kind to data.quantity, or to a title that states it."""
    given = settings.quantity
    if given and given != found.quantity and family_of(given) == family_of(found.quantity) and found.alone:
        return replace(found, quantity=given, evidence="settings")
    for text in speaking:
        stated = text.phrase.quantity or ""
        if _agree(found.quantity, stated) or family_of(stated) != family_of(found.quantity) or not found.alone:
            continue
        if stated in ("probability", "initial_exposure") and not found.phrase.is_definite and text.kind == "title":
            return replace(found, quantity=stated, evidence=f"{found.evidence} and {text}")
        if text.phrase.is_definite:
            _contested(table, log, found, text, key_of("columns"))
    return found


def _contested(table: Table, log: Log, found: Found, other: _Text, setting: str) -> None:
    log.note(
        f"{table.source}: read as {found.quantity} because of its {found.evidence}, although its {other} says "
        f"{other.phrase.quantity}; {setting} settles it",
        warn=True,
    )


def _with_timing(
    found: Found, table: Table, labels: Mapping[str, Any], settings: Settings, texts: list[_Text], log: Log
) -> Found:
    if settings.quantity in HEAD_COUNTS:
        return replace(found, quantity=settings.quantity or "", evidence="settings")
    days = {date[1] for label in table.frame[labels["year"]].unique() if (date := parse_date(label))}
    if len(days) > 1:
        raise MortorchError(f"{table.source}: the population is counted on different days of the year; keep one")
    stated = [(days.pop(), "its dates")] if days else []
    stated += [(text.phrase.timing, str(text)) for text in texts if text.phrase.timing]
    stated += [(table.office.timing, table.office.name)] if table.office.timing else []
    if not stated:
        log.note(
            f"{table.source}: nothing says on which day the population is counted, so it is taken as mid-year; "
            f"set {key_of('quantity')} to population_mid, population_start (1 January) or population_end (31 December)",
            warn=True,
        )
    timing, evidence = stated[0] if stated else ("mid", "a guess")
    return replace(found, quantity=f"population_{timing}", evidence=f"{found.evidence}; the day from {evidence}")


def _scale(
    found: Found, values: list[Found], table: Table, settings: Settings, texts: list[_Text], log: Log
) -> tuple[float, str]:
    """The 1000 of "per 1000" or "in thousands", and the evidence for it."""
    counted = {family_of(other.quantity) for other in values if other.quantity} - {"rate"}
    if (given := settings.scale_of(found.quantity, several_counts=len(counted) > 1)) is not None:
        return given, "; unit from settings"
    if found.has_unit_column and not found.phrase.scale:
        return 1.0, ""
    stated = [(found.phrase.scale, "its name")] if found.phrase.scale else []
    for text, clause in _clauses(table, texts):
        if _concerns(clause, found.quantity):
            stated.append((clause.scale or 1.0, str(text)))
            vague = clause.quantity is None and len(counted) > 1 and found.quantity not in RATIOS
            if len(stated) == 1 and (vague or text.kind == "file name"):
                log.note(
                    f"{table.source}: the unit of {found.quantity} is taken from the {text}; "
                    f"{key_of('unit')} settles it",
                    True,
                )
    if table.office.count_scale and found.quantity not in RATIOS:
        stated.append((table.office.count_scale, table.office.name))
    if len({scale for scale, _ in stated}) > 1:
        log.note(
            f"{table.source}: the units of {found.quantity} disagree, and that from {stated[0][1]} is used; "
            f"{key_of('unit')} settles it",
            warn=True,
        )
    return (stated[0][0], f"; unit from {stated[0][1]}") if stated else (1.0, "")


def _clauses(table: Table, texts: list[_Text]) -> Iterator[tuple[_Text, Phrase]]:
    """The parts of title, notes and name that state a unit."""
    notes = [_Text("note", note, phrase_of(note)) for note in table.notes if len(note) <= _LONGEST_NOTE_ON_UNITS]
    for text in [texts[0], *notes, *texts[1:]]:
        for clause in map(phrase_of, _CLAUSE_END.split(text.text)):
            if clause.scale:
                yield text, clause


def _concerns(clause: Phrase, quantity: str) -> bool:
    if clause.quantity and not ("per" in clause.tags and quantity in RATIOS):
        return family_of(clause.quantity) == family_of(quantity)
    return (quantity in RATIOS) == ("per" in clause.tags) or "times" in clause.tags


def _report_unused_units(table: Table, title: _Text, measures: list[Measure], settings: Settings, log: Log) -> None:
    has_counts = {"deaths", "exposure"} <= {family_of(measure.quantity) for measure in measures}
    for text, clause in _clauses(table, [title]):
        applied = any(_concerns(clause, measure.quantity) for measure in measures)
        if not (applied or settings.unit or (has_counts and "per" in clause.tags)):
            log.note(
                f"{table.source}: the unit in its {text} fits no column, and is not used; see {key_of('unit')}", True
            )


def _sex(
    table: Table, labels: Mapping[str, Any], measures: list[Measure], settings: Settings, texts: list[_Text], log: Log
) -> str | None:
    """That of the whole table, if no column gives one."""
    keys = labels.get("population", [])
    if "sex" in labels or all(measure.sex for measure in measures) or any(header_of(key).role == "sex" for key in keys):
        if settings.sex:
            log.note(
                f"{table.source} names its own sexes, so {key_of('sex')} does not apply; {key_of('sexes')} selects",
                warn=True,
            )
        return None
    if settings.sex:
        log.column(table.source, "(all rows)", "sex", settings.sex, "settings")
        return settings.sex
    speaking = [text for text in texts if text.phrase.sexes]
    # "Total deaths" says less of the sex than a name such as deaths_female.
    speaking.sort(key=lambda text: text.phrase.sexes == {"total"} and "both sexes" not in text.phrase.tags)
    if not speaking or not (sex := speaking[0].phrase.sex):
        return None
    first = speaking[0]
    log.column(table.source, "(all rows)", "sex", sex, str(first))
    if rivals := [text for text in speaking[1:] if text.phrase.sex not in (sex, "total", None)]:
        log.note(
            f"{table.source}: read as {sex} by its {first}, against its {rivals[0]}; {key_of('sex')} settles it", True
        )
    elif not phrase_of(first.text).sexes and not table.office.name:
        log.note(
            f"{table.source}: read as {sex} from a single letter of its name; {key_of('sex')} settles it", warn=True
        )
    return sex


def _country(name: _Text, by_columns: bool) -> str | None:
    """The rest of the file's name. Files that each hold one quantity must end up with the same."""
    described = set() if by_columns else set(name.phrase.words) - {"mortality"}

    def describes(word: str) -> bool:
        parts = phrase_of(word, "sex")
        said = tidy(word) in described or (not by_columns and parts.quantity and not parts.unknown)
        return bool(said or parse_sex(word) or _NO_NAME.fullmatch(tidy(word)))

    words = [word for word in re.split(r"[\W_]+", name.text) if word and not describes(word)]
    return "_".join(dict.fromkeys(words)) or None
