"""The library and the command split, compare and gather alike."""

from dataclasses import replace

import pandas as pd
import pytest
import torch

import mortorch
from mortorch import MortorchError, MortorchWarning, models
from tests.helpers import close, same_forecast

DATA = "data.countries=[simulated_A,simulated_B] data.ages=[60,74] data.train_years=[1980,2004] report=false"
QUICK = {"intervals": mortorch.Intervals(paths=100)}
TESTED = {"test_years": (2005, 2009), **QUICK}


@pytest.mark.parametrize(
    ("line", "keywords"),
    [
        (
            "data.test_years=[2005,2009] data.exclude_years=[1990]",
            {"test_years": (2005, 2009), "exclude_years": [1990]},
        ),
        (
            "data.origins=[2000] horizon=4 data.test_ages=[62,70]",
            {"origins": [2000], "horizon": 4, "test_ages": (62, 70)},
        ),
    ],
)
def test_library_and_command_give_the_same_table(command, small, tmp_path, line, keywords):
    entries = "compare=[lc,locally_coherent,'cbd data.last_years=9']"
    command([*f"{DATA} {line} intervals.paths=100 output_dir=out".split(), entries])
    written = pd.read_csv(tmp_path / "out/leaderboard.csv", index_col="model").drop(columns="seconds")
    entries = {"lc": "lc", "locally_coherent": "locally_coherent", "cbd data.last_years=9": ("cbd", {"last_years": 9})}
    board = mortorch.compare(entries, small, train_years=(1980, 2004), **keywords, **QUICK)
    pd.testing.assert_frame_equal(board.drop(columns="seconds"), written)
    close(mortorch.gather(tmp_path / "out").mdape.tolist(), board.mdape.tolist())


def test_every_kind_of_entry_is_scored_like_a_fit_by_hand(small):
    fitted = mortorch.fit(models.LeeCarter(), small.select(years=(1980, 2004)), **QUICK)
    forecast = fitted.forecast(5)
    board = mortorch.compare(["lc", models.LeeCarter(), models.LeeCarter(), fitted, forecast], small, **TESTED)
    assert len(board) == 5
    close(board.mse.tolist(), mortorch.score(forecast, small)["mse"])
    assert board.fits["lc"].grid.years[-1] == 2004
    assert set(board.errors["Forecast"].year) == set(range(2005, 2010))


def test_a_failure_costs_no_other_model(small):
    with pytest.warns(MortorchWarning, match="too many failed: .*at least 9 populations"):
        board = mortorch.compare({"too many": models.FuzzyCAE(k=9), "lc": "lc"}, small, **TESTED)
    assert (list(board.index), list(board.failures)) == (["lc"], ["too many"])


def test_a_fit_that_has_seen_the_test_years_is_named(small):
    seen = mortorch.fit(models.LeeCarter(), small.select(years=(1980, 2006)), **QUICK)
    with pytest.warns(MortorchWarning, match="not every model forecasts them"):
        mortorch.compare({"seen": seen, "lc": "lc"}, small, **TESTED)
    forecast = replace(seen.forecast(3), trained_until=2009)
    with pytest.warns(MortorchWarning, match="^seen: .*in sample"):
        mortorch.compare({"seen": forecast}, small, **TESTED)


def test_the_test_years_do_not_reach_a_forecast(small):
    later = torch.tensor(small.years) >= 2005
    changed = replace(small, deaths=small.deaths * (1 + later))
    first, second = (mortorch.compare(["lc"], data, **TESTED) for data in (small, changed))
    assert same_forecast(first.forecasts["lc"], second.forecasts["lc"])
    assert first.mse["lc"] < second.mse["lc"]


def test_validation_years_cover_all_that_trains(small):
    split = mortorch.split(
        small, (2005, 2009), validation_years=(2001, 2004), test_countries=["simulated_A"], test_ages=(60, 62)
    )
    assert (split.train.years[-1], split.test.grid.shape, split.validation.grid.shape) == (2000, (2, 3, 4), (4, 15, 4))
    assert split.validation.years == split.test.years == (2001, 2002, 2003, 2004)


def test_mistakes_are_refused_before_anything_trains(small):
    overlapping = {"validation": small.select(years=(2003, 2005))}
    for entries, keywords, message in [
        (["lc"], TESTED | overlapping, "must end before the test years 2005-2009"),
        ([("lc", overlapping)], TESTED, "must end before the test years"),
        (["lc"], {"origins": [1995]} | overlapping, "later years to the fits of a backtest"),
        (["lc"], {}, "needs years to score"),
        (["lee"], TESTED, "must be one of"),
        (["lc"], TESTED | {"sed": 1}, "not 'sed'"),
        (small, TESTED, "models must be a list of models"),
    ]:
        with pytest.raises(MortorchError, match=message):
            mortorch.compare(entries, small, **keywords)


def test_the_command_takes_a_baseline_and_marks_shipped_weights(command):
    line = f"{DATA} data.test_years=[2005,2009] intervals.paths=100 compare=[naive,auto] output_dir=out"
    with pytest.raises(SystemExit, match="baseline must be one of"):
        command(f"{line} baseline=trend")
    assert "auto *" in command(f"{line} baseline=naive").out
    board = pd.read_csv("out/leaderboard.csv", index_col="model")
    close(board.loc["auto", "skill"], 1 - board.loc["auto", "crps"] / board.loc["naive", "crps"], 1e-6)
    assert board["pretrained"].to_dict() == {"auto": True, "naive": False}
