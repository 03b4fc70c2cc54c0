"""Ages, years and sexes as people write them."""

import re
from functools import lru_cache

from mortorch import limits

OPEN = 999  # the upper end of an open age group

_UNITS = re.compile(r"\b(years?|yrs?|aged?|old|of|from|jahren?|ans?)\b|^[xy]_?(?=\d|lt|ge)|^age_?|(?<=\d)y\b")
_NUMBER = r"(\d+)(?:[.,]0+)?"
_SPAN = re.compile(rf"{_NUMBER}\s*(?:[-\u2010-\u2015_/]|to|bis|\.\.)\s*y?{_NUMBER}")
_SINGLE = re.compile(_NUMBER)
_BELOW = re.compile(rf"(?:<|under|less than|below|unter|lt)\s*{_NUMBER}")
_ABOVE = re.compile(rf"{_NUMBER}\s*(?:\+|plus|(?:and|or|&)\s*(?:over|older|above|more|up))|(?:>=|≥|ge)\s*{_NUMBER}")
_YEAR = re.compile(rf"(?:x|y|year)?[ _]?{_NUMBER}([+-]?)")
_TOTALS = re.compile(r"(grand |sub-?)?totals?\b.*|all( ages| years)?|sum|tot|insgesamt")
_SEXES = {
    "female": ("female", "females", "f", "woman", "women", "w", "fem"),
    "male": ("male", "males", "m", "man", "men"),
    "total": ("total", "t", "b", "both", "both sexes", "all", "persons"),
}


def tidy(label: object) -> str:
    return " ".join(str(label).lower().split())


def is_total(label: object) -> bool:
    return _TOTALS.fullmatch(tidy(label).rstrip(":")) is not None


@lru_cache(4096, typed=True)
def parse_age(label: object) -> tuple[int, int] | None:
    """First and last age of "7", "1-4", "0 to 4 years", "<1" or "95+"; None for anything else."""
    text = _UNITS.sub("", tidy(label)).strip()
    if match := _SINGLE.fullmatch(text):
        first = last = int(match[1])
    elif match := _SPAN.fullmatch(text):
        first, last = int(match[1]), int(match[2])
    elif match := _BELOW.fullmatch(text):
        first, last = 0, int(match[1]) - 1
    elif match := _ABOVE.fullmatch(text):
        first = int(match[1] or match[2])
        return (first, OPEN) if first <= limits.AGE else None
    else:
        return None
    return (first, last) if first <= last <= limits.AGE else None


@lru_cache(4096, typed=True)
def parse_year(label: object) -> tuple[int, int] | None:
    """First and last year of "1990", "1914+" or "1990-1994"; None for anything else."""
    text = tidy(label)
    if match := _YEAR.fullmatch(text):
        first = last = int(match[1])
    elif match := _SPAN.fullmatch(text):
        first, last = int(match[1]), int(match[2])
    else:
        return None
    return (first, last) if 1000 <= first <= last <= limits.YEAR else None


def parse_sex(label: object) -> str | None:
    text = tidy(label)
    return next((sex for sex, names in _SEXES.items() if text in names), None)
