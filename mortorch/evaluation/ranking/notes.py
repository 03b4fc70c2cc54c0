"""The lines beside a leaderboard that say what ranks it, on which years, and how to read its coverages."""

from collections.abc import Collection, Mapping

import pandas as pd

from mortorch.errors import counted, listing

FAIR_COVERAGE = "coverage_95"
ABOUT_VALIDATION = "Validation years serve to choose models and settings, so their scores are no test."
ABOUT_COVERAGES = (
    "picp judges a model's own intervals, and is far below their level if they are for the underlying rates, "
    f"without chance deaths. {FAIR_COVERAGE} allows for that chance in every model, so it is the one to compare."
)
_NAMED_ORIGINS = 4


def ranking_note(score: str) -> str:
    return f"Ranked by {score}: {'nearer to 0' if score == 'bias' else 'lower'} is better."


def note_scored_years(table: pd.DataFrame, cells: pd.DataFrame, validated: Mapping[str, bool]) -> None:
    """Adds the note that follows the `ranking_note`. `validated` tells each entry's kind of years."""
    first, last = cells["year"].min(), cells["year"].max()
    years = f"year {first}" if first == last else f"years {first} to {last}"
    on_validation = [label for label in validated if validated[label]]
    if "origin" in cells:
        origins = sorted(cells["origin"].unique())
        named = listing(origins, _NAMED_ORIGINS)
        note = f"Scored in a backtest from {counted(len(origins), 'origin')} ({named}), on the {years}."
    elif not on_validation:
        note = f"Scored on the test {years}."
    elif len(on_validation) == len(validated):
        note = f"Scored on the validation {years}. {ABOUT_VALIDATION}"
    else:
        note = f"Scored on the {years}, which are validation years for {listing(on_validation)}. {ABOUT_VALIDATION}"
    table.attrs["notes"].insert(1, note)
    table.attrs["on_validation_years"] = bool(on_validation)


def notes_below(table: pd.DataFrame, columns: Collection[str] | None = None) -> list[str]:
    """The table's notes. If the `columns` that are shown hold both kinds of coverage, one more tells them apart."""
    shown = table.columns if columns is None else columns
    has_both = all(name in shown and table[name].notna().any() for name in ("picp", FAIR_COVERAGE))
    return [*table.attrs.get("notes", ()), *[ABOUT_COVERAGES] * has_both]
