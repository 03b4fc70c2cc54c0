"""Tells from the numbers whether a last age, or a last age group, holds all higher ages too."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mortorch.data.readers.config_group import key_of
from mortorch.data.readers.labelled_values import AT_RISK, RATIOS, Array, Cells, Span, span_text
from mortorch.data.readers.words.labels import OPEN
from mortorch.data.reading import Log
from mortorch.errors import MortorchError, listing

_YOUNGEST_OPEN_AGE = 50
_FEWEST_AGES = 4
_MOST_POPULATIONS = 64  # a sample of these is judged for all
_MOST_AGES, _MOST_GROUPS = 14, 7  # single ages reach back to the round age before, at which they may be heaped too
_OLDEST_BY_RATES = 90  # from there on, the rate of an open group is hardly above that of its first age
# How far the last value must exceed the course of the ages before it, in logarithms. A birth cohort can be twice as
# large as the next, so a lesser excess of counts must come with a higher rate.
_EXCESS_OF_COUNTS, _LESSER_EXCESS_OF_COUNTS, _HIGHER_RATE = np.log([2.2, 1.7, 1.03])
_EXCESS_OF_RATES = np.log(1.3)
_OLD_GROUP, _EXCESS_OF_OLD_GROUPS = 80, np.log(1.18)  # the rise of mortality slows there, so a quicker one tells more
_TIMES_THE_ROUGHNESS = 2
_STANDARD_ERRORS = 4
_WEAK_EVIDENCE = "its death rate is far too high"
_ONLY_LARGE = "it has far more people than the ages before, but hardly a higher death rate"


def note_open_age(source: str, span: Span, evidence: str, log: Log) -> None:
    log.note(
        f"{source}: the last age, {span_text(span)}, is read as {span[0]}+, because {evidence}; "
        f"if it is not open, set {key_of('open_age')}=false",
        warn=evidence.startswith(_WEAK_EVIDENCE),
    )


def with_settled_last_ages(parts: Sequence[Cells], setting: int | bool | None, log: Log) -> list[Cells]:
    """The last age of each table is open or closed as `setting` says, or else as its label and its numbers do."""
    of_tables = [part for part in parts if part.last_age is not None]
    if not of_tables:
        return list(parts)
    if setting is None:
        return _open_by_numbers(parts, log)
    # Another table may reach further, as deaths often do beside population counts.
    shortest = min(of_tables, key=lambda part: part.last_age or 0)
    if not isinstance(setting, bool) and shortest.last_age != setting:
        raise MortorchError(
            f"{shortest.source}: {key_of('open_age')}={setting}, but its last age or group begins at "
            f"{shortest.last_age}; the setting says that the last age is open, and sums no ages"
        )
    for part in of_tables:
        log.column(part.source, f"(age {part.last_age})", "age", "closed" if setting is False else "open", "settings")
    return [_closed(part) if setting is False else _opened(part) for part in parts]


def _opened(part: Cells) -> Cells:
    ages = part.ages.copy()
    ages[ages[:, 0] == part.last_age, 1] = OPEN
    return replace(part, ages=ages)


def _closed(part: Cells) -> Cells:
    """An open group becomes as wide as the group before it."""
    ages = part.ages.copy()
    is_open = ages[:, 1] == OPEN
    first, last = max((span for span in part.age_spans if span[1] != OPEN), default=(0, 0))
    ages[is_open, 1] = ages[is_open, 0] + last - first
    return replace(part, ages=ages)


def _open_by_numbers(parts: Sequence[Cells], log: Log) -> list[Cells]:
    """Parts that end at the same age are judged together."""
    by_end: dict[Span, list[Cells]] = defaultdict(list)
    for part in parts:
        if len(part.values):
            first, last = part.ages[part.ages[:, 0].argmax()].tolist()
            by_end[first, last].append(part)
    can_be_summed = not any(part.quantity in RATIOS for part in parts)
    changed: dict[int, Cells] = {}
    for span in sorted(by_end, reverse=True):
        if span[1] == OPEN:
            continue
        ending = by_end[span]
        evidence = _evidence(ending, span) if all(part.last_age == span[0] for part in ending) else None
        if evidence == _ONLY_LARGE:
            log.note(
                f"{listing(dict.fromkeys(part.source for part in ending), 3)}: the last age, {span_text(span)}, is not "
                f"read as open: {evidence}; {key_of('open_age')}=true or false settles it",
                warn=True,
            )
            break
        # An open group below the last age of other parts needs theirs summed, which takes an open end.
        if evidence is None or not (can_be_summed or span[0] == max(by_end)[0]):
            break
        note_open_age(listing(dict.fromkeys(part.source for part in ending), 3), span, evidence, log)
        changed |= {id(part): _opened(part) for part in ending}
    return [changed.get(id(part), part) for part in parts]


def _evidence(parts: list[Cells], span: Span) -> str | None:
    names = list(dict.fromkeys(part.population for part in parts))
    sample = set(names[:: len(names) // _MOST_POPULATIONS + 1])
    parts = [part for part in parts if part.population in sample]
    ages = np.array(sorted({first for part in parts for first, _ in part.age_spans}))
    steps = np.diff(ages)
    ages = ages[np.flatnonzero(np.append(True, steps != steps[-1:]))[-1] :]  # those that are evenly spaced
    if span[0] < _YOUNGEST_OPEN_AGE or len(ages) < _FEWEST_AGES or span[1] - span[0] + 1 not in (1, steps[-1]):
        return None
    is_grouped = bool(steps[-1] > 1)
    ages = ages[-(_MOST_GROUPS if is_grouped else _MOST_AGES) :]
    deaths, at_risk, rates = (_course(parts, kinds, ages) for kinds in (("deaths",), AT_RISK, RATIOS))
    if deaths is not None and at_risk is not None:
        rates = deaths / at_risk
    noise = 0.0 if deaths is None else _STANDARD_ERRORS * np.sqrt((1 / deaths[-2:]).sum())
    is_higher = rates is not None and _excesses(rates, is_grouped)[-1] > _HIGHER_RATE
    # Many may join a fund at one age, as on retiring. All ages above it would also have a far higher rate.
    is_flat = rates is not None and span[0] < _OLD_GROUP and _excesses(rates, is_grouped)[-1] < _EXCESS_OF_OLD_GROUPS
    of_counts = _LESSER_EXCESS_OF_COUNTS if is_higher else _EXCESS_OF_COUNTS
    of_rates = _EXCESS_OF_OLD_GROUPS if is_grouped and span[0] >= _OLD_GROUP else _EXCESS_OF_RATES
    for finding, course, least in (
        ("it has far too many deaths", deaths, of_counts),
        ("it has far too many people", at_risk, of_counts),
        (_WEAK_EVIDENCE, rates if span[0] < _OLDEST_BY_RATES else None, of_rates),
    ):
        if course is not None:
            *earlier, last = _excesses(course, is_grouped)
            roughness = max(*earlier, -earlier[-1])  # after a dip, an ordinary value looks like a jump
            if last > max(least, noise, _TIMES_THE_ROUGHNESS * roughness):
                extent = "one group of ages" if is_grouped else "one year of age"
                return _ONLY_LARGE if is_flat else f"{finding} for {extent}"
    return None


def _course(parts: list[Cells], quantities: Sequence[str], ages: Array) -> Array | None:
    """The sum at each age, over the populations and years that have them all; None unless it is positive."""
    total = np.zeros(len(ages))
    for part in parts:
        if part.quantity in quantities:
            old = part.only((part.ages[:, 0] >= ages[0]) & np.isfinite(part.values))
            place = np.searchsorted(ages, old.ages[:, 0]).clip(max=len(ages) - 1)
            year = old.years[:, 0]
            complete = np.bincount(year)[year] == len(ages)
            total += np.bincount(place[complete], old.values[complete], len(ages))
    return total if (total > 0).all() else None


def _excesses(course: Array, is_grouped: bool) -> list[float]:
    """By how much each step from one age to the next exceeds the steps before it, in logarithms."""
    steps = np.diff(np.log(course))
    usual = 1 if is_grouped else 3  # from group to group the course bends, and from age to age it is rough
    return [steps[age] - np.median(steps[max(age - usual, 0) : age]) for age in range(1, len(steps))]
