"""Decides what a table means. Settings and headings decide; a title or a name fills gaps, and otherwise proposes."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

from mortorch.data.readers.config_group import key_of
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.labelled_values import HEAD_COUNTS, RATIOS, Proposal
from mortorch.data.readers.settings import Settings
from mortorch.data.readers.tables.columns.value_columns import Columns, Found, find_columns
from mortorch.data.readers.words.headers import header_of, squashed
from mortorch.data.readers.words.labels import is_total, parse_age, parse_date, parse_sex, parse_year, tidy
from mortorch.data.readers.words.prose import Text, doubtful_sex, labelled_sex, sex_of_name, unit_in
from mortorch.data.readers.words.vocabulary import factor_of, family_of, phrase_of, unit_text
from mortorch.data.reading import Log
from mortorch.errors import MortorchError, listing

_LONGEST_NOTE_ON_UNITS = 100
_ON_COHORTS = re.compile(r"\(cohort|by (birth )?cohort|^\W*cohort (life|death|mortality|rate)", re.IGNORECASE)
_ON_CAUSES = re.compile(
    r"(?<![a-z])(caus[ae]s?|icd|diagnos[ie]s?|(deaths?|mortality)[ _](from|due))(?![a-z])|ursache|oorzaak"
)
# Words of a file's name that are never part of its population's name.
_NO_NAME = re.compile(
    r"(sheet|tabelle|feuille?|hoja)\d*|period|\dx\d+|initial|central|[dem](xt?)?|(deaths?|mortality)?rates?"
    r"|n?deaths?(counts?)?|numberofdeaths|(initial|central)?expo(sures?)?|exposuretorisk|personyears"
)


@dataclass(frozen=True)
class Measure:
    """A column of numbers. `factor` brings them to units of 1; `rows` picks them by the label in another column.

    `proposals` are ways to read it that only the numbers can choose from, beginning with the plain one.
    """

    column: Any
    quantity: str
    sex: str | None = None
    factor: float = 1.0
    rows: tuple[Any, Any] | None = None
    by_unit_column: bool = False
    proposals: tuple[Proposal, ...] = ()


@dataclass(frozen=True)
class Meaning:
    """`labels` holds the column of each role but the quantities. `sex` and `country` serve where no column does."""

    labels: Mapping[str, Any]
    measures: list[Measure]
    spare: list[Any] = field(default_factory=list)
    sex: str | None = None
    country: str | None = None
    of_one_cause: bool = False


def decide(table: Table, settings: Settings, log: Log) -> Meaning:
    """Every decision goes into the log. One that is weak or contested gives a warning there."""
    title, name = Text("title", table.title), Text("file name", table.name)
    texts = [title] if table.country else [title, name]  # an office names its files by number
    speaking = _naming_a_quantity(texts)
    found = find_columns(table, settings, log, speaking[0].phrase.quantity if speaking else None)
    _refuse_cohorts(table, found, settings, [title, name], log)
    measures = []
    for numbers in found.values:
        numbers = _with_quantity(numbers, table, found.labels, settings, texts, log)
        scale, evidence = _scale(numbers, found.values, table, settings)
        unit = unit_text(numbers.quantity, scale)
        column = (
            numbers.column if numbers.rows is None else f"{numbers.column} where {numbers.rows[0]} is {numbers.rows[1]}"
        )
        log.column(table.source, str(column), numbers.quantity, unit, numbers.evidence + evidence * bool(unit))
        by_column = numbers.has_unit_column and not evidence
        units = [] if evidence or by_column else proposed_units(numbers.quantity, table, texts)
        kinds = _proposed_kinds(numbers, found.values, title)
        measures.append(
            Measure(
                numbers.column,
                numbers.quantity,
                numbers.sex,
                factor_of(numbers.quantity, scale),
                numbers.rows,
                by_column,
                _readings(numbers.quantity, units, kinds),
            )
        )
    sex = _sex(table, found.labels, measures, settings, texts, log)
    by_columns = all(numbers.quantity for numbers in found.values)
    has_sex = sex_of_name(name, table.twins) is not None or name.phrase.sexes >= {"female", "male"}
    country = table.country or _country(name, by_columns, has_sex)
    return Meaning(found.labels, measures, found.spare, sex, country, _is_of_one_cause(table, texts))


def _naming_a_quantity(texts: list[Text]) -> list[Text]:
    """Each text, or its clearest clause, if that names a quantity. A label goes before prose."""
    speaking = []
    for text in texts:
        clauses = [clause for clause in text.clauses if clause.phrase.quantity]
        clearest = min(clauses, key=lambda clause: clause.vagueness, default=text)
        labels = [clause.text for clause in text.clauses if not clause.vagueness]
        # "Deaths, per 1000" are rates, so the clauses that are labels count together.
        choices = [Text(text.kind, ", ".join(labels))] * (not clearest.vagueness) + [text]
        speaking += [choice for choice in choices if choice.phrase.quantity][:1]
    return sorted(speaking, key=lambda text: text.vagueness)


def _is_of_one_cause(table: Table, texts: list[Text]) -> bool:
    """It only excuses low rates."""
    columns = [column for column in table.frame.columns if _ON_CAUSES.search(tidy(column))]
    said = [text.text for text in texts] + [
        f"{column} {table.frame[column].iloc[0]}" for column in columns[: len(table.frame)]
    ]
    words = [tidy(text) for text in said]
    return any(
        _ON_CAUSES.search(text) and not re.search(r"\ball[ _-]cause", text) and not is_total(text.split()[-1])
        for text in words
    )


def _refuse_cohorts(table: Table, found: Columns, settings: Settings, texts: list[Text], log: Log) -> None:
    """If the years were those of birth, a period table would hold deaths that are yet to come."""
    title = texts[0]
    mentions = [clause for text in texts for clause in text.clauses if "cohort" in clause.phrase.tags]
    labels = [
        clause
        for clause in mentions
        if not clause.other_words
        or (_ON_COHORTS.search(clause.text) and not clause.is_name)
        or (clause.is_name and clause.phrase.quantity and not clause.vagueness)
    ]
    is_decided = "year" in settings.columns or squashed(found.labels["year"]) in ("calendaryear", "yearofdeath")
    if mentions and not is_decided:
        ages, years = table.spans(found.labels["age"], parse_age)[0], table.spans(found.labels["year"], parse_year)[0]
        column = found.values[0].column
        filled = table.frame[column or found.labels["age"]].astype(str).str.contains("[1-9]").to_numpy()
        reaches_future = (ages[filled, 0] + years[filled, 0] > datetime.now().year).any()
        are_counts = any(numbers.quantity == "deaths" for numbers in found.values)  # rates may be projected
        suspects = labels or [clause for clause in mentions if clause.is_name or clause.phrase.quantity]
        advice = f"if its years are calendar years, set {key_of('columns')}={{year:{found.labels['year']}}}"
        if (suspects and not reaches_future) or (labels and not are_counts):
            raise MortorchError(
                f"{table.source} is arranged by birth cohort, says its {suspects[0]}, and models need period data; "
                + (advice if table.across is None else "if its years are calendar years, reword that")
            )
        log.note(f"{table.source}: its {mentions[0]} speaks of cohorts, but the years are read as calendar years")
    if "birth year" in title.phrase.tags:
        log.note(
            f"{table.source} counts by year of birth, so its ages are those reached at the end of the year: half a "
            "year more than completed ages, and age 0 is half a cohort. The other files must count in the same way",
            warn=True,
        )


def _with_quantity(
    found: Found, table: Table, labels: Mapping[str, Any], settings: Settings, texts: list[Text], log: Log
) -> Found:
    speaking = _naming_a_quantity(texts)
    if not found.quantity and settings.quantity:
        found = replace(found, quantity=settings.quantity, evidence="settings")
    elif not found.quantity and speaking:
        found = replace(found, quantity=speaking[0].phrase.quantity or "", evidence=str(speaking[0]))
        for other in speaking[1:]:
            if other.vagueness <= speaking[0].vagueness + 1 and not _agree(found.quantity, other.phrase.quantity or ""):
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


def _against_texts(found: Found, table: Table, settings: Settings, speaking: list[Text], log: Log) -> Found:
    """A column that says just "rate" or "exposure" leaves its kind to data.quantity."""
    given = settings.quantity
    if given and family_of(given) == family_of(found.quantity) and found.alone:
        return replace(found, quantity=given, evidence="settings")
    for text in speaking:
        stated = text.phrase.quantity or ""
        is_rival = family_of(stated) == family_of(found.quantity) and not _agree(found.quantity, stated)
        is_proposal = not (found.phrase.is_definite or text.is_name)
        if is_rival and found.alone and text.phrase.is_definite and not (text.vagueness or is_proposal):
            _contested(table, log, found, text, key_of("columns"))
    return found


def _contested(table: Table, log: Log, found: Found, other: Text, setting: str) -> None:
    log.note(
        f"{table.source}: read as {found.quantity} because of its {found.evidence}, although its {other} says "
        f"{other.phrase.quantity}; {setting} settles it",
        warn=True,
    )


def _with_timing(
    found: Found, table: Table, labels: Mapping[str, Any], settings: Settings, texts: list[Text], log: Log
) -> Found:
    if settings.quantity in HEAD_COUNTS:
        return replace(found, quantity=settings.quantity or "", evidence="settings")
    days = {date[1] for label in table.frame[labels["year"]].unique() if (date := parse_date(label))}
    if len(days) > 1:
        raise MortorchError(f"{table.source}: the population is counted on different days of the year; keep one")
    stated = [(days.pop(), "its dates")] if days else []
    for text in texts:  # "mean income" or the date of a report says nothing of the population
        clauses = [
            part.text
            for part in text.clauses
            if not part.other_words or _agree("population", part.phrase.quantity or "")
        ]
        stated += [(timing, str(text))] if (timing := phrase_of(", ".join(clauses)).timing) else []
    stated += [(table.office.timing, table.office.name)] if table.office.timing else []
    if not stated:
        log.note(
            f"{table.source}: nothing says on which day the population is counted, so it is taken as mid-year; "
            f"set {key_of('quantity')} to population_mid, population_start (1 January) or population_end (31 December)",
            warn=True,
        )
    timing, evidence = stated[0] if stated else ("mid", "a guess")
    return replace(found, quantity=f"population_{timing}", evidence=f"{found.evidence}; the day from {evidence}")


def _scale(found: Found, values: list[Found], table: Table, settings: Settings) -> tuple[float, str]:
    """The 1000 of "per 1000" or "in thousands", and the evidence for it, if anything decides it."""
    counted = {family_of(other.quantity) for other in values if other.quantity} - {"rate"}
    if (given := settings.scale_of(found.quantity, several_counts=len(counted) > 1)) is not None:
        return given, "; unit from settings"
    if found.phrase.scale:
        return found.phrase.scale, "; unit from its name"
    if table.office.count_scale and found.quantity not in RATIOS and not found.has_unit_column:
        return table.office.count_scale, f"; unit from {table.office.name}"
    return 1.0, ""


def proposed_units(quantity: str, table: Table, texts: list[Text]) -> list[Proposal]:
    """Those of the texts, and of the table's short notes."""
    texts = [*texts, *(Text("note", note) for note in table.notes if len(note) <= _LONGEST_NOTE_ON_UNITS)]
    by_scale: dict[float, Proposal] = {}
    for clause in (clause for text in texts for clause in text.clauses):
        if (unit := unit_in(clause, quantity)) and (unit[0] not in by_scale or unit[1]):
            by_scale[unit[0]] = Proposal(quantity, unit[0], str(clause), unit[1])
    return list(by_scale.values())


def _proposed_kinds(found: Found, values: list[Found], title: Text) -> list[Proposal]:
    """A title may say that a bare "rate" is a probability, or a bare "exposure" an initial one."""
    kind = {"rate": "probability", "exposure": "initial_exposure"}.get(found.quantity)
    is_open = found.phrase.quantity and not found.phrase.is_definite and found.alone and found.evidence != "settings"
    is_only_checked = found.quantity == "rate" and len({family_of(other.quantity) for other in values}) == 3
    if not kind or not is_open or is_only_checked:
        return []
    # A label may name its population, unless it is so short that the name could be its subject: "Probability of ruin".
    stating = [
        clause
        for clause in title.clauses
        if clause.phrase.quantity == kind and clause.other_words < min(len(clause.phrase.words), 2)
    ]
    return [Proposal(kind, 1.0, str(clause), True, is_heading=clause.is_heading) for clause in stating[:1]]


def _readings(quantity: str, units: list[Proposal], kinds: list[Proposal]) -> tuple[Proposal, ...]:
    both = [replace(unit, quantity=kind.quantity, is_heading=kind.is_heading) for unit in units for kind in kinds]
    return (Proposal(quantity), *units, *kinds, *both) if units or kinds else ()


def _sex(
    table: Table, labels: Mapping[str, Any], measures: list[Measure], settings: Settings, texts: list[Text], log: Log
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
    speaking = [(text, sex) for text in texts if (sex := labelled_sex(text, table.twins))]
    # "Total deaths" says less of the sex than a name such as deaths_female.
    speaking.sort(key=lambda said: said[1] == "total" and "both sexes" not in said[0].phrase.tags)
    if not speaking and (doubtful := doubtful_sex(name := texts[-1])):
        sex = sex_of_name(name, table.twins)
        log.note(
            f"{table.source}: its {name} may or may not be the label of a sex, and is read as {sex or 'giving none'}; "
            f"{key_of('sex')}={doubtful} settles it, or else another name",
            warn=True,
        )
        if sex:
            log.column(table.source, "(all rows)", "sex", sex, str(name))
        return sex
    if not speaking:
        for text in [text for text in texts if text.phrase.sex in ("female", "male")][:1]:
            log.note(f"{table.source}: its {text} is not taken for the label of a sex; {key_of('sex')} gives one")
        return None
    first, sex = speaking[0]
    log.column(table.source, "(all rows)", "sex", sex, str(first))
    if rivals := [text for text, other in speaking[1:] if other not in (sex, "total")]:
        log.note(
            f"{table.source}: read as {sex} by its {first}, against its {rivals[0]}; {key_of('sex')} settles it", True
        )
    elif not phrase_of(first.text).sexes and not table.office.name:
        log.note(
            f"{table.source}: read as {sex} from a single letter of its name; {key_of('sex')} settles it", warn=True
        )
    return sex


def _country(name: Text, by_columns: bool, has_sex: bool) -> str | None:
    """The rest of the file's name. Files that each hold one quantity must end up with the same."""
    described = set() if by_columns else set(name.phrase.words) - {"mortality"}

    def describes(word: str) -> bool:
        parts = phrase_of(word, "sex")
        said = tidy(word) in described or (not by_columns and parts.quantity and not parts.unknown)
        is_sex = parse_sex(word) and (has_sex or len(word) == 1 or parse_sex(word) == "total")
        return bool(said or is_sex or _NO_NAME.fullmatch(tidy(word)))

    words = [word for word in re.split(r"[\W_]+", name.text) if word and not describes(word)]
    # A last word that is no label, as in "80% male", must not end up as the population's sex.
    return re.sub(r"(?i)_(?=(fe)?male$)", "-", "_".join(dict.fromkeys(words))) or None
