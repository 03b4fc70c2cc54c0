"""Ages, years and sexes as people write them."""

import re
import unicodedata
from functools import lru_cache

from mortorch._utils import limits

OPEN = 999  # the upper end of an open age group

YEAR_IN_TEXT = re.compile(r"(?<!\d)(1[7-9]\d\d|2[01]\d\d)(?!\d)")

_UNITS = re.compile(
    r"\b(years?|yrs?|aged?|old|of|from(?=.*\d\D+\d)|jahr(?:en?)?|j.{1,2}hrige|ans?|ar)\b"
    r"|^[xy]_?(?=\d|lt|ge)|^age_?|(?<=\d)y\b"
)
_NUMBER = r"(\d+)(?:[.,]0+)?"
_SPAN = re.compile(rf"{_NUMBER}\s*(?:[-\u2010-\u2015_/]|to|bis|\.\.)\s*y?{_NUMBER}")
_SINGLE = re.compile(_NUMBER)
_BELOW = re.compile(rf"(?:<|under|less than|below|unter|lt)\s*{_NUMBER}")
_ABOVE = re.compile(
    rf"{_NUMBER}\s*(?:\+|plus|(?:and|or|&|und|oder)\s*(?:over|older|above|more|up|mehr|..?lter))|(?:>=|≥|ge)\s*{_NUMBER}"
)
_INTERVAL = re.compile(r"([\[(\]]) ?(?:-inf|(\d+)) ?[,;-] ?(?:\+?inf(?:inity)?|\+?\u221e|(\d+))? ?([\])\[])")
_YEAR = re.compile(rf"(?:x|y|year)?[ _]?{_NUMBER}([+-]?)")
_DATES = (
    re.compile(r"(?P<day>\d\d?)[./](?P<month>\d\d?)[./](?P<year>\d{4})"),
    re.compile(r"(?P<year>\d{4})-(?P<month>\d\d)-(?P<day>\d\d)(?: 00:00:00)?"),
    re.compile(r"(?P<month>12|0?6)/(?P<day>3[01])/(?P<year>\d{4})"),
)
_DAYS = {(1, 1): "start", (6, 30): "mid", (7, 1): "mid", (12, 31): "end"}
_UNKNOWN = re.compile(r"(age |alter |sex )?(unk(nown)?|ns|not stated|not specified|unspecified|unbekannt)( age)?")
_OPEN_CLASS = re.compile(r"y_open|open-ended age class")
_CODE_WITH_LABEL = re.compile(r"^(y[\w-]+|[fmt]|unk|total): ?[a-z0-9].*")  # as in Y_LT1:Less than 1 year
_TOTALS = re.compile(r"(grand |sub-?)?tota+l[set]?\b.*|all( ages| years)?|sum|tot|insgesamt")
_WOMEN = "femmine mujeres mulheres vrouwen kvinder kvinner naiset kobiety".split()
_MEN = "maschi hombres homens mannen mænd menn miehet mezczyzni".split()
_SEXES = {
    "female": (
        "female",
        "females",
        "f",
        "woman",
        "women",
        "w",
        "fem",
        "weiblich",
        "frauen",
        "kvinnor",
        "femmes",
        *_WOMEN,
    ),
    "male": ("male", "males", "m", "man", "men", "mannlich", "maennlich", "m\ufffdnnlich", "manner", "hommes", *_MEN),
    "total": ("total", "t", "b", "both", "both sexes", "all", "persons", "insgesamt"),
}


def tidy(label: object) -> str:
    return " ".join(str(label).lower().split())


def plain_letters(text: str) -> str:
    """In lower case and without accents."""
    letters = unicodedata.normalize("NFKD", text.lower())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def _code(label: object) -> str:
    return _CODE_WITH_LABEL.sub(r"\1", plain_letters(tidy(label)))


def is_total(label: object) -> bool:
    return _TOTALS.fullmatch(tidy(label).rstrip(":")) is not None


def is_unknown(label: object) -> bool:
    """Whether it stands for an age or sex that was not recorded."""
    return _UNKNOWN.fullmatch(_code(label)) is not None


def is_open_class(label: object) -> bool:
    """Whether it stands for all ages above the others, without a number."""
    return _OPEN_CLASS.fullmatch(_code(label)) is not None


@lru_cache(4096, typed=True)
def parse_age(label: object) -> tuple[int, int] | None:
    """First and last age of "7", "1-4", "0 to 4 years", "[1,5)", "<1" or "95+"; None for anything else."""
    text = _UNITS.sub("", re.sub(r"-(?=j)", " ", _code(label))).strip()
    if match := re.fullmatch(r"(\d+) +bis unter (\d+)", text):
        text = f"{match[1]}-{int(match[2]) - 1}"
    if match := _INTERVAL.fullmatch(re.sub(r"\.0\b", "", text)):
        first = int(match[2]) + (match[1] != "[") if match[2] else 0
        last = int(match[3] or OPEN) - (match[4] != "]")
        if last > limits.AGE >= first:
            return first, OPEN
    elif match := _SINGLE.fullmatch(text):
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
    """First and last year of "1990", "1914+", "1990-1994" or "31.12.1990"; None for anything else."""
    text = str(date[0]) if (date := parse_date(label)) else tidy(label)
    if match := _YEAR.fullmatch(text):
        first = last = int(match[1])
    elif match := _SPAN.fullmatch(text):
        first, last = int(match[1]), int(match[2])
    else:
        return None
    return (first, last) if 1000 <= first <= last <= limits.YEAR else None


def parse_date(label: object) -> tuple[int, str] | None:
    """The year, and "start", "mid" or "end", of a day on which populations are counted."""
    for match in filter(None, (pattern.fullmatch(tidy(label)) for pattern in _DATES)):
        if timing := _DAYS.get((int(match["month"]), int(match["day"]))):
            return int(match["year"]), timing
    return None


def parse_sex(label: object) -> str | None:
    text = _code(label).removesuffix(".")
    pair = re.fullmatch(r"(\w+) (?:\w{1,3}|[&+]) (\w+)", text)  # as in "men and women"
    if pair and {*map(parse_sex, pair.groups())} == {"female", "male"}:
        return "total"
    return next((sex for sex, names in _SEXES.items() if text in names), None)
