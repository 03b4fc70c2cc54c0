"""The sections that a suite adds to a comparison's report: its second tables, and skill by lead, age and origin."""

from collections.abc import Mapping

import pandas as pd

from mortorch.evaluation.ranking.export import without_empty_columns
from mortorch.evaluation.suites.breakdowns import BY_LEAD_BAND, skill_by
from mortorch.report.labels import label_of, shown
from mortorch.report.pages import charts
from mortorch.report.pages.page import Section

_SKILL_BY = {"lead": "years ahead", "age_band": "age band", "origin": "origin"}
_SCORES_BY = {
    BY_LEAD_BAND: "Scores by band of leads",
    "scores_by_origin": "Scores by origin",
    "scores_by_age_band": "Scores by age band",
}
_STORED_IN_CHARTS, _MOST_LINES = 3, 8


def skill_sections(tables: Mapping[str, pd.DataFrame], run_rows: list[str]) -> dict[str, Section]:
    """Charts of the rows that were run, in the order of their colours, and of the best stored ones."""
    if not (skills := _skills(tables)):
        return {}
    board = tables["leaderboard"]
    ranked = list(next(iter(skills.values()))["model"].unique())
    run = [row for row in run_rows if row in ranked][:_MOST_LINES]
    stored = [row for row in ranked if row not in run_rows][: min(_STORED_IN_CHARTS, _MOST_LINES - len(run))]
    drawn = []
    for by, table in skills.items():
        chart = charts.lines(table.set_index("model").loc[[*run, *stored]].reset_index(), by, "skill", "model")
        chart.layout["xaxis"] |= {"type": "category"} if by != "lead" or table[by].nunique() <= _MOST_LINES else {}
        drawn.append(chart)
    about = (
        f'By how much the "{label_of(board.attrs["skill_loss"])}" is lower than that of {board.attrs["baseline"]}, '
        "which lies at 0%. Higher is better. An origin is the last year that the models saw."
    ) + f" Of the stored entries, the charts show the best {len(stored)}." * bool(stored)
    return {"Skill by years ahead, age band and origin": Section(drawn, about)}


def breakdown_sections(tables: Mapping[str, pd.DataFrame], run_rows: list[str]) -> dict[str, Section]:
    """Folded tables: the skill of every entry, with those that were run first, and all scores of the latter."""
    sections = {}
    for by, table in _skills(tables).items():
        texts = table.assign(skill=[shown("skill", skill) for skill in table["skill"]]).astype({by: str})
        wide = texts.pivot_table("skill", "model", by, aggfunc="first", fill_value="", sort=False)
        wide = wide.loc[sorted(wide.index, key=lambda row: row not in run_rows)].rename_axis("Model")
        sections[f"Skill of all entries by {_SKILL_BY[by]}"] = Section(wide.reset_index(), plain=False, folded=True)
    for name, title in _SCORES_BY.items():
        if name in tables:
            scores, about = tables[name], ""
            if "stored" in scores:
                scores = scores[~scores["stored"]].drop(columns="stored")
                about = f"Of the entries that were run. {name}.csv holds the stored ones too."
            sections[title] = Section(without_empty_columns(scores), about, folded=True)
    return sections


def _skills(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    loss, baseline = (tables["leaderboard"].attrs.get(key) for key in ("skill_loss", "baseline"))
    return {
        by: skill_by(scores, by, loss, baseline)
        for by in _SKILL_BY
        if baseline and loss in (scores := tables.get(f"scores_by_{by}", pd.DataFrame()))
    }
