"""The sections of a run's report that say why its values differ from last year's."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from mortorch.actuarial.update.result import ABOUT_THE_DEATHS
from mortorch.report.pages import charts
from mortorch.report.pages.page import Section
from mortorch.report.update import carriers, changes, deaths

_FEW_YEARS = 6  # an axis would get ticks between them


def update_sections(metrics: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> dict[str, Section]:
    if not (update := metrics.get("update")):
        return {}
    sections = {"The change since last year": Section(changes(update), update["note"], plain=False)}
    if update["deaths"]:
        sections["Actual and expected deaths"] = Section(deaths(update), ABOUT_THE_DEATHS, plain=False)
    for part, sentence in carriers(update).items() if "update_cells" in tables else ():
        cells = tables["update_cells"][tables["update_cells"]["part"] == part]
        by_age, by_year = (cells.groupby(["population", by])["effect"].sum().reset_index() for by in ("age", "year"))
        drawn = [charts.lines(by_age, "age", "effect", "population")]
        if (years := cells["year"].nunique()) > 2:
            drawn.append(charts.lines(by_year, "year", "effect", "population"))
            drawn[-1].layout["xaxis"] |= {"tickformat": "d"} | ({"dtick": 1} if years < _FEW_YEARS else {})
        sections[f"Where the {part} {'come' if part == 'revisions' else 'comes'} from"] = Section(drawn, sentence)
    return sections
