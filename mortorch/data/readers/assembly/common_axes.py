"""Sums deaths and exposures that come in different age groups to the groups that they share."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mortorch.data.readers.labelled_values import (
    AT_RISK,
    RATIOS,
    Cells,
    Span,
    are_first_ages_of_groups,
    first_cells,
    joined,
    span_text,
)
from mortorch.data.readers.words.labels import OPEN
from mortorch.data.reading import Log
from mortorch.errors import MortorchError, counted, listing


def age_groups(parts: Sequence[Cells]) -> tuple[tuple[int, ...], int | None]:
    """The first age of each group, and the last age of the last group, or None if that is open."""
    spans = list(distinct_spans(((part, part.age_spans) for part in parts), "ages"))
    firsts, last = [first for first, _ in spans], spans[-1][1]
    if are_first_ages_of_groups(spans):
        return tuple(firsts), None if last == OPEN else last + firsts[-1] - firsts[-2] - 1
    if all(high in (low, OPEN) for low, high in spans):
        firsts = list(range(firsts[0], firsts[-1] + 1))
    else:
        firsts = sorted({*firsts, *(high + 1 for _, high in spans[:-1])})  # a gap is a missing group
    return tuple(firsts), None if last == OPEN else last


def periods(parts: Sequence[Cells]) -> tuple[tuple[int, ...], int]:
    """The first year of each period, and their length."""
    spans = distinct_spans(((part, first_cells(part.years)) for part in parts), "years")
    step = max(last - first + 1 for first, last in spans)
    whole = [first for first, last in spans if last - first + 1 == step]
    for (first, last), place in spans.items():
        if last - first + 1 != step or (first - whole[0]) % step:
            raise MortorchError(
                f"{place}: {span_text((first, last))} does not fit periods of {counted(step, 'year')} from {whole[0]}"
            )
    return tuple(range(whole[0], whole[-1] + 1, step)), step


def distinct_spans(spans_by_part: Iterable[tuple[Cells, dict[Span, int]]], axis: str) -> dict[Span, str]:
    """Each span of ages or years, in order, with the first place that has it. None may overlap."""
    places: dict[Span, str] = {}
    for part, spans in spans_by_part:
        places |= {span: part.place(spans[span]) for span in spans.keys() - places.keys()}
    for early, late in pairwise(sorted(places)):
        if late[0] <= early[1]:
            raise MortorchError(
                f"{places[late]}: {axis} {span_text(late)} overlap {span_text(early)} of {places[early]}; "
                "all populations need the same groups, without subtotals"
            )
    return dict(sorted(places.items()))


def with_common_ages(populations: Sequence[list[Cells]], log: Log) -> list[list[Cells]]:
    """Within a population any groups are joined, but between populations only the open group.

    Otherwise one coarse population would cost all others their single ages.
    """
    populations = [_with_stated_ends(parts) for parts in populations]
    populations = [_regrouped(parts, _covering(_spans_of(parts)), log) for parts in populations]
    spans = _spans_of([part for parts in populations for part in parts])
    open_ages = [first for first, last in spans if last == OPEN]
    if len(open_ages) < 2 or any(first < open_ages[0] <= last for first, last in spans):
        return populations
    return [
        _regrouped(parts, _covering(sorted([*_spans_of(parts), (open_ages[0], OPEN)])), log, warn=True)
        for parts in populations
    ]


def _spans_of(parts: Sequence[Cells]) -> list[Span]:
    return sorted({span for part in parts for span in part.age_spans})


def _by_quantity(parts: Sequence[Cells]) -> list[list[Cells]]:
    groups = defaultdict(list)
    for part in parts:
        groups[part.quantity].append(part)
    return list(groups.values())


def _with_stated_ends(parts: list[Cells]) -> list[Cells]:
    """Turns 0, 1, 5, 10 into 0, 1-4, 5-9 where another quantity has other ages, lest 5-9 be matched with 5."""
    quantities = [(of_quantity, _spans_of(of_quantity)) for of_quantity in _by_quantity(parts)]
    if all(are_first_ages_of_groups(spans) for _, spans in quantities if spans):
        return parts
    stated = []
    for of_quantity, spans in quantities:
        if not are_first_ages_of_groups(spans):
            stated += of_quantity
            continue
        firsts = np.array([first for first, _ in spans])
        lasts = np.append(firsts[1:] - 1, max(spans[-1][1], 2 * firsts[-1] - firsts[-2] - 1))
        for part in of_quantity:
            group = np.searchsorted(firsts, part.ages[:, 0])
            stated.append(replace(part, ages=np.column_stack([firsts[group], lasts[group]])))
    return stated


def _covering(spans: list[Span]) -> list[Span]:
    """The finest groups of which each of the sorted spans lies within one."""
    groups = spans[:1]
    for first, last in spans[1:]:
        if first <= groups[-1][1]:
            groups[-1] = (groups[-1][0], max(last, groups[-1][1]))
        else:
            groups.append((first, last))
    return groups


def _regrouped(parts: list[Cells], groups: list[Span], log: Log, warn: bool = False) -> list[Cells]:
    spans = _spans_of(parts)
    finer = set(spans) - set(groups)
    if not finer:
        return parts
    held = {part.quantity for part in parts}
    if "deaths" in held and held & set(AT_RISK):
        parts = [part for part in parts if part.quantity not in RATIOS or finer.isdisjoint(part.age_spans)]
    if any(part.quantity in RATIOS and not finer.isdisjoint(part.age_spans) for part in parts):
        return parts  # ratios cannot be summed, and the grid will name the groups that overlap
    summed = [summed_to_groups(of_quantity, groups) for of_quantity in _by_quantity(parts)]
    wider = [group for group in groups if any(group[0] <= first <= group[1] for first, _ in finer)]
    log.note(
        "the age groups of the deaths and exposures differ, so they are summed to the common groups "
        + listing(map(span_text, wider)),
        warn or not set(wider) <= set(spans),
    )
    return summed


def summed_to_groups(parts: list[Cells], groups: list[Span]) -> Cells:
    """A group whose ages are not all there is missing."""
    whole = joined(parts)
    _refuse_overlaps_within_a_year(whole)
    bounds = np.array(groups)
    group = np.searchsorted(bounds[:, 0], whole.ages[:, 0], side="right") - 1
    _, firsts, cell = np.unique(np.column_stack([group, whole.years]), axis=0, return_index=True, return_inverse=True)
    ages = bounds[group[firsts]]
    covered = np.bincount(cell, np.diff(whole.ages).ravel() + 1) == np.diff(ages).ravel() + 1
    values = np.where(covered, np.bincount(cell, whole.values), np.nan)
    return replace(whole, ages=ages, years=whole.years[firsts], values=values, rows=whole.rows[firsts])


def _refuse_overlaps_within_a_year(cells: Cells) -> None:
    order = np.lexsort((cells.ages[:, 1], cells.ages[:, 0], cells.years[:, 0]))
    ages, years = cells.ages[order], cells.years[order, 0]
    for position in np.flatnonzero((years[1:] == years[:-1]) & (ages[1:, 0] <= ages[:-1, 1]))[:1]:
        early, late = order[position : position + 2]
        spans = {tuple(cells.ages[cell].tolist()): cell for cell in (early, late)}
        distinct_spans([(cells, spans)], "ages")
        raise MortorchError(
            f"{cells.place(late)}: {cells.quantity} of {cells.population}, age {cells.ages[late, 0]}, "
            f"year {cells.years[late, 0]} is also given in row {cells.rows[early]}"
        )
