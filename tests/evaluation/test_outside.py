import json
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest
import scoringrules
import torch

import mortorch
from mortorch.errors import MortorchError, MortorchWarning
from mortorch.evaluation import OutsideForecast, cell_errors, summarise
from mortorch.evaluation.scores.rounded_deaths import RoundedDeaths

SAME = ["mse", "mae", "mdape", "deviance", "picp", "mpiw", "interval_score", "log_mae", "e65_mae", "annuity_mae"]
DATA = "data.ages=[60,74] data.countries=[simulated_A] report=false"
TEST_YEARS = (2000, 2009)


@pytest.fixture(scope="module")
def forecast(small):
    return mortorch.fit("lc", small.select(years=(1980, 1999))).forecast(10)


@pytest.fixture(scope="module")
def frame(forecast):
    return forecast.to_frame()


@pytest.mark.parametrize("model", ["lc intervals.poisson=true", "ffnn ensemble.size=2 trainer.max_epochs=1"])
def test_our_own_forecast_file_gets_the_same_scores(command, model):
    run = f"{DATA} data.train_years=[1990,2009] data.test_years=[2010,2014]"
    command(f"model={model} {run} output_dir=fitted")
    command(f"compare=[fitted/forecast.csv] {run} metric=crps output_dir=fed")
    with open("fitted/metrics.json") as file:
        scores = json.load(file)["test"]
    assert pd.read_csv("fed/leaderboard.csv").loc[0, SAME].tolist() == pytest.approx([scores[name] for name in SAME])
    assert pd.read_csv("fitted/pit.csv").cells.sum() == scores["cells"]
    assert pd.read_csv("fitted/scores_by_lead.csv").lead.tolist() == [1, 2, 3, 4, 5]
    assert pd.read_csv("fitted/scores_by_origin.csv").log_score.tolist() == pytest.approx([scores["log_score"]])


def test_underlying_bounds_give_our_own_proper_scores(forecast, frame, small):
    fed = OutsideForecast.read(frame, underlying=True).errors(small)
    assert summarise(fed) == pytest.approx(summarise(cell_errors(forecast, small)), rel=1e-5)


def test_all_ways_to_give_quantiles_agree(frame, small):
    wide = frame.rename(columns={"lower": "q0.025", "rate": "q0.5", "upper": "Q0.975"})
    long = wide.melt(["population", "age", "year"], var_name="quantile", value_name="rate")
    long["quantile"] = long["quantile"].str[1:].astype(float)
    expected = summarise(OutsideForecast.read(frame).errors(small))
    for table, level in ((wide, 0.95), (long.iloc[::-1], 0.95), (frame.assign(level=95), 0.5)):
        found = summarise(OutsideForecast.read(table, level).errors(small))
        for name in ("mse", "picp", "interval_score", "crps", "log_score"):
            assert found[name] == pytest.approx(expected[name])


def test_bounds_of_another_level_are_converted(forecast, frame, small):
    lower, upper = forecast.quantiles([0.1, 0.9])
    narrow = forecast.grid.to_frame(forecast.projected, rate=forecast.rate, lower=lower, upper=upper)
    cells = OutsideForecast.read(narrow, 0.8, underlying=True).errors(small)
    assert cells.upper.tolist() == pytest.approx(frame.upper.tolist())


@pytest.mark.parametrize("counts", [(0, 0.2, 1), (0, 3, 8), (12, 20, 31), (900, 1000, 1200)])
def test_rounded_deaths_agree_with_their_draws(counts):
    scores = torch.tensor([-1.96, 0, 1.96], dtype=torch.float64)
    rounded = RoundedDeaths.through(scores, scores.new_tensor(counts)[:, None].expand(-1, 3))
    normal = scores.new_tensor([NormalDist().inv_cdf((rank + 0.5) / 50_000) for rank in range(50_000)])
    draws = (rounded.curve.at(normal[:, None])[:, 0].exp() - 0.5).round().clamp(min=0).numpy()
    deaths = scores.new_tensor(counts).round()
    outcomes, logs = np.log(deaths.numpy() + 0.5), np.log(draws + 0.5)
    crps = [float(scoringrules.crps_ensemble(outcome, logs, backend="numpy")) for outcome in outcomes]
    assert rounded.crps(deaths).tolist() == pytest.approx(crps, rel=0.01)
    assert rounded.log_prob(deaths).exp().tolist() == pytest.approx(
        [np.mean(draws == count) for count in deaths.tolist()], abs=1e-4
    )


@pytest.mark.parametrize(
    "habits",
    [{"quoting": 2}, {"sep": ";", "decimal": ",", "encoding": "utf-8-sig"}, {"sep": " ", "index_label": False}],
)
def test_the_habits_of_r_and_spreadsheets(frame, tmp_path, habits):
    gappy = frame.assign(rate=frame.rate.where(frame.index != 3)).rename(columns=str.title)
    gappy.to_csv(tmp_path / "r.csv", na_rep="NA", **habits)
    with pytest.warns(MortorchWarning, match="1 cell lacks a value.*row 5"):
        outside = OutsideForecast.read(tmp_path / "r.csv")
    pd.testing.assert_frame_equal(outside.cells, frame.drop(index=3).reset_index(drop=True).iloc[:, :4])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("A,60,2001,-4.2,0.01,0.03,1999", "negative"),
        ("A,60,2001,high,0.01,0.03,1999", "not a number"),
        ("A,60,2001,0,0,0.03,1999", "central rate is 0"),
        ("A,60,2001,0.02,0.03,0.01,1999", "lower is above upper"),
        ("A,60,2000,0.02,0.01,0.03,1999", "occurs twice"),
        ("A,60,2001,0.02,0.01,0.03,2001", "after the origin"),
        ("A,old,2001,0.02,0.01,0.03,1999", "not an age"),
    ],
)
def test_a_mistake_names_file_row_and_cause(tmp_path, row, cause):
    (tmp_path / "r.csv").write_text(
        f"population,age,year,rate,lower,upper,origin\nA,60,2000,0.02,0.01,0.03,1999\n{row}\n"
    )
    with pytest.raises(MortorchError, match=f"r.csv, row 3: .*{cause}"):
        OutsideForecast.read(tmp_path / "r.csv")


def test_labels_must_be_those_of_the_data(frame, small):
    with pytest.raises(MortorchError, match="use the names of the data"):
        OutsideForecast.read(frame.assign(population="x" + frame.population)).errors(small)
    with pytest.raises(MortorchError, match="age 61 lies inside a group"):
        OutsideForecast.read(frame).errors(small.group_ages([60, 65, 70]))


def test_missing_cells_give_no_score_and_leave_the_others_alone(forecast, frame, small):
    entries = {"lc": forecast, "gaps": frame[frame.age < 74], "points": frame.iloc[:, :4]}
    board = mortorch.compare(entries, small, test_years=TEST_YEARS, metric="crps")
    assert board.index.tolist() == ["lc", "points", "gaps"]
    assert board.missing.tolist() == [0, 0, 40]
    assert board.loc["gaps", ["mse", "crps", "e65_mae"]].isna().all()
    assert board.loc["lc", "crps"] == pytest.approx(mortorch.score(forecast, small)["crps"])
    assert "saw_test_years" not in board


def test_a_backtest_in_the_command_with_outside_and_pretrained_entries(command, example):
    data = example.select(countries=["simulated_A"])
    cells = mortorch.evaluation.backtest("lc", data, [1999, 2004], 3)
    cells[["population", "age", "year", "origin", "rate", "lower", "upper"]].to_csv("r.csv")
    cells.query("origin == 1999")[["population", "age", "year", "origin", "rate"]].to_csv("half.csv")
    run = "data.countries=[simulated_A] data.origins=[1999,2004] horizon=3 report=false output_dir=out"
    command(f"compare=[lc,r.csv,half.csv,pretrained] {run}")
    board = pd.read_csv("out/leaderboard.csv", index_col="model")
    assert board.loc["r.csv", SAME].tolist() == pytest.approx(board.loc["lc", SAME].tolist())
    assert board.missing["half.csv"] == len(cells) / 2
    assert board.saw_test_years[["pretrained", "lc"]].tolist() == [True, False]
    assert pd.isna(board.saw_test_years["r.csv"])


def test_pretrained_is_marked_where_it_saw_the_test_years(example):
    board = mortorch.compare(["lc", "pretrained"], example.select(countries=["simulated_A"]), test_years=(2000, 2001))
    assert board.saw_test_years.to_dict() == {"lc": False, "pretrained": True}
