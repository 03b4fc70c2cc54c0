import json
import sys
from dataclasses import replace

import pandas as pd
import pytest
import torch

import mortorch
from mortorch import MortorchError
from mortorch.evaluation import backtest, summarise
from mortorch.evaluation.suites import Suite
from tests.helpers import close

SMALL = Suite("small", (60, 69), 1970, [1989, 1994, 1999], 5, 10)
SETTINGS = "suite=hmd suite.ages=[60,69] suite.origins=[1989,1994,1999] suite.horizon=5 report=false"


def test_rounds_keep_test_years_apart_and_need_history(example):
    late = torch.zeros_like(example.mask)
    late[0, :, :33] = True  # it begins in 1983
    rounds = SMALL.rounds(example.masked(late))
    assert [
        (suite_round.train.years[-1], suite_round.test.years[0], suite_round.test.years[-1]) for suite_round in rounds
    ] == [(origin, origin + 1, origin + 5) for origin in SMALL.origins]
    assert [len(suite_round.test.populations) for suite_round in rounds] == [7, 8, 8]


def test_a_fingerprint_follows_the_data_of_its_own_round_only(example):
    deaths = example.deaths.clone()
    deaths[0, 65, 2003 - 1950] += 1
    first, second = (
        [suite_round.fingerprint for suite_round in SMALL.rounds(data)]
        for data in (example, replace(example, deaths=deaths))
    )
    assert [a == b for a, b in zip(first, second, strict=True)] == [True, True, False]


def test_stand_ins_for_zeros(example):
    deaths = example.deaths.clone()
    deaths[0, 60, 30] = 0
    data = replace(example, deaths=deaths)
    mean, floor = (replace(SMALL, zeros=zeros).rounds(data)[0].train.rates[0, 0, 10] for zeros in ("mean", 9e-6))
    close(mean, example.rates[2::2, 60, 30].mean())
    close(floor, 9e-6)


def test_the_scores_are_those_of_a_backtest(example):
    entries = {"lc": "lc", "recent": ("lc", {"last_years": 12})}
    board = mortorch.benchmark(SMALL, entries, example)
    data = example.select(ages=(60, 69), years=(1970, 2019))
    for label, years in (("lc", None), ("recent", 12)):
        expected = summarise(backtest(mortorch.models.LeeCarter(), data, SMALL.origins, 5, years))
        close(
            board.loc[label, ["crps", "mse", "mdape"]].tolist(),
            [expected[metric] for metric in ("crps", "mse", "mdape")],
            1e-6,
        )
    close(board.loc["lc", "skill"], 1 - board.loc["lc", "crps"] / board.loc["trend", "crps"], 1e-6)
    assert len(board.tables["scores_by_origin"]) == 9


def test_the_command_resumes_and_refuses_to_mix_settings(command, tmp_path):
    assert "lc from 1999" in command(f"{SETTINGS} output_dir=out").err
    again = command(f"{SETTINGS} compare=[lc,cbd] output_dir=out report=true")
    assert "cbd from 1999" in again.err
    assert "lc from" not in again.err
    assert "suite.ages" in again.err  # it is not the suite that ships
    assert set(pd.read_csv("out/leaderboard.csv")["model"]) == {"lc", "cbd", "trend"}
    assert len(json.loads((tmp_path / "out/metrics.json").read_text())["fingerprints"]) == 3
    with pytest.raises(SystemExit, match=r"holds a finished run .*suite.first_year \(1960, was"):
        command(f"{SETTINGS} suite.first_year=1960 output_dir=out")
    idle = command(f"{SETTINGS} data.ages=[60,65] output_dir=out")
    assert "data.ages has no effect on a suite" in idle.err
    assert "lc from" not in idle.err  # neither its label nor its result depends on them


def test_a_sweep_is_gathered_with_one_row_for_its_seeds(command):
    command(f"-m {SETTINGS} model=custom seed=1,2 ensemble.size=2 trainer.max_epochs=1 output_dir=sweep")
    command("gather=sweep output_dir=all report=false")
    board = pd.read_csv("all/leaderboard.csv").set_index("model")
    assert sorted(board["seeds"]) == [1, 2]
    assert board["crps_sd"].max() > 0


def test_exported_sets_serve_an_outside_forecast_whose_gaps_cost_its_scores(command):
    command(f"{SETTINGS} suite.export=true output_dir=sets")
    cells = pd.read_csv("sets/cells.csv")
    last = pd.concat(pd.read_csv(f"sets/train_{origin}.csv").query("year == year.max()") for origin in SMALL.origins)
    assert sorted(last["year"].unique()) == list(SMALL.origins)
    frozen = cells.merge(last[["population", "age", "year", "rate"]].rename(columns={"year": "origin"}))
    frozen.to_csv("frozen.csv", index=False)
    frozen.iloc[3:].to_csv("gaps.csv", index=False)
    command(f"{SETTINGS} compare=[naive,frozen.csv,gaps.csv,pretrained] output_dir=out")
    board = pd.read_csv("out/leaderboard.csv").set_index("model")
    close(board.loc["frozen.csv", "mdape"], board.loc["naive", "mdape"], 1e-6)
    assert (board.loc["gaps.csv", "missing"], pd.isna(board.loc["gaps.csv", "mse"])) == (3, True)
    assert board["saw_test_years"].to_dict() == {name: name == "pretrained" for name in board.index}


def test_a_users_module_takes_one_setting(command, tmp_path, monkeypatch):
    lines = [
        "import torch",
        "class Drift(torch.nn.Module):",
        "    def __init__(self, layout):",
        "        super().__init__()",
    ]
    lines += ["        self.step = torch.nn.Parameter(torch.zeros(()))", "    def forward(self, batch):"]
    (tmp_path / "drifting.py").write_text("\n".join([*lines, "        return batch.log_rates[..., -1] + self.step"]))
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    command(f"{SETTINGS} suite.model=drifting.Drift ensemble.size=1 trainer.max_epochs=2 output_dir=out")
    board = pd.read_csv("out/leaderboard.csv")
    assert board[board["model"].str.startswith("drifting.Drift")]["mdape"].item() < 0.15


def test_a_model_that_fails_costs_no_other(example):
    board = mortorch.benchmark(SMALL, {"broken": mortorch.models.CNN(window=40), "lc": "lc"}, example)
    assert (set(board.index), len(board.failures)) == ({"lc", "trend"}, 3)
    with pytest.raises(MortorchError, match="needs the ages 0-100"):
        Suite.named("hmd").rounds(example.select(ages=(0, 90)))


@pytest.mark.parametrize(
    ("name", "expected", "tolerance"),
    [
        ("richman_wuthrich", [5.94, 2.49, 1.13, 2.92], 0.005),
        ("park", [0.231], 0.05 * 0.231),
        ("booth", [0.31, 0.45], 0.02),
    ],
)
def test_lee_carter_in_the_published_protocols(hmd, name, expected, tolerance):
    figures = mortorch.benchmark(name, ["lc_svd"], hmd).tables["protocol"].set_index("model").loc["lc_svd"]
    assert figures.tolist()[: len(expected)] == pytest.approx(expected, abs=tolerance)
