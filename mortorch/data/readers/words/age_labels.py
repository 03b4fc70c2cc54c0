"""Age labels in any wording. Their numbers, and how these follow each other, say what each label spans."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

from mortorch._utils import limits
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.words.labels import OPEN, parse_age, plain_letters, tidy
from mortorch.data.reading import Log
from mortorch.errors import listing

Span = tuple[int, int]

MOST_AGE_LABELS = 400
_WEEKS_OF_A_YEAR = 53
# No succession tells 0-5, 6-11 and 12-23 months from years, so these words stop the reading.
_SHORT_TIMES = re.compile(
    r"(?<![^\W\d_])(months?|mths?|mos?|weeks?|wks?|days?|hours?|hrs?|mois|semaines?|jours?|heures?|mes(es|i|e|os)?"
    r"|semanas?|dias?|horas?|settiman[ae]|giorn[oi]|(lebens)?(monat|woche|tag|stunde)(e|en|n)?|maand(en)?|wee?k(en)?"
    r"|dag(en|ar|er|e)?|manad(er)?|maned(er)?|veck(a|or)|u[gk]er?|kk|kuukau\w+|viikko\w*|paiva\w*|miesi\w+|mesic\w*"
    r"|tydz\w+|tygod\w+|tyd(en|ny|nu)|dn[iy]|dzien|honap\w*|luni|zile|gun|hafta|bulan|hari|месяц\w*|мес|недел\w+|дн\w+"
    r"|день|μην\w+|ημερ\w+)(?![^\W\d_])|[月週周日天]|\d[mwd]\b"
)
_TOKEN = re.compile(r"[^\W\d_]+|[+<>\u2264\u2265~\u301c\u2010-\u2015-]|\.$")  # R writes 70+ as X70.
_UPWARDS, _DOWNWARDS = set("+>\u2265"), set("<\u2264")


class _Label(NamedTuple):
    """`words` stand before the first number and after the last. `span` is None until the succession gives it."""

    label: Any
    numbers: tuple[int, ...]
    words: tuple[str, ...]
    between: str
    span: Span | None


def names_short_times(text: object) -> bool:
    """Whether it speaks of months, weeks, days or hours."""
    return _SHORT_TIMES.search(plain_letters(str(text))) is not None


def age_spans(labels: Iterable[Any]) -> dict[Any, Span] | None:
    """The first and last age of each label that has a number; None unless they follow each other as ages do."""
    numbered = [label for label in labels if re.search(r"\d", str(label))]
    if not 1 < len(numbered) <= MOST_AGE_LABELS:
        return None
    parts = [part for part in map(_parted, numbered) if part]
    if len(parts) < len(numbered):
        return None
    if all(part.span for part in parts):
        return {part.label: part.span for part in parts if part.span}
    # Of "under 1" and "1", and of "99" and "over 99", the longer one lies outside.
    lowest = min(part.numbers[0] for part in parts)
    parts.sort(key=lambda part: _place(part, lowest))
    spans = _in_succession(parts)
    return spans if spans and _follow_each_other(set(spans.values())) else None


def _parted(label: Any) -> _Label | None:
    text = re.sub(r"(?<=\d)\.0\b", "", plain_letters(tidy(label)))
    numbers, texts = tuple(map(int, re.findall(r"\d+", text))), re.split(r"\d+", text)
    span = parse_age(label)
    # A remark in brackets may change the meaning.
    if not span and (len(numbers) not in (1, 2) or names_short_times(text) or re.search(r"[(\[]", text)):
        return None
    words = tuple(_TOKEN.findall(f"{texts[0]} {texts[-1]}"))
    return _Label(label, span or numbers, words, "".join(texts[1:-1]).strip(), span)


def _place(part: _Label, lowest: int) -> tuple[int, int, int]:
    first, length = part.numbers[0], len("".join(part.words))
    if part.span and part.span[0] == 0:
        return -1, 0, 0
    return first, len(part.numbers) * (first == lowest), -length if first == lowest else length


def _in_succession(parts: list[_Label]) -> dict[Any, Span] | None:
    first, last = parts[0], parts[-1]
    opening = last.words if len(last.numbers) == 1 else None
    inner = [part for part in parts[1:-1] if part.words != opening or len(part.numbers) == 2]
    # The wording of a closed age is that of the labels in the middle, and of any span.
    usual = {word for part in parts if part.between or part in inner for word in part.words}
    if sum(part.words == opening for part in parts) > len(parts) / 2:
        usual |= set(last.words)
    is_open = opening is not None and _says_more(last, usual) and not _DOWNWARDS & set(last.words)
    starts = {part.numbers[0] for part in parts}
    # In "60 to 65, 65 to 70" a span leaves out its end.
    ends_early = {part.between for part in parts if part.between and part.numbers[1] in starts - {part.numbers[0]}}
    spans: dict[Any, Span] = {}
    reached = -1
    for part in parts:
        low, high = part.numbers[0], part.numbers[-1]
        if part.between and high != OPEN:
            span = (low, high - (part.between in ends_early and not _ends_before_open(part, parts, is_open)))
        elif part.span:
            span = part.span
        elif is_open and part.words == opening:
            span = (low + (part is last and low == reached), OPEN)
        elif part is first and _says_more(part, usual) and not _UPWARDS & set(part.words):
            span = (0, low - (parts[1].numbers[0] == low))
            if low and parts[1].numbers[0] not in (low, low + 1):
                return None
        elif low == 1 and starts >= set(range(6)):  # the singular may be another word, as in "1 rok, 2 lata"
            span = (1, 1)
        elif _says_more(part, {word for other in parts if other is not part for word in other.words}):
            return None
        else:
            span = (low, low)
        spans[part.label] = span
        reached = max(reached, span[1]) if span[1] != OPEN else reached
    return spans


def _ends_before_open(part: _Label, parts: list[_Label], is_open: bool) -> bool:
    """In "66 to 70, 71 to 75, over 75" the spans include their ends."""
    alike = [other.numbers for other in parts if other.between == part.between]
    return is_open and any(below[1] + 1 == above[0] for below, above in pairwise(alike))


def _says_more(part: _Label, usual: set[str]) -> bool:
    """Whether it has a word or sign that is not among the usual ones, nor an inflection of one."""

    def is_usual(word: str) -> bool:
        return any(word[:2] == other[:2] and abs(len(word) - len(other)) < 2 for other in usual)

    return not all(map(is_usual, part.words))


def _follow_each_other(spans: set[Span]) -> bool:
    """Populations may differ in their open age, and single ages may stand for the groups that they begin."""
    closed = sorted(span for span in spans if span[1] != OPEN)
    if not closed or any(not first <= last <= limits.AGE for first, last in closed):
        return False
    gaps = {above[0] - below[1] for below, above in pairwise(closed)}
    opened = {first for first, last in spans if last == OPEN}
    if all(first == last for first, last in closed):
        return max(opened, default=0) <= limits.AGE
    return gaps <= {1} and opened <= {last + 1 for _, last in closed}


def are_clearly_ages(spans: Sequence[Span]) -> bool:
    """Whether they could not as well count months, weeks, regions or rows."""
    firsts = sorted({first for first, _ in spans})
    steps = {above - below for below, above in pairwise(firsts)}
    grouped = any(first != last for first, last in spans)
    if len(firsts) < 3:
        return False
    if steps == {1}:
        return firsts[0] != 1 and firsts[-1] > _WEEKS_OF_A_YEAR
    is_abridged = all(first % 5 == 0 for first in firsts if first > 5) and firsts[-1] >= 10
    if grouped:
        return firsts[-1] > _WEEKS_OF_A_YEAR or (is_abridged and any(last == OPEN for _, last in spans))
    return is_abridged and steps <= {1, 4, 5, 10} and firsts[-1] > _WEEKS_OF_A_YEAR


def label_of(span: Span) -> str:
    first, last = span
    return f"{first}+" if last == OPEN else str(first) if first == last else f"{first}-{last}"


def with_plain_ages(table: Table, column: Any, log: Log) -> Table:
    """With labels such as 60-64 and 75+ in the column, if it has others that follow each other as ages do."""
    labels = table.frame[column].dropna().unique()[: MOST_AGE_LABELS + 1].tolist()
    _report_intervals(table, labels, log)
    unknown = [label for label in labels if not parse_age(label) and re.search(r"\d", str(label))]
    if not unknown or not (spans := age_spans(labels)):
        return table
    report_ages(table, {label: spans[label] for label in unknown}, log)
    cells = table.frame[column].astype(object)
    frame = table.frame.copy(deep=False)
    frame[column] = cells.map({label: label_of(span) for label, span in spans.items()}).fillna(cells)
    return replace(table, frame=frame)


def report_ages(table: Table, spans: dict[Any, Span], log: Log) -> None:
    ordered = sorted(spans, key=spans.__getitem__)
    shown = [f"{str(label)!r} as {label_of(spans[label])}" for label in dict.fromkeys([*ordered[:2], ordered[-1]])]
    log.note(f"{table.source}: by their numbers, the labels are read as ages in years: {listing(shown)}")


def _report_intervals(table: Table, labels: list[Any], log: Log) -> None:
    """Cut from exact ages, (60,65] would hold the completed ages 60 to 64."""
    for label in labels:
        if re.fullmatch(r"[(\]].*\d\]", str(label)) and (span := parse_age(label)) and span[0] % 5 == 1:
            log.note(
                f"{table.source}: {str(label)!r} is read as the completed ages {label_of(span)}; if exact ages were "
                f"cut, write the labels as [{span[0] - 1},{span[1]})",
                warn=True,
            )
            return
