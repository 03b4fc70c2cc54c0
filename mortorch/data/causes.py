"""Causes of death: populations that divide the deaths of the same people, and so share one exposure."""

from collections.abc import Mapping, Sequence

from mortorch.data.grid import Grid

ALL_CAUSES = "all"


def causes_of_sums(grid: Grid, grouping: Mapping[str, Sequence[str]]) -> tuple[tuple[str, str, str], ...]:
    """The `Grid.causes` of sums of populations. A sum is a cause itself, unless it holds all causes of its people."""
    if not grid.causes:
        return ()
    cause_of, people_of, all_causes = grid.cause_of, grid.people_of, grid.sums()
    partial = []
    for name, parts in grouping.items():
        causes = [part for part in parts if part in cause_of]
        people = sorted({people_of[part] for part in causes})
        if not all(whole in all_causes and set(all_causes[whole]) <= set(causes) for whole in people):
            partial.append((name, "+".join(people), "+".join(sorted({cause_of[part] for part in causes}))))
    return tuple(partial)
