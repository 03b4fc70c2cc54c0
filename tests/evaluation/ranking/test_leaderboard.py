"""The rows and columns of a leaderboard, and its exports."""

import numpy as np
import pandas as pd
import pytest

import mortorch
from mortorch import MortorchError, MortorchWarning
from mortorch.evaluation import leaderboard, seed_groups, summarise_by
from mortorch.evaluation.ranking.table import ranked
from mortorch.report import pit_histograms, scores_by_lead
from mortorch.report.tables import to_latex, to_markdown, to_text


def cells(*errors):
    """Two countries, of which the first has both sexes, in two years."""
    names = np.repeat(["A_female", "A_male", "B_male"], 2)
    error = np.resize(np.array(errors, float), 6)
    table = pd.DataFrame({"population": names, "age": 60, "year": [2001, 2002] * 3, "lead": [1, 2] * 3})
    return table.assign(error=error, relative_error=abs(error), log_error=error, crps=abs(error) + 1)


def test_skill_and_win_rate_by_hand():
    errors = {"trend": cells(2), "new": cells(0, 0, 3, 3, 2, 2)}
    board = leaderboard(errors, "mae")
    assert board.skill.to_dict() == pytest.approx({"new": 1 - 10 / 12, "trend": 0})
    assert board.win_rate["new"] == 0.75
    assert leaderboard(errors).skill["new"] == pytest.approx(1 - 16 / 18)
    assert leaderboard(errors, "mse", baseline="new").skill["trend"] == pytest.approx(1 - 24 / 26)
    errors["new"] = errors["new"].drop(columns="crps")
    assert leaderboard(errors).skill["new"] == pytest.approx(1 - 10 / 12)
    with pytest.raises(MortorchError, match="baseline must be one of"):
        leaderboard(errors, baseline="old")
    with pytest.raises(MortorchError, match="no entry has the score 'log_score'"):
        leaderboard(errors, "log_score")


def test_populations_won_by_hand():
    """In the first population, a large error weighs more in the MSE than in the median. The last is a tie."""
    errors = {"old": cells(2), "new": cells(0, 3, 1, 1, 2, 2), "a": cells(0), "b": cells(3, 3, 5, 5, 5, 5)}
    board = ranked(errors, {}, "mae", None, baseline="old", groups={"a": "seeds", "b": "seeds"})
    won = board[["populations_won_mse", "populations_won_mdape"]]
    assert won.loc[["new", "seeds"]].to_numpy().tolist() == [[1 / 3, 2 / 3], [0, 1 / 3]]
    assert won.loc["old"].isna().all()
    assert "populations_won_mse" not in ranked(errors, {}, "mae", None)


def test_gaps_bring_no_score_and_cost_the_others_no_cell():
    whole = cells(1, 2, 3, 4, 5, 9)
    errors = {"gaps": whole.head(4), "trend": whole, "shuffled": whole[::-1].astype({"population": "category"})}
    board = leaderboard(errors, "mae", required=whole)
    assert board.missing.to_dict() == {"trend": 0, "shuffled": 0, "gaps": 2}
    assert board.loc["gaps"].drop("missing").isna().all()
    assert (board.mae["trend"], board.win_rate["shuffled"]) == (4, 0.5)
    with pytest.warns(MortorchWarning, match="2 cells are not scored"):
        assert set(leaderboard(errors, "mae").mae) == {2.5}
    assert leaderboard({"gaps": whole.head(4)}, required=whole).missing["gaps"] == 2
    with pytest.raises(MortorchError, match="several rows for one cell"):
        leaderboard({"padded": whole.iloc[[0, 0, 1, 2, 3, 4]]}, required=whole)


def test_values_count_in_the_scored_years_and_only_without_gaps():
    values = pd.DataFrame({"population": "A_male", "year": [2001, 2002, 2003], "quantity": "e0", "error": [1, -3, 50]})
    board = leaderboard({"a": cells(1), "b": cells(2)}, values={"a": values, "b": values.head(1)})
    assert board.e0_mae["a"] == 2
    assert np.isnan(board.e0_mae["b"])


def test_seeds_share_a_row():
    labels = {"0 cnn seed=1": 1, "1 cnn seed=2": 3, "2 cnn seed=2": 5, "trend": 4}
    groups = seed_groups({label: label.split()[1:] for label in labels})
    assert groups == {"0 cnn seed=1": "cnn", "1 cnn seed=2": "cnn"}
    errors = {label: cells(size) for label, size in labels.items()}
    board = ranked(errors, {label: {"seconds": size} for label, size in labels.items()}, "mae", "lead", groups=groups)
    assert board.loc["cnn", ["mae", "mae_sd", "seeds", "skill", "seconds"]].tolist() == pytest.approx(
        [2, 2**0.5, 2, 0.5, 2]
    )
    assert board.mae["cnn, 2"] == 2


def test_the_command_and_the_library_join_seeds_alike(command, small, tmp_path):
    line = "data.countries=[simulated_A,simulated_B] data.ages=[60,74] data.train_years=[1980,2004] report=false"
    line += " data.test_years=[2005,2009] intervals.paths=100 output_dir=out"
    printed = command([*line.split(), "compare=[cbd,'cbd seed=1','cbd data.last_years=9']"]).out
    assert "dm_p" not in printed
    assert "No interval, p-value or confidence set" in printed
    assert "| cbd |" in (tmp_path / "out/leaderboard.md").read_text()
    assert r"\bottomrule" in (tmp_path / "out/leaderboard.tex").read_text()
    entries = {"cbd": "cbd", "cbd seed=1": ("cbd", {"seed": 1}), "recent": ("cbd", {"last_years": 9})}
    board = mortorch.compare(entries, small, test_years=(2005, 2009), intervals=mortorch.Intervals(paths=100))
    for table in (board, mortorch.gather(tmp_path / "out"), pd.read_csv("out/leaderboard.csv", index_col="model")):
        assert (len(table), table.seeds["cbd"]) == (2, 2)


def test_exports_escape_names_and_mark_the_best():
    names = pd.Index(["[a|b]_*", "50% & \\input{x}\n"], name="model")
    table = pd.DataFrame({"mae": [1.0, 2.0], "skill": [0.0, 0.5], "dm_p": np.nan}, index=names)
    assert to_markdown(table).splitlines()[:3] == [
        "| model | mae | skill |",
        "| :--- | ---: | ---: |",
        r"| \[a\|b\]\_\* | **1** | 0 |",
    ]
    assert r"50\% \& \textbackslash{}input\{x\} & 2 & \textbf{0.5} \\" in to_latex(table).splitlines()
    assert "dm_p" not in to_text(table)


def test_a_breakdown_does_not_compete_with_the_whole():
    board = ranked({"a": cells(1, 3), "b": cells(4)}, {}, "mae", "lead")
    assert [line.split(" | ")[0] for line in board.to_markdown().splitlines() if "**" in line] == ["| a"]
    assert r"\textbf{2}" in board.to_latex()


def test_the_plots_draw_the_scores():
    table = cells(1, -2, 3, 4, 5, 9).assign(pit=[0.01, 0.02, 0.03, 0.52, 0.98, 0.99])
    line = scores_by_lead({"a": table}).axes[0].lines[0]
    assert line.get_ydata() == pytest.approx(summarise_by(table, "lead").log_mae.to_numpy())
    (axis,) = pit_histograms({"a": table, "points": cells(1)}).axes
    assert [bar.get_height() for bar in axis.patches if bar.get_height()] == pytest.approx([1 / 2, 1 / 6, 1 / 3])


def test_an_export_shows_the_chosen_columns_under_their_headings():
    board = leaderboard({"trend": cells(2), "new": cells(1)}, "mae")
    headings = {"model": "Model", "skill": "Skill", "mae": "Error (%)"}
    assert to_markdown(board, headings).splitlines()[:4] == [
        "| Model | Skill | Error (%) |",
        "| :--- | ---: | ---: |",
        "| new | **0.5** | **1** |",
        "| trend | 0.0 | 2 |",
    ]
    assert r"Model & Skill & Error (\%) \\" in to_latex(board, headings)
    with pytest.raises(MortorchError, match=r"must be one of model, .* not 'sklil'"):
        to_latex(board, {"sklil": "Skill"})


def test_a_chosen_column_has_equal_decimals_and_latex_has_minus_signs():
    table = pd.DataFrame({"name": ["-a", "b", "c"], "gain": [0.108, -0.04981, None], "p": [0.5, 0.0002, 0.25]})
    assert to_latex(table, {name: name for name in table}).splitlines()[4:7] == [
        r"-a & 0.1080 & 0.5 \\",
        r"b & $-$0.0498 & 0.0002 \\",
        r"c &  & 0.25 \\",
    ]


def test_tables_for_papers_show_every_spread_and_mark_what_is_pretrained():
    errors = {"a": cells(1), "b": cells(3), "trend": cells(4)}
    summaries = {"a": {"pretrained": True}, "b": {}, "trend": {}}
    board = ranked(errors, summaries, "mae", None, groups={"a": "net", "b": "net"})
    spreads = board.loc["net", ["mae_sd", "mse_sd", "crps_sd", "skill_sd"]].tolist()
    assert spreads == pytest.approx(np.sqrt(2) * np.array([1, 4, 1, 1 / 4]))
    assert board["pretrained"].to_dict() == {"net": True, "trend": False}
    markdown, latex = to_markdown(board), to_latex(board, {"model": "Model", "skill": "Skill"})
    assert "| net † | **5** ± 5.7 | **2** ± 1.4 |" in markdown
    assert "| trend | 16 | 4 |" in markdown
    assert "_sd" not in markdown
    assert "† Pretrained on more data" in markdown
    assert r"net$^\dagger$ & \textbf{0.5} $\pm$ 0.4 \\" in latex
    assert r"\multicolumn{2}{l}{\footnotesize $^\dagger$Pretrained" in latex
    assert "±" not in to_markdown(board, {"mae": "MAE", "mae_sd": "its spread"})
