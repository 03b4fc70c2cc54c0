"""What a header, a title or a file name says. Only whole words count, and the rest is kept as `unknown`."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, get_args

from mortorch.data.readers.labelled_values import RATIOS
from mortorch.data.readers.words.labels import parse_sex, plain_letters

Quantity = Literal[
    "deaths",
    "exposure",
    "initial_exposure",
    "population_mid",
    "population_start",
    "population_end",
    "rate",
    "probability",
]
QUANTITIES: tuple[str, ...] = get_args(Quantity)

_TENS = r"1(?: ?0)+|100 ?k|(?:one )?(?:hundred thousand|thousand|hundred|million)|mille|cent"
_PEOPLE = (
    r"(?: (?:of )?(?:population|pop|persons?|people|lives|inhabitants|einwohner|live births|exposure)(?: years)?)?"
)
_MULTIPLES = {"cent": 1e2, "hundred": 1e2, "mille": 1e3, "thousand": 1e3, "hundred thousand": 1e5, "million": 1e6}

# In order: a pattern takes its words away from the later ones. A blank in a pattern is optional.
_PATTERNS = {
    "per": rf"(?:per|pro|je|pour) ({_TENS}){_PEOPLE}|percent(?:age)?|pct|promille",
    "thousands": r"(?:in )?(?:thousands?|ths|tsd|tausend|1 000 s)|in 1 000|(?<!\d\s)000 s?",
    "hundreds": r"(?:in )?hundreds|in 100 s",
    "millions": r"(?:in )?(?:millions?|mio)",
    "times": r"(?:x|times) (1(?: 0)+)",
    "cohort": r"(?:birth )?cohorts?(?: \d+x\d+)?|c(?:mx|deaths|exposures)",
    "birth year": r"(?:year )?of birth|birth year|geburtsjahr",
    "probability": r"(?:death |mortality )?probabilit(?:y|ies)(?: of (?:death|dying))?"
    r"|prob (?:of )?(?:death|dying)|n?qxt?|q|sterbewahrscheinlichkeit(?:en)?",
    "central rate": r"n?mxt?|m",
    "rate": r"(?:age specific )?(?:death |mortality )?rates?(?: of (?:death|mortality))?|asdr|sterbe(?:ziffer|rate)",
    "exposure": r"expos(?:ures?|ed)(?: to risk)?|expo|ext?|e|(?:person|life) years(?: lived| at risk)?|at risk",
    "deaths": r"n? deaths?(?: counts?)?|dxt?|d|gestorbene|sterbefalle|doda|deces|demo (?:r )?mage[cr]3?",
    "population start": r"demo (?:r )?(?:pjan(?: group|grp3)?|d2jan)",
    "population": r"populations?(?: (?:size|counts?|estimates?))?|pops?|bevolkerung(?:sstand)?|folkmangd",
    "start": r"(?:1(?: st)?|01) jan(?:uary|uar)?|jan(?:uary)? 1(?: st)?"
    r"|(?:start|beginning) of (?:the )?year|year start",
    "end": r"31(?: st)? (?:dec(?:ember)?|dez(?:ember)?|12)|dec(?:ember)? 31(?: st)?|end of (?:the )?year|year end",
    "mid": r"mid year|1(?: st)? july|july 1(?: st)?|30(?: th)? june|june 30|mean|average|durchschnittliche",
    "initial": r"initial",
    "central": r"central",
    "both sexes": r"both sexes",
    "filler": r"(?:numbers?|no|n) of|numbers?|counts?|anzahl|nr|years?|observed|actual|crude"
    r"|all causes?|on|at|in|the|of",
}
_COMPILED = {
    tag: re.compile(rf"(?<![a-z0-9])(?:{re.sub(r' (?![?])', ' ?', pattern)})(?![a-z0-9])")
    for tag, pattern in _PATTERNS.items()
}
_SYMBOL = re.compile(r"(?<![a-z])([deqml])[ _(]+x(?:[ ,_]*(t))?\)?(?![a-z0-9]|\s*10)")
_JOINED_SEX = re.compile(r"\b(mx|qx|dx|pop)([fm])\b")
_CAMEL_CASE = re.compile(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2}|[FM]\b)")


@dataclass(frozen=True)
class Phrase:
    """`scale` is the 1000 of "per 1000" or "in thousands". `words` are those that were understood."""

    tags: frozenset[str]
    sexes: frozenset[str]
    scale: float | None
    unknown: tuple[str, ...]
    words: tuple[str, ...]

    @property
    def quantity(self) -> str | None:
        """One of QUANTITIES, or "population" for counts on an unstated day; None for none or several."""
        tags = self.tags
        if "probability" in tags:
            return None if "central rate" in tags else "probability"
        if tags & {"rate", "central rate"} or {"deaths", "per"} <= tags:
            return "rate"
        if "deaths" in tags:
            return None if "exposure" in tags else "deaths"
        if "exposure" in tags:
            return "initial_exposure" if tags & {"initial", "start"} else "exposure"
        if tags & {"population", "population start"}:
            return f"population_{self.timing}" if self.timing else "population"
        return None

    @property
    def timing(self) -> str | None:
        found = {tag.split()[-1] for tag in self.tags & {"start", "mid", "end", "population start"}}
        return found.pop() if len(found) == 1 else None

    @property
    def sex(self) -> str | None:
        """ "Total deaths, females" are female."""
        named = self.sexes - {"total"} or self.sexes
        return next(iter(named)) if len(named) == 1 else None

    @property
    def is_definite(self) -> bool:
        """A bare "rate" or "exposure" leaves open what a title may settle."""
        return bool(self.tags & {"central rate", "central", "initial", "probability", "deaths"})


@lru_cache(4096)
def phrase_of(text: str, letters: str = "") -> Phrase:
    """`letters` says what a single letter stands for: a "quantity" (M is a rate), a "sex", or nothing."""
    words = words_of(text)
    tags, scales, understood, sexes = set(), set(), [], set()
    for word in words.split():
        if (sex := parse_sex(word)) and (len(word) > 1 or (letters == "sex" and word in "fm")) and word != "all":
            sexes.add(sex)
    if letters != "quantity":
        words = re.sub(r"(?<![a-z0-9])[deqm](?![a-z0-9])", lambda letter: letter[0].upper(), words)
    for tag, pattern in _COMPILED.items():
        for match in pattern.finditer(words):
            tags.add(tag)
            understood += [] if tag == "filler" else match[0].split()
            scales.add(_scale_of(tag, match))
        words = pattern.sub(" | ", words)
    sexes |= {"total"} if "both sexes" in tags else set()
    rest = [word.lower() for word in words.split() if word != "|"]
    unknown = [word for word in rest if parse_sex(word) not in sexes]
    scales.discard(None)
    if len(scales) > 1:
        unknown.append("two units")
    scale = scales.pop() if len(scales) == 1 else None
    return Phrase(frozenset(tags), frozenset(sexes), scale, tuple(unknown), tuple(understood))


def words_of(text: str) -> str:
    """In lower case and parted by single blanks, with signs spelled out."""
    text = text.replace("\u2030", " promille ").replace("%", " percent ").replace("\u00d7", " x ").replace("*", " x ")
    text = plain_letters(_CAMEL_CASE.sub(" ", text))
    text = re.sub(r"/\s*(?=10)", " per ", re.sub(r"\(\s*(1[ ,.]?000(?:[ ,.]?000)?)\s*\)", r" x \1 ", text))
    text = re.sub(r"\b10\s*\^\s*(\d)\b|\b1e(\d)\b", lambda power: "1" + "0" * int(power[1] or power[2]), text)
    text = re.sub(r"[(\[]\s*q\s*[)\]]", " qx ", text)  # in brackets, the letter is a symbol even in a title
    text = _SYMBOL.sub(lambda symbol: f"{symbol[1]}x{symbol[2] or ''} ", text)
    return _JOINED_SEX.sub(r"\1 \2", " ".join(re.findall(r"[^\W_]+", text)))


def _scale_of(tag: str, match: re.Match[str]) -> float | None:
    if tag not in ("per", "times"):
        return {"hundreds": 1e2, "thousands": 1e3, "millions": 1e6}.get(tag)
    if not match[1]:
        return 1e3 if "mille" in match[0] else 1e2
    number = match[1].removeprefix("one").strip()
    return _MULTIPLES.get(number) or float(
        number.replace("k", "000").replace(" ", "").replace("hundredthousand", "1e5")
    )


def family_of(quantity: str) -> str:
    """Quantities of one family can stand in for each other."""
    return "rate" if quantity in RATIOS else "deaths" if quantity == "deaths" else "exposure"


def factor_of(quantity: str, scale: float) -> float:
    """What brings a value to units of 1. Rates are given per thousand, and counts in thousands."""
    return 1 / scale if quantity in RATIOS else scale


def unit_text(quantity: str, scale: float) -> str:
    return "" if scale == 1 else f"{'per' if quantity in RATIOS else 'in units of'} {scale:.0f}"
