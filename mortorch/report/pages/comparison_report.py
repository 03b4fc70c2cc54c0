"""The report of a comparison or a suite."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import pandas as pd

from mortorch.data import MortalityData, Reading
from mortorch.errors import counted, listing
from mortorch.evaluation.ranking.criteria import CRITERIA
from mortorch.evaluation.ranking.export import without_empty_columns
from mortorch.evaluation.ranking.seeds import members_of
from mortorch.evaluation.suites.running import BASELINE
from mortorch.report.checks import FAILED_CHECKS
from mortorch.report.labels import label_of, main_columns, notes_of, span
from mortorch.report.pages.page import Section, render
from mortorch.report.pages.panels import comparison_explorer
from mortorch.report.pages.population_tables import Records
from mortorch.report.pages.score_charts import score_sections
from mortorch.report.pages.suite_sections import breakdown_sections, skill_sections
from mortorch.report.pages.value_charts import value_sections
from mortorch.report.suite_summary import suite_columns

_MOST_CHARTED, _NAMED_POPULATIONS = 8, 4
_NOTES_ABOVE = 2  # what ranks a leaderboard, and on which years
_ABOUT_THE_BOARD = "The best value of each score is marked. Coverage should be near its level, neither above nor below."
_ABOUT_STORED = "The entries that were run are marked. The results of the others ship with mortorch."
_ABOUT_PRETRAINED = "A pretrained entry has learned from more data than the others saw."
_ABOUT_THE_PANEL = "Choose a population and an age. A click on a name in one of these legends hides that model."


def comparison_report(
    tables: Mapping[str, pd.DataFrame],
    errors: Mapping[str, pd.DataFrame],
    notes: list[str],
    simulated: bool,
    reading: Reading | None = None,
    groups: Mapping[str, str] | None = None,
    more: Mapping[str, pd.DataFrame] | None = None,
    *,
    details: Mapping[str, pd.DataFrame] | None = None,
    data: MortalityData | None = None,
    level: float | None = None,
    runs: Mapping[str, str] | None = None,
    life_expectancies: Mapping[str, pd.DataFrame] | None = None,
    command: str = "",
    wanted: Collection[str] = (),
    provenance: Mapping[str, str] | None = None,
    suite: str = "",
    records: Records | None = None,
) -> str:
    """The charts show the eight best models and, of runs that `groups` joins in one row, the first.

    The tables in `more` follow the leaderboard, and those in `details` are folded away at the end.
    `data` holds the years before the scored ones, and `level` is that of the models' intervals. `runs`
    gives the relative path of each run's own report, and `life_expectancies` its table of those.
    `records` holds each run's metrics.json, for the panel's checks and results.
    `wanted` names less common scores that the leaderboard must show, such as the one that ranks it.
    `provenance` is what `provenance_rows` gives. With the name of a `suite`, `tables` are those of its board.
    """
    board = tables["leaderboard"]
    by_criterion = board.attrs.get("ranked_by") in CRITERIA
    members = members_of(list(runs if by_criterion and runs else errors), groups)
    # Every suite runs its baseline, so the others are the user's entries.
    rows = sorted(board["model"].unique(), key=lambda row: bool(suite) and row == BASELINE)
    first_runs = {row: members[row][0] for row in rows if row in members}
    links = {row: runs[run] for row, run in first_runs.items() if runs and run in runs}
    main = _of_suite(board) if suite else main_columns(board, wanted)
    further = {title: _of_suite(table) if suite else table for title, table in (more or {}).items()}
    sections = _entries_that_were_run({"Leaderboard": main} | further)
    sections["Leaderboard"] = _board(main, [_ABOUT_THE_BOARD] * (bool(errors) or not by_criterion), links)
    sections |= skill_sections(tables, list(first_runs)) if suite else {}
    for title, table in further.items():
        is_only_for_stored = "rank" in table and set(table.loc[~table["stored"], "model"]) <= set(rows)
        sections[title] = replace(_board(table, [], {}), folded=is_only_for_stored)
    if "checks" in tables:
        sections[FAILED_CHECKS] = Section(tables["checks"])
    subtitle, values = _leader(board), tables.get("valuations")
    if best := {run: errors[run] for run in list(first_runs.values())[:_MOST_CHARTED] if run in errors}:
        ranked = {run: records[run] for run in first_runs.values() if records and run in records}
        panel = comparison_explorer(best, data, level, life_expectancies or {}, ranked, values)
        remark = f" The charts show the best {len(best)} of {len(first_runs)} models." * (len(best) < len(first_runs))
        sections["The forecasts"] = Section(panel, _ABOUT_THE_PANEL + remark)
        subtitle = f"{_scope(next(iter(best.values())))} {subtitle}"
    if values is not None:
        sections |= value_sections(values, list(first_runs.values()))
    if best:
        sections |= score_sections(best, level)
    folded = {"All scores": without_empty_columns(board), **(details or {})}
    sections |= {title: Section(table, folded=True) for title, table in folded.items()}
    sections |= breakdown_sections(tables, list(first_runs)) if suite else {}
    title = f'Mortality forecasts in the suite "{suite}"' if suite else "Comparison of mortality forecasts"
    title += " on validation years" * bool(board.attrs.get("on_validation_years"))
    return render(title, subtitle, sections, notes, simulated, reading, command, provenance)


def _board(table: pd.DataFrame, about: list[str], links: Mapping[str, str]) -> Section:
    were_run = list(table.loc[~table["stored"], "model"]) if "stored" in table else []
    about = [*about, *[_ABOUT_STORED] * bool(were_run), *[_ABOUT_PRETRAINED] * ("pretrained" in table)]
    notes = [*notes_of(table), *about]
    above, below = notes[:_NOTES_ABOVE], notes[_NOTES_ABOVE:]
    return Section(table, " ".join(above), links=links, emphasised=were_run, footnotes=below)


def _of_suite(table: pd.DataFrame) -> pd.DataFrame:
    """The main columns of a leaderboard, and all of any other table, such as a protocol's figures."""
    if score := table.attrs.get("ranked_by"):
        table = _with_ranks(suite_columns(table, score))
    return main_columns(table, table.columns)


def _with_ranks(board: pd.DataFrame) -> pd.DataFrame:
    """Among stored rows, which are too many to count. Rows that do not compete have no rank."""
    if "stored" not in board:
        return board
    ranks = board[board.attrs["ranked_by"]].head(board.attrs["competing_rows"]).abs().rank(method="min").dropna()
    table = board.copy()
    table.insert(1, "rank", ranks.map("{:.0f}".format).reindex(board.index, fill_value=""))
    return table


def _entries_that_were_run(boards: Mapping[str, pd.DataFrame]) -> dict[str, Section]:
    """So that nobody has to look for them among the stored rows. A second board counts if it has further ones."""
    sections: dict[str, Section] = {}
    placed: set[str] = set()
    for title, board in boards.items():
        if "rank" not in board or placed >= set((table := board[~board["stored"]])["model"]):
            continue
        placed |= set(table["model"])
        table = table.sort_values("model", key=lambda rows: rows == BASELINE, kind="stable")
        table = without_empty_columns(table.drop(columns=["stored", "pretrained"], errors="ignore"))
        table.attrs = {}
        ranked = counted(int((board["rank"] != "").sum()), "entry", "entries")
        about = f"Their ranks among {ranked}. The whole table is below."
        sections[title.replace("Leaderboard", "The entries that were run")] = Section(table, about)
    return sections


def _scope(cells: pd.DataFrame) -> str:
    names = cells["population"].unique()
    ages, years = (span(cells[axis].min(), cells[axis].max()) for axis in ("age", "year"))
    return (
        f"Scored on {counted(len(names), 'population')} ({listing(names, _NAMED_POPULATIONS)}), ages {ages}, "
        f"years {years}."
    )


def _leader(board: pd.DataFrame) -> str:
    score = board.attrs.get("ranked_by")
    return f'Ranked by "{label_of(score)}", {board["model"].iloc[0]} is first.' if score else ""
