"""The report of a comparison or a suite."""

from collections.abc import Collection, Mapping

import pandas as pd

from mortorch.data import MortalityData, Reading
from mortorch.errors import counted, listing
from mortorch.evaluation.ranking.criteria import CRITERIA
from mortorch.evaluation.ranking.export import without_empty_columns
from mortorch.evaluation.ranking.seeds import members_of
from mortorch.report.checks import FAILED_CHECKS
from mortorch.report.labels import main_columns, notes_of, span
from mortorch.report.pages import charts
from mortorch.report.pages.explorer import Explorer
from mortorch.report.pages.page import Section, render
from mortorch.report.pages.panels import life_expectancy_curves
from mortorch.report.pages.score_charts import score_sections

_MOST_CHARTED, _NAMED_POPULATIONS = 8, 4
_ABOUT_THE_BOARD = "The best value of each score is marked. Coverage should be near its level, neither above nor below."
_ABOUT_STORED = (
    "The entries that were run are marked. The results of the others ship with mortorch, and have no charts."
)
_ABOUT_PRETRAINED = "A pretrained entry has learned from more data than the others saw."
_ABOUT_THE_PANEL = "Choose a population and an age. A click on a name in a legend hides that model."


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
) -> str:
    """The charts show the eight best models and, of runs that `groups` joins in one row, the first.

    The tables in `more` follow the leaderboard, and those in `details` are folded away at the end.
    `data` holds the years before the scored ones, and `level` is that of the models' intervals. `runs`
    gives the relative path of each run's own report, and `life_expectancies` its table of those.
    `wanted` names less common scores that the leaderboard must show, such as the one that ranks it.
    `provenance` is what `provenance_rows` gives.
    """
    board = tables["leaderboard"]
    by_criterion = board.attrs.get("ranked_by") in CRITERIA
    members = members_of(list(runs if by_criterion and runs else errors), groups)
    first_runs = {row: members[row][0] for row in board["model"].unique() if row in members}
    links = {row: runs[run] for row, run in first_runs.items() if runs and run in runs}
    sections = {
        "Leaderboard": _board(
            main_columns(board, wanted), [_ABOUT_THE_BOARD] * (bool(errors) or not by_criterion), links
        )
    }
    sections |= {title: _board(table, [], {}) for title, table in (more or {}).items()}
    if "checks" in tables:
        sections[FAILED_CHECKS] = Section(tables["checks"])
    subtitle = ""
    if best := {run: errors[run] for run in list(first_runs.values())[:_MOST_CHARTED] if run in errors}:
        expectancies = {run: table for run, table in (life_expectancies or {}).items() if run in best}
        panel = Explorer(best, data, level, leading=life_expectancy_curves(expectancies))
        remark = f" The charts show the best {len(best)} of {len(first_runs)} models." * (len(best) < len(first_runs))
        sections["The forecasts"] = Section(panel, _ABOUT_THE_PANEL + remark)
        subtitle = _scope(next(iter(best.values())), board["model"].iloc[0])
    if "valuations" in tables:
        sections["Values by model"] = _values(tables["valuations"], list(first_runs.values()))
    if best:
        sections |= score_sections(best, level)
    folded = {"All scores": without_empty_columns(board), **(details or {})}
    sections |= {title: Section(table, folded=True) for title, table in folded.items()}
    return render(
        "Comparison of mortality forecasts", subtitle, sections, notes, simulated, reading, command, provenance
    )


def _board(table: pd.DataFrame, about: list[str], links: Mapping[str, str]) -> Section:
    were_run = list(table.loc[~table["stored"], "model"]) if "stored" in table else []
    about = [*about, *[_ABOUT_STORED] * bool(were_run), *[_ABOUT_PRETRAINED] * ("pretrained" in table)]
    return Section(table, " ".join([*about, *notes_of(table)]), links=links, emphasised=were_run)


def _scope(cells: pd.DataFrame, leader: str) -> str:
    names = cells["population"].unique()
    ages, years = (span(cells[axis].min(), cells[axis].max()) for axis in ("age", "year"))
    return (
        f"Scored on {counted(len(names), 'population')} ({listing(names, _NAMED_POPULATIONS)}), ages {ages}, "
        f"years {years}. First is {leader}."
    )


def _values(table: pd.DataFrame, ranking: list[str]) -> Section:
    """With a row for each population, and for each age if there are several. A model keeps its colour."""
    places = {run: place for place, run in enumerate(ranking)}
    table = table.sort_values("model", key=lambda runs: runs.map(places), kind="stable")
    if "age" in table and table["age"].nunique() > 1:
        table = table.assign(population=table["population"] + " at " + table["age"].astype(str))
    chart = charts.dots_by_row(table, table["population"].unique(), "value", "model")
    return Section([chart], table.attrs.get("terms", ""))
