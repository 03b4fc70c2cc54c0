"""What a text file of the Human Mortality Database holds: by its columns, then its title, then its name."""

import re
from dataclasses import dataclass

from mortorch.data.readers.files.file_access import WEB_PAGE, Source

HEADER = re.compile(
    r"^[ \t]*(?P<pooled>PopName[ \t]+)?Year[ \t]+Age[ \t]+(Female[ \t]+Male|(?P<life_table>mx[ \t]+qx))\s",
    re.MULTILINE | re.IGNORECASE,
)
LIFE_TABLE, POPULATION = "life table", "population_start"

_FILE_NAME = re.compile(
    r"(?:(?P<country>.+?)[._ -])??(?P<cohort>c)?"
    r"(?P<kind>deaths|exposures?|mx|[fmb]lt(?:per|coh)|population5?)(?![a-z])",
    re.IGNORECASE,
)
_RESOLUTION = re.compile(r"(\d+)x(\d+)")
_CODE = re.compile(r"[A-Z][A-Z0-9_]{1,6}")
_SEX_OF_NAME = {"fltper": "female", "mltper": "male", "bltper": "total"}
_QUANTITY_OF_NAME = {
    "deaths": "deaths",
    "exposure": "exposure",
    "exposures": "exposure",
    "mx": "rate",
    "population": POPULATION,
    "population5": POPULATION,
} | dict.fromkeys(_SEX_OF_NAME, LIFE_TABLE)
_QUANTITY_OF_TITLE = {
    "life table": LIFE_TABLE,
    "death rate": "rate",
    "mortality rate": "rate",
    "population size": POPULATION,
    "deaths": "deaths",
    "exposure": "exposure",
}
# "Total Population" stands against "Civilian Population", and is no sex.
_SEX_IN_TITLE = re.compile(r"\b(female|male|total(?! population)|both sexes)s?\b")
# The HMD writes none of these. With one, the file is somebody's own table in the same layout.
_QUALIFIER = re.compile(
    r"\bper[ _]*(\d|cent|mil|thousand|hundred)|thousands|millions|[%‰]|\b(x ?)?1?[,' ]?000s?\b"
    r"|probabilit|\b(initial|log|ln|qx|mid-?year|december)\b"
)


@dataclass(frozen=True)
class HmdFile:
    """`resolution` is the width of its periods and age groups. `refusal` says why it cannot be used.

    `place` is the country as the title has it, and `evidence` what decided the quantity. A file is
    `faulty` if the user will have meant it to be read. A `doubt` is worth a warning if it is read.
    """

    source: Source
    country: str
    quantity: str
    sex: str | None
    pooled: bool
    resolution: tuple[int, int]
    refusal: str | None
    place: str = ""
    evidence: str = ""
    faulty: bool = False
    doubt: str | None = None


def is_code(country: str) -> bool:
    """Whether it looks like one of the HMD's codes, such as GBR_SCO."""
    return _CODE.fullmatch(country) is not None and country != "HMD"


def recognise(source: Source) -> HmdFile | None:
    """None for a file that is not of the HMD. A web page with the name of an HMD file is refused."""
    head, named = source.head(), _FILE_NAME.match(source.path.name)
    kind = named["kind"].lower() if named else ""
    header = HEADER.search(head)
    if header is None:
        if named and source.path.suffix.lower() == ".txt" and source.is_web_page():
            return HmdFile(source, _country(source, named, ""), "", None, False, (1, 1), WEB_PAGE, faulty=True)
        return None
    title = head[: header.start()].strip()
    words = " ".join(title.lower().partition("last modified")[0].split())
    if not header["life_table"] and _QUALIFIER.search(words):
        return None
    quantity, evidence, fault = _quantity(bool(header["life_table"]), words, kind, source.path.name)
    by_cohort = "cohort" in words or "coh" in kind or bool(named and named["cohort"])
    refusal = "it is arranged by birth cohort, and models need period data" if by_cohort else fault
    sex, doubt = _sex(words, kind) if quantity == LIFE_TABLE else (None, None)
    place = title.split(",")[0].strip() if "," in title else ""
    size = _RESOLUTION.search(title) or _RESOLUTION.search(source.path.name)
    resolution = (int(size[2]), int(size[1])) if size else (1, 5 if kind == "population5" else 1)
    country, pooled, faulty = _country(source, named, place), bool(header["pooled"]), bool(fault) and not by_cohort
    return HmdFile(source, country, quantity, sex, pooled, resolution, refusal, place, evidence, faulty, doubt)


def _quantity(is_life_table: bool, words: str, kind: str, name: str) -> tuple[str, str, str | None]:
    """The quantity, what decided it, and the fault if it is unknown or contested."""
    if is_life_table:
        return LIFE_TABLE, "column: mx qx", None
    word = next((word for word in _QUANTITY_OF_TITLE if word in words), "")
    by_title, by_name = _QUANTITY_OF_TITLE.get(word), _QUANTITY_OF_NAME.get(kind)
    quantity, fault = by_title or by_name or "", None
    if not quantity:
        fault = "neither its title nor its name says whether it holds Deaths, Exposures or Mx; put that in its name"
    elif quantity == LIFE_TABLE:
        fault = "it is called a life table, but has no column mx; name it Deaths, Exposures or Mx, as it holds"
    elif by_title and by_name not in (None, by_title) and word not in name.lower():
        fault = f"its title says {by_title} and its name says {by_name}; correct the one that is wrong"
    return quantity, f"title: {word}" if by_title else f"file name: {kind}", fault


def _sex(words: str, kind: str) -> tuple[str | None, str | None]:
    """The sex of a life table, and the doubt if its title and name disagree."""
    stated = _SEX_IN_TITLE.findall(words)
    by_title, by_name = stated[-1].replace("both sexes", "total") if stated else None, _SEX_OF_NAME.get(kind)
    if by_title and by_name not in (None, by_title):
        return by_title, f"is read as {by_title}, as its title says, though its name says {by_name}"
    return by_title or by_name, None


def _country(source: Source, named: re.Match[str] | None, place: str) -> str:
    """The HMD's code is in a file's name or folder only, so here these come before the title."""
    folder = next((part for part in reversed(source.path.parts[:-1]) if part.upper() != "STATS"), "population")
    return (named and named["country"]) or (folder if is_code(folder) else place or folder)
