"""What the name of a single column says."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, get_args

from mortorch.data.readers.labelled_values import RATIOS
from mortorch.data.readers.words.labels import parse_sex, plain_letters
from mortorch.data.readers.words.vocabulary import Phrase, phrase_of

_NAMES = {
    "age": "age ages agegroup agegroups agegrp ageband ageclass ageinterval x alter altersjahre alder ageinyears "
    "agelastbirthday ageattimeofdeath singleyearages fiveyearagegroups tenyearagegroups",
    "year": "year years calendaryear period time timeperiod t yr jahr stichtag yearofdeath refdate",
    "sex": "sex gender geschlecht",
    "open": "openinterval",
    "unit": "unit units unitofmeasure unitmeasure einheit scalarfactor",
    "power": "unitmult unitmultiplier",
    "value": "value obsvalue wert",
}
LabelRole = Literal["age", "year", "sex", "open"]
LABEL_ROLES: tuple[str, ...] = get_args(LabelRole)
POPULATION_NAMES = "population populationname popname pop country countrycode cntry code region geo location".split()
# Words in brackets that do not change what an age, year or sex is.
_HARMLESS = re.compile(
    r"\b(in|years?|yrs?|jahren?|x|t|ages?|at|of|death|last|birthday|completed|single|groups?|calendar|period|code|"
    r"exact|start|[fm]|females?|males?)\b|\W"
)
_BRACKETS = re.compile(r"[(\[](.*?)[)\]]")
_REPEAT = re.compile(r" #\d+$")


@dataclass(frozen=True)
class Header:
    """`role` is a label's role, a quantity or None. `doubt` quotes a qualifier that was not understood."""

    role: str | None
    phrase: Phrase
    doubt: str | None = None


def squashed(name: object) -> str:
    """Without brackets, letter case and punctuation."""
    return re.sub(r"[^a-z0-9]", "", plain_letters(_BRACKETS.sub("", _REPEAT.sub("", str(name)))))


def repeated(name: object, position: int) -> str:
    """A name for the second column that has this one. It means the same."""
    return f"{name} #{position + 1}"


@lru_cache(4096, typed=True)
def header_of(name: object) -> Header:
    text = _REPEAT.sub("", str(name))
    text = re.sub(r"^([A-Za-z_]+): ?[A-Z].*", r"\1", text) if squashed(text.partition(":")[0]) in _KNOWN else text
    phrase, qualifiers = _phrase(text), ", ".join(_BRACKETS.findall(text))
    if role := _KNOWN.get(squashed(text)):
        understood = not phrase_of(qualifiers).unknown if role == "value" else not _HARMLESS.sub("", qualifiers.lower())
        # The codes of a sex may be explained in its header; its values are checked in any case.
        return Header(role, _phrase(qualifiers), None if understood or role == "sex" else qualifiers)
    stem = _phrase(_BRACKETS.sub(" ", text))
    if stem.unknown or stem.quantity is None:
        return Header(None, phrase)
    quantity = phrase.quantity or stem.quantity
    odd = (
        phrase.unknown
        or phrase.quantity is None
        or phrase.tags & {"cohort", "birth year"}
        or len(phrase.sexes - {"total"}) > 1
    )
    odd = odd or ("per" in phrase.tags and quantity not in RATIOS) or (quantity == "exposure" and "end" in phrase.tags)
    odd = odd or (quantity == "rate" and "initial" in phrase.tags and "central rate" in phrase.tags)
    if quantity == "rate" and "initial" in phrase.tags:
        quantity = "probability"  # actuaries call q the initial rate
    return Header(quantity, phrase, qualifiers or text if odd else None)


def _phrase(text: str) -> Phrase:
    """M is a rate, unless other words say what the column holds, as in "Deaths M"."""
    as_sex = phrase_of(text, "sex")
    if re.fullmatch(r"rates? \(m\)", text.strip().lower().split(maxsplit=1)[-1] if text.strip() else ""):
        return phrase_of(text, "quantity")
    return as_sex if as_sex.quantity and not as_sex.unknown else phrase_of(text, "quantity")


def role_of(name: object) -> str | None:
    """What a column stands for by its name alone."""
    return header_of(name).role


def sex_of(name: object) -> str | None:
    """The sex of a column such as "Female" or "Males (thousands)"."""
    return parse_sex(_BRACKETS.sub("", _REPEAT.sub("", str(name))))


_KNOWN = {name: role for role, names in _NAMES.items() for name in names.split()}
