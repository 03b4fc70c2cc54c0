"""What a title, a note or a file's name says, and whether it says so as a label or only in passing."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

from mortorch.data.readers.files.table import Table
from mortorch.data.readers.labelled_values import RATIOS
from mortorch.data.readers.words.labels import parse_sex
from mortorch.data.readers.words.vocabulary import Phrase, family_of, phrase_of, words_of

_TITLE_ROWS = 4
_MOST_CELLS_OF_A_TITLE = 3  # it may have been cut at its commas
_CLAUSE_END = re.compile(r"[\n;:|]|[,.](?!\d)|\s[-\u2013\u2014]\s")
_AMOUNT_IN_PERCENT = re.compile(r"(?<![\d.,])\d{1,3}(?:[.,]\d+)?[ \u00a0-]*(?:%|\u2030|per ?cent\b|pct\b)", re.I)
_IN_UNITS = re.compile(r"(?:\bin|[(\[])\W*(?:thousands?|millions?|hundreds|tausend|1?\W?000s?)\b(?! of)", re.I)
_IN_BRACKETS = re.compile(r"[(\[](.*?)[)\]]")
_ON_MORTALITY = {"mortality", "life", "lifetable", "table", "tables"}
_ON_MORTALITY |= {"mortalite", "mortalita", "mortalidad", "mortalidade", "sterblichkeit", "sterbetafel"}
_LINKS = {"for", "of", "among", "the", "in", "de", "des", "der", "di", "fur", "pour"}
# The words of any label. A text with others is prose.
_PLAIN = {"and", "by", "age", "ages", "sex", "all", "are", "is", "given", "figures", "values", "data", "unit", "note"}
# Unlike "man" or "women", they are rare in names.
_ADJECTIVES = ("female", "females", "male", "males", "total", "weiblich", "mannlich", "maennlich")
_SHARE_OR_EXCEPTION = re.compile(r"\b(?:(?<!100 )(?<=\d )(?:percent|per cent|pct)|exclud\w+|except|without) (\w+)")
_GROUP_OF_ONE_SEX = re.compile(
    r"(?:(?:fe)?male (?:\w+ed )?\w+s|(?:fe)?males)(?: (?:of|in|at|from|aged|by) .*)?"
    r"|\w+ (?:fe)?male \w+s|(?:wo)?men aged\b.*"
)
_TITLE_OF_A_WORK = re.compile(r"[A-Z][a-z]+[\W_]*(?:Wom[ae]n|Men)")


@dataclass(frozen=True)
class Text:
    """`kind` is "title", "note" or "file name"."""

    kind: str
    text: str

    def __str__(self) -> str:
        return f"{self.kind} {' '.join(self.text.split())[:80]!r}"

    @property
    def is_name(self) -> bool:
        return self.kind == "file name"

    @cached_property
    def phrase(self) -> Phrase:
        """In "2.5 percent interest", percent is the unit of the 2.5."""
        return phrase_of(_AMOUNT_IN_PERCENT.sub(" ", self.text), "sex" * self.is_name)

    @cached_property
    def clauses(self) -> list["Text"]:
        """ "And" ends a clause only between two units."""
        clauses = [Text(self.kind, part) for part in _CLAUSE_END.split(self.text) if part.strip()]
        return [part for clause in clauses for part in clause._by_unit()]

    def _by_unit(self) -> list["Text"]:
        if "two units" not in self.phrase.unknown:
            return [self]
        return [Text(self.kind, part) for part in re.split(r"(?i)(?<![a-z])and(?![a-z])|(?<=\))", self.text)]

    @property
    def other_words(self) -> int:
        """How many of its words are neither understood nor part of any label."""
        plain = _PLAIN | _LINKS | _ON_MORTALITY
        return sum(word not in plain and word.isalpha() and len(word) > 1 for word in self.phrase.unknown)

    @property
    def is_heading(self) -> bool:
        """Whether it has no other word than that for whom it is, as in "Initial exposures of Southland"."""
        ends_in_name = re.search(r" (?:of|in|for) [^\W\d]+[\d ]*$", words_of(self.text)) is not None
        return self.other_words <= ends_in_name

    @property
    def vagueness(self) -> int:
        """0 for a label. A file's name may also hold that of its population."""
        return max(self.other_words - self.is_name, 0)


def unit_in(clause: Text, quantity: str) -> tuple[float, bool] | None:
    """The scale that the clause proposes for the quantity, and whether it states it in so many words."""
    phrase = clause.phrase
    if not phrase.scale:
        return None
    is_ratio = "per" in phrase.tags
    if quantity in RATIOS:
        if not (is_ratio or "times" in phrase.tags):
            return None
        named = phrase.quantity in RATIOS or "mortality" in phrase.unknown
        return phrase.scale, not clause.other_words or (named and "percent" not in phrase.words)
    families = {family_of(tag) for tag in phrase.tags & {"deaths", "exposure", "population"}}
    if is_ratio or (families and family_of(quantity) not in families):
        return None
    # Any two of these set a unit apart from prose such as "hundreds and thousands" or "thousands of deaths at sea".
    return phrase.scale, bool(families) + bool(_IN_UNITS.search(clause.text)) + (not clause.other_words) >= 2


def with_twins(tables: list[tuple[Table, bool]]) -> list[tuple[Table, bool]]:
    """Tells the tables which wordings occur for each sex, as "Northland men" and "Northland women" do.

    The flag of a table says whether its frame has a header already, and so no title.
    """
    if len(tables) < 2:
        return tables
    sexes: dict[str, set[str]] = defaultdict(set)
    for table, headed in tables:
        rows = [] if headed else table.frame.iloc[:_TITLE_ROWS].to_numpy().tolist()
        lines = [[cell for cell in row if isinstance(cell, str)] for row in rows]
        for text in [table.name, *(" ".join(line) for line in lines if len(line) <= _MOST_CELLS_OF_A_TITLE)]:
            if named := {parse_sex(word) or "" for word in words_of(text).split()} & {"female", "male"}:
                sexes[_wording(text)] |= named if len(named) == 1 else set()
    twins = frozenset(wording for wording, named in sexes.items() if len(named) == 2)
    return [(replace(table, twins=twins), headed) for table, headed in tables]


def _wording(text: str) -> str:
    return " ".join(word for word in words_of(text).split() if not (parse_sex(word) or word.isdigit()))


def sex_of_name(name: Text, twins: frozenset[str]) -> str | None:
    """That of a label, or of a doubtful name unless it has the capitals of a proper name, as Little_Women has."""
    return labelled_sex(name, twins) or (None if _TITLE_OF_A_WORK.fullmatch(name.text) else doubtful_sex(name))


def doubtful_sex(name: Text) -> str | None:
    """The sex in a file's name such as Southland_men or mad_men, of which no wording tells label from prose."""
    words = _letters_of(name)
    is_pair = name.is_name and len(words) == 2 and not re.search(r"\s", name.text) and words[1] != "man"
    return name.phrase.sex if is_pair and parse_sex(words[1]) == name.phrase.sex else None


def _letters_of(clause: Text) -> list[str]:
    words = words_of(clause.text).replace("life table", "table").split()
    return [word for word in words if word.isalpha() and word != "s"]  # as in "women's"


def labelled_sex(text: Text, twins: frozenset[str]) -> str | None:
    """The sex that the text has for a label. Prose such as "Man Valley" gives none."""
    lines = [Text(text.kind, line) for line in text.text.splitlines()]
    named = {sex for line in lines if _wording(line.text) in twins for sex in line.phrase.sexes}
    if not named:
        parts = [*text.clauses, *(Text(text.kind, part) for part in _IN_BRACKETS.findall(text.text))]
        if text.is_name:  # the M of "M.study" is no label of its own
            parts = [text, *(part for part in parts if len(part.text.strip()) > 1)]
        named = {sex for part in parts if part.phrase.sexes for sex in _sexes_in_label(part)}
    named = named - {"total"} or named
    return named.pop() if len(named) == 1 else None


def _sexes_in_label(clause: Text) -> set[str]:
    """The word stands alone, beside a word on mortality, as in "Male pensioners", or in a name's list of labels."""
    if any(map(parse_sex, _SHARE_OR_EXCEPTION.findall(words_of(clause.text)))):  # as in "80% male"
        return set()
    if not clause.other_words or "both sexes" in clause.phrase.tags:
        return set(clause.phrase.sexes)
    words = _letters_of(clause)
    if _GROUP_OF_ONE_SEX.fullmatch(" ".join(words)):
        return set(clause.phrase.sexes)
    on_mortality = [word in _ON_MORTALITY - {"life"} or phrase_of(word).quantity is not None for word in words]
    is_list = clause.is_name and not re.search(r"\s", clause.text)

    def is_label(place: int) -> bool:
        before = place - 1 - (place > 1 and words[place - 1] in _LINKS)
        is_last, is_adjective = place == len(words) - 1, words[place] in _ADJECTIVES
        if (place and on_mortality[before]) or (not is_last and on_mortality[place + 1]):
            return True
        if is_last and (is_adjective or (any(on_mortality) and clause.other_words <= 2)):
            return True
        if is_adjective:
            return is_list and len(words) <= 2 + bool(place) and words[place] != "total"
        follows_code = len(words) == 2 and re.match(r"[A-Z]{2,6}[\W_]", clause.text) is not None
        return is_list and is_last and (len(words[place]) == 1 or follows_code)

    found = {place: parse_sex(word) for place, word in enumerate(words) if len(word) > 1 or clause.is_name}
    return {
        sex
        for place, sex in found.items()
        if sex and sex in clause.phrase.sexes and is_label(place) and words[place] != "man"
    }
