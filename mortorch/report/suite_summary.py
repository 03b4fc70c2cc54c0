"""The main columns of a suite's leaderboard, and what the command prints at the end of a suite."""

from collections.abc import Mapping

import pandas as pd

from mortorch.evaluation.ranking.seeds import SPREAD_ENDING
from mortorch.evaluation.suites.board import OLD_AGE_BOARD
from mortorch.evaluation.suites.breakdowns import BY_LEAD_BAND, bands_side_by_side
from mortorch.report.labels import label_of
from mortorch.report.summary import leaderboard_text

_PRINTED = (
    "model crps crps_noise skill skill_lower skill_upper win_rate in_set coverage_95 log_mae mdape e0_mae".split()
)
_ALSO_PRINTED = ("missing", "saw_test_years", "unverified", "pretrained", "stored")
_LEFT_OUT_AMONG_STORED = ("log_mae", "mdape")  # a long table is unreadable if its rows wrap
_BANDS_WORTH_A_TABLE = 3


def suite_text(tables: Mapping[str, pd.DataFrame], metric: str, with_old_ages: bool) -> str:
    """From the tables of a `SuiteBoard`, among which "leaderboard" is the board itself."""
    boards = ["leaderboard", *[OLD_AGE_BOARD] * (with_old_ages and OLD_AGE_BOARD in tables)]
    shown = [suite_columns(tables[name], metric) for name in boards]
    if "protocol" in tables:
        shown.append(tables["protocol"])
    elif (banded := tables[BY_LEAD_BAND])["lead_band"].nunique() >= _BANDS_WORTH_A_TABLE and metric in banded:
        marks = tables["leaderboard"].filter(["model", "stored"])
        shown.append(bands_side_by_side(banded, metric).reset_index().merge(marks))
        shown[-1].attrs = {"notes": [f"{label_of(metric)} by years ahead."]}
    return "\n\n".join(leaderboard_text(table, table.columns) for table in shown)


def suite_columns(board: pd.DataFrame, metric: str) -> pd.DataFrame:
    """Few enough for a screen."""
    usual = [name for name in _PRINTED if "stored" not in board or name not in _LEFT_OUT_AMONG_STORED]
    return board.filter(dict.fromkeys([*usual, metric, "seeds", metric + SPREAD_ENDING, *_ALSO_PRINTED]))
