"""Lets the numbers decide on what titles, notes and the names of files propose.

Each way of reading a table gets a `Verdict` on the death rates that it gives. A proposal holds if the plain reading
is impossible and it is the only one that helps. One that is stated in so many words, as "Deaths in thousands" is,
needs only to make the rates more usual. Where the numbers cannot tell two readings apart, the user must,
unless they differ only in a kind that the title names and the heading leaves open.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from mortorch._utils import limits
from mortorch.data.grid import split_population
from mortorch.data.readers.assembly.conversion import constant_rates
from mortorch.data.readers.assembly.verdict import Verdict, are_whole, verdict_on
from mortorch.data.readers.config_group import has_settings, key_of
from mortorch.data.readers.labelled_values import RATIOS, Array, Cells, Proposal, are_first_ages_of_groups
from mortorch.data.readers.selection import label_key
from mortorch.data.readers.words.labels import OPEN
from mortorch.data.readers.words.vocabulary import factor_of, family_of, unit_text
from mortorch.data.reading import Log
from mortorch.errors import MortorchError

_JUDGED_POPULATIONS = 8
_HEADING = "the heading, as in 'qx (per 1000)'"  # the remedy where a table has no settings
_PARTNER = {"deaths": "exposure", "exposure": "deaths"}

Key = tuple[str, str]  # a source, and a family of quantities
Reading = dict[str, Proposal]  # by family


def settled(cells: Sequence[Cells], log: Log) -> list[Cells]:
    """The cells in the units and of the quantities that the numbers bear out."""
    if not any(part.proposals for part in cells):
        return list(cells)
    doubted: dict[Key, list[Cells]] = defaultdict(list)
    for part in cells:
        if part.proposals:
            doubted[_key(part)].append(part)
    partners = {place: part for part in reversed(cells) for place in _places(part, family_of(part.quantity))}
    chosen: dict[Key, Proposal] = {}
    for key, parts in doubted.items():
        if key in chosen:
            continue
        sample = _Sample.of(parts[:: -(-len(parts) // _JUDGED_POPULATIONS)], partners)
        options = {
            family: [chosen[_key(part)]] if _key(part) in chosen else part.proposals or [Proposal(part.quantity)]
            for family, part in sample.first.items()
        }
        best = _choose([dict(zip(options, each, strict=True)) for each in product(*options.values())], sample)
        for family, part in sample.first.items():
            if part.proposals and _key(part) not in chosen:
                chosen[_key(part)] = best[family]
                _record(part, best, log)
    return [_under(part, chosen[_key(part)]) if part.proposals else part for part in cells]


def _key(part: Cells) -> Key:
    return part.source, family_of(part.quantity)


def _places(part: Cells, family: str) -> list[tuple[str, ...]]:
    """Where to look for the other count, the nearest place first."""
    name, country = label_key(part.population), label_key(split_population(part.population)[0])
    return [(family, part.source, name), (family, name), (family, country)]


def _under(part: Cells, proposal: Proposal) -> Cells:
    values = part.values * factor_of(proposal.quantity, proposal.scale)
    return replace(part, quantity=proposal.quantity, values=values, proposals=())


@dataclass(frozen=True)
class _Sample:
    """A few populations of one source, by family. Deaths and exposures are paired if they can be."""

    parts: dict[str, list[Cells]]

    @classmethod
    def of(cls, parts: list[Cells], partners: dict[tuple[str, ...], Cells]) -> "_Sample":
        family = family_of(parts[0].quantity)
        other = _PARTNER.get(family, "")
        found = [(part, next(filter(None, map(partners.get, _places(part, other))), None)) for part in parts]
        pairs = [(part, partner) for part, partner in found if partner]
        pairs = [pair for pair in pairs if pair[1].source == pairs[0][1].source]
        if not pairs:
            return cls({family: parts})
        return cls({family: [part for part, _ in pairs], other: [partner for _, partner in pairs]})

    @property
    def first(self) -> dict[str, Cells]:
        return {family: parts[0] for family, parts in self.parts.items()}

    def values(self, family: str, reading: Reading) -> Array:
        values = np.concatenate([_under(part, reading[family]).values for part in self.parts[family]])
        return values[values > 0]

    def verdict(self, reading: Reading) -> Verdict:
        if "rate" in reading and reading["rate"].quantity == "probability" and (self.values("rate", reading) > 1).any():
            return Verdict.IMPOSSIBLE
        if set(reading) in ({"deaths"}, {"exposure"}):  # beside rates, a count can be of any size
            return Verdict.USUAL
        by_age = {
            family: np.stack([_by_age(_under(part, reading[family])) for part in parts])
            for family, parts in self.parts.items()
        }
        one_cause = any(part.cause or part.of_one_cause for parts in self.parts.values() for part in parts)
        return verdict_on(by_age["rate" if "rate" in by_age else "deaths"], by_age.get("exposure"), one_cause)

    def has_fractions(self, reading: Reading) -> bool:
        return "deaths" in reading and not are_whole(self.values("deaths", reading))

    def is_mended(self, plain: Reading, reading: Reading) -> bool:
        """Signs that need no level of mortality: deaths become whole, or a life table closes with q = 1."""
        if "rate" in reading:
            closes = np.isclose(self.values("rate", reading).max(initial=0), 1, rtol=1e-12, atol=0)
            return bool(closes and reading["rate"].quantity == "probability" and reading["rate"].is_stated)
        if not self.has_fractions(plain) or self.has_fractions(reading):
            return False
        return reading["deaths"].is_stated or bool(np.median(self.values("deaths", plain)) < 1)


def _by_age(part: Cells) -> Array:
    """The mean over the years, for each single age: a rate, or a count in one year of age and of time."""
    first, last = part.ages.T
    if are_first_ages_of_groups(spans := sorted(part.age_spans)):
        starts = np.array([start for start, _ in spans])
        ends = np.append(starts[1:], 2 * starts[-1] - starts[-2]) - 1
        last = np.where(last == OPEN, OPEN, ends[np.searchsorted(starts, first)])
    last = np.minimum(np.where(last == OPEN, first + 9 * (part.quantity not in RATIOS), last), limits.AGE)
    values, widths = part.values, np.maximum(last - first + 1, 1)
    if part.quantity == "probability":
        values = constant_rates(values, widths)
    elif part.quantity != "rate":
        is_summed = not part.quantity.startswith("population")
        values = values / widths / (1 + is_summed * (part.years[:, 1] - part.years[:, 0]))
    known = np.isfinite(values) & (first <= limits.AGE)
    groups, group = np.unique(first[known] * (OPEN + 1) + last[known], return_inverse=True)
    means = np.bincount(group, values[known]) / np.bincount(group)
    by_age = np.full(limits.AGE + 1, np.nan)
    for start, end, mean in zip(*np.divmod(groups, OPEN + 1), means, strict=True):
        by_age[start : end + 1] = mean
    return by_age


def _choose(readings: list[Reading], sample: _Sample) -> Reading:
    """The first of the readings is the plain one."""
    plain, *others = readings
    before = sample.verdict(plain)
    judged = [(reading, sample.verdict(reading)) for reading in others]
    # Whole deaths that are too few for all causes may be those of one cause.
    is_wrong = before == Verdict.IMPOSSIBLE or (before == Verdict.RARE and sample.has_fractions(plain))

    def stated(reading: Reading) -> list[bool]:
        return [proposal.is_stated for family, proposal in reading.items() if proposal != plain[family]]

    holding = [
        (reading, after)
        for reading, after in judged
        if (after > before and (is_wrong or all(stated(reading))))
        or (after == before > Verdict.IMPOSSIBLE and sample.is_mended(plain, reading))
    ]
    if holding:
        merits = [
            (
                min(after, Verdict.UNUSUAL),
                all(stated(reading)),
                sample.is_mended(plain, reading),
                not sample.has_fractions(reading),
            )
            for reading, after in holding
        ]
        rivals = [reading for (reading, _), merit in zip(holding, merits, strict=True) if merit == max(merits)]
    else:
        rivals = [plain]
        rivals += [
            reading
            for reading, after in judged
            if (after == Verdict.USUAL and (before < after or all(stated(reading))))
            or (after == before > Verdict.IMPOSSIBLE and _is_headed(reading) and _scales(reading) == _scales(plain))
        ]
    headed = [_scales(reading) for reading in rivals if _is_headed(reading)]
    rivals = [reading for reading in rivals if _is_headed(reading) or _scales(reading) not in headed]
    if len(rivals) > 1:
        raise _undecided(rivals, sample)
    return rivals[0]


def _is_headed(reading: Reading) -> bool:
    return any(proposal.is_heading for proposal in reading.values())


def _scales(reading: Reading) -> list[float]:
    return [proposal.scale for proposal in reading.values()]


def _undecided(rivals: list[Reading], sample: _Sample) -> MortorchError:
    kinds_differ = len({proposal.quantity for reading in rivals for proposal in reading.values()}) > len(rivals[0])
    ways = []
    for reading in rivals:
        units = ",".join(f"{family}:{proposal.scale:.0f}" for family, proposal in reading.items())
        kinds = [proposal.quantity for family, proposal in reading.items() if family != "deaths" and kinds_differ]
        settings = [f"{key_of('unit')}={{{units}}}", *(f"{key_of('quantity')}={kind}" for kind in kinds)]
        texts = " and the ".join(dict.fromkeys(proposal.text for proposal in reading.values() if proposal.text))
        ways.append(f"{' '.join(settings)} to {f'follow the {texts}' if texts else 'take them as they stand'}")
    sources = " and ".join(dict.fromkeys(part.source for part in sample.first.values()))
    remedy = f"set {', or '.join(ways)}"
    if not has_settings():
        text = next(proposal.text for reading in rivals for proposal in reading.values() if proposal.text)
        remedy = f"move the unit from the {text} to {_HEADING}, or remove it"
    return MortorchError(f"{sources}: the numbers can be read in more than one way; {remedy}")


def _record(part: Cells, reading: Reading, log: Log) -> None:
    plain, *others = part.proposals
    chosen, followed = reading[family_of(part.quantity)], {proposal.text for proposal in reading.values()}
    if chosen != plain:
        evidence = f"the {chosen.text}, which the numbers {'allow' if chosen.scale == 1 else 'bear out'}"
        log.amend(part.source, plain.quantity, chosen.quantity, unit_text(chosen.quantity, chosen.scale), evidence)
        return
    for proposal in others:
        meaning = f"{proposal.quantity} {unit_text(proposal.quantity, proposal.scale)}".strip()
        remedy = key_of("unit" if proposal.scale != plain.scale else "quantity") if has_settings() else f"{_HEADING},"
        log.note(
            f"{part.source}: the {proposal.text} could mean {meaning}, but the numbers do not bear that out, so they "
            f"are read as they stand; {remedy} settles it",
            warn=proposal.is_stated and proposal.text not in followed,
        )
