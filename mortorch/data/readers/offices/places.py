"""Which places of a statistical office overlap others, so that their people would count twice."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

_GROUPS = re.compile(
    r"eu(15|25|27|28)(_\d{4})?|ea(19|2\d)|eea(\d\d.*)?|efta|world|(high|low|(upper.|lower.)?middle).income countries"
    r"|(european (union|economic area|free trade association)|euro area)\b.*"
)
_EUROSTAT_GROUPS = re.compile(r"(eu|ea|eea)([\d_].*)?")
_NUTS_REGION = re.compile(r"[a-z]{2}[a-z\d]{1,3}")  # each level adds one character to the code above it
# Germany with the former GDR in all years, and France without its overseas departments.
_OTHER_BORDERS = {"de_tot": "de", "fx": "fr"}
_CODES = {
    "germany": "de",
    "germany (until 1990 former territory of the frg)": "de",
    "germany including former gdr": "de_tot",
    "france": "fr",
    "france (metropolitan)": "fx",
    "metropolitan france": "fx",
}


@dataclass(frozen=True)
class Place:
    """An aggregate is made of other places. A place is not needed beside one whose code it `yields_to`."""

    code: str = ""
    is_aggregate: bool = False
    yields_to: tuple[str, ...] = ()


def place_of(label: str, of_eurostat: bool = False) -> Place:
    """Codes that could as well be a user's own, such as AT1 or EA12, count only in Eurostat's files."""
    code = _CODES.get(label.casefold(), label.casefold())
    if _GROUPS.fullmatch(code) or (of_eurostat and _EUROSTAT_GROUPS.fullmatch(code)):
        return Place(code, is_aggregate=True)
    if code in _OTHER_BORDERS:
        return Place(code, yields_to=(_OTHER_BORDERS[code],))
    if of_eurostat and label.isupper() and _NUTS_REGION.fullmatch(code):
        return Place(code, yields_to=tuple(code[:length] for length in range(2, len(code))))
    return Place(code)


def overlapping(places: Mapping[str, Place]) -> list[str]:
    """The names to leave out. Aggregates stay if there is nothing else."""
    codes = {place.code for place in places.values()}
    found = [name for name, place in places.items() if place.is_aggregate or codes.intersection(place.yields_to)]
    return found if len(found) < len(places) else []
