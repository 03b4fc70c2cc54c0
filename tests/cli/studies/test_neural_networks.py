"""The experiments of Schnürch (2022), chapter 4."""

import numpy as np
import pandas as pd
import pytest

import mortorch
from tests.helpers import write_hmd

NO_NETWORKS = "compare.FFNN=null compare.LSTM=null compare.CNN=null"


def table_of(folder, name):
    return pd.read_csv(folder / "out" / f"{name}.csv").set_index(["source", "model"])


@pytest.fixture
def on_simulated_data(command, example, tmp_path):
    """Runs an experiment with a checkpoint of Lee-Carter in place of the ACF. Also gives that fit and its data."""
    write_hmd(tmp_path / "hmd", example.select(ages=(60, 89), years=(1987, 2016)))
    data = mortorch.read(tmp_path / "hmd").select(years=(1987, 2006))
    fitted = mortorch.fit("lc", data)
    fitted.save(tmp_path / "saved")
    shared = f"data.path=hmd data.ages=[60,89] data.test_countries=[XYZ] report=false output_dir=out {NO_NETWORKS}"
    return lambda line: command(f"{line} {shared} compare.ACF='checkpoint=saved'"), fitted, data


@pytest.mark.slow
def test_the_goodness_of_fit_is_that_of_the_last_ten_training_years(on_simulated_data, command, tmp_path):
    run, fitted, data = on_simulated_data
    run("experiment=thesis_4_1 compare.LC10=null")
    errors = (fitted.in_sample(data)[0].exp() - data.rates)[..., -10:]
    ours = table_of(tmp_path, "table_4.1").loc["ours"]
    assert ours["cells"].to_dict() == {"LC20": 600, "ACF": 600}
    assert ours["mae"].tolist() == pytest.approx([errors.abs().mean().item()] * 2)
    assert "identical" in command("repeat out").out


def test_annuities_follow_the_cohort_through_the_long_forecast(on_simulated_data, tmp_path):
    run, fitted, data = on_simulated_data
    name = data.populations[0]
    run(f"experiment=thesis_4_6 compare.LC30=null study.valued=[{name}] study.drawn=[{name}]")
    survival = np.exp(-fitted.forecast(30).rate[0].diagonal().numpy().cumsum())
    row = table_of(tmp_path, "table_4.6").loc["ours", f"ACF, {name}"]
    assert row["value"] == pytest.approx((survival / 1.009 ** np.arange(1, 31)).sum())
    assert row["lower"] < row["value"] < row["upper"]


def test_the_acf_by_subregions_has_the_reference_error(command, real_data, tmp_path):
    others = f"{NO_NETWORKS} compare.anchored=null compare.LC20=null"
    command(f"experiment=thesis_4_2 data.path={real_data}/hmd {others} report=false output_dir=out")
    board = table_of(tmp_path, "leaderboard")
    assert board["mse"]["ours", "ACF"] == pytest.approx(3.46e-5, abs=0.005e-5)
    acf, lc = (pd.read_csv(tmp_path / "out" / name / "scores_by_population.csv") for name in ("ACF", "LC10"))
    both = acf.merge(lc, on="population", suffixes=("", "_of_lc"))
    assert board["populations_won_mdape"]["ours", "ACF"] == pytest.approx((both.mdape < both.mdape_of_lc).mean())
