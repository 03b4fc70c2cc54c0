import pytest

import mortorch
from mortorch.evaluation.ranking.export import to_markdown
from mortorch.evaluation.ranking.table import ranked
from mortorch.report.headlines import amounts


@pytest.mark.parametrize(
    ("years", "note"),
    [
        ({"test_years": (2007, 2009)}, "Scored on the test years 2007 to 2009."),
        ({"validation_years": (2009, 2009)}, "Scored on the validation year 2009. "),
        ({"origins": [2003, 2006], "horizon": 3}, "backtest from 2 origins (2003, 2006), on the years 2004 to 2009."),
    ],
)
def test_a_leaderboard_says_what_ranks_it_and_on_which_years(small, years, note):
    board = mortorch.compare(["naive", "trend"], small, metric="bias", **years)
    assert board.notes[0] == "Ranked by bias: nearer to 0 is better."
    assert note in board.notes[1]


def test_notes_name_the_rows_on_validation_years_and_explain_only_coverages_that_are_shown(small):
    errors = mortorch.compare(["naive", "trend"], small, test_years=(2007, 2009)).errors
    board = ranked(errors, {label: {} for label in errors}, "crps", None, validated=["naive"])
    assert "which are validation years for naive." in board.notes[1]
    assert "underlying rates" in to_markdown(board)
    assert "underlying rates" not in to_markdown(board, {"model": "Model", "picp": "Coverage"})


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([42.113, 0.9271, -0.001, None], ["42.11", "0.93", "0.00", ""]),
        ([0.31234, 0.004817], ["0.3123", "0.0048"]),
        ([1234567.8, 950.25], ["1,234,568", "950"]),
    ],
)
def test_amounts_that_stand_together_have_equal_decimals(values, texts):
    assert list(map(amounts(values), values)) == texts
