"""What the files of some statistical offices leave unsaid, because their users know it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from mortorch.data.readers.words.headers import squashed

EUROSTAT, STATISTICS_CANADA, UN = "Eurostat", "Statistics Canada", "UN World Population Prospects"


@dataclass(frozen=True)
class Office:
    """A file is an office's if it has one of the sets of `columns`, or a title that matches `title`."""

    name: str = ""
    columns: tuple[str, ...] = ()
    title: str | None = None  # its group, if any, names the country
    timing: str | None = None  # of population counts that do not state their day
    count_scale: float | None = None
    has_flags: bool = False  # letters after a number
    dash_is_zero: bool = False
    open_last_age: bool = False
    name_column: str | None = None
    projected_from: int | None = None


OFFICES = (
    Office(EUROSTAT, ("geo timeperiod", "geo time"), has_flags=True),
    Office(STATISTICS_CANADA, ("refdate geo value",), timing="mid"),
    Office(
        "CDC WONDER", ("notes yearcode", "countycode deaths population", "statecode deaths population"), timing="mid"
    ),
    Office("Destatis", title=r"(?:GENESIS-)?Tabelle: \d{5}-\d{4}(?:\n[^:\n]+: ([^,\n]+))?", dash_is_zero=True),
    Office(
        UN,
        ("countrycode name age 19501955", "countrycode name age 20152020", "locid location variant"),
        timing="mid",
        count_scale=1e3,
        open_last_age=True,
        name_column="name",
    ),
)


def office_of(columns: Sequence[object], title: str) -> tuple[Office, str | None]:
    """The office, or one without any habits, and the country that the title names."""
    names = set(map(squashed, columns))
    for office in OFFICES:
        if office.title and (match := re.match(office.title, title, re.IGNORECASE)):
            return office, match[1]
        if any(set(wanted.split()) <= names for wanted in office.columns):
            return office, None
    return Office(), None
