"""How the command reads data, and what it records of that."""

import json

import pandas as pd
import pytest

from mortorch import MortalityData
from mortorch.cli.main import with_braces
from tests.helpers import write_hmd


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("data.sex_codes=1:male data.sex_codes=2:female seed=1", "data.sex_codes={1:male,2:female} seed=1"),
        ("data.columns=age:A data.columns=population:[r data.columns=i]", "data.columns={age:A,population:[r,i]}"),
        ("data.unit=rate:1000,exposure:thousands", "data.unit={rate:1000,exposure:thousands}"),
        ("data.unit={rate:1000} data.path=C:/x", "data.unit={rate:1000} data.path=C:/x"),
    ],
)
def test_mappings_survive_the_shell(given, meant):
    assert with_braces(given.split()) == meant.split()


def test_settings_take_effect_and_are_recorded(command, small, tmp_path):
    table = small.select(countries=["simulated_A"]).to_frame()
    table["sex"] = table.pop("population").str.endswith("female") + 1
    table.assign(exposure=table.exposure / 1000, remark="none").to_csv(tmp_path / "own.csv", index=False)
    settings = "data.path=own.csv data.sex_codes=1:male,2:female data.unit=exposure:thousands data.sexes=[male]"
    printed = command(f"describe {settings}").out
    assert "remark -> unused" in printed
    assert str(round(float(small.exposure[1].sum()))) in printed
    command(f"{settings} horizon=2 output_dir=out")
    roles = {column["column"]: column["role"] for column in metrics(tmp_path / "out")["reading"]["columns"]}
    assert (roles["exposure"], roles["remark"]) == ("exposure", "unused")
    assert "How the data was read" in (tmp_path / "out/report.html").read_text()


def test_a_bad_year_or_age_outside_the_run_does_not_stop_a_comparison(command, small, tmp_path):
    file = write_hmd(tmp_path, small) / "XYZ.Deaths_1x1.txt"
    file.write_text(file.read_text().replace("1980   65   ", "1980   65   x").replace("1995   60   ", "1995   60   x"))
    task = "data.ages=[61,80] data.train_years=[1985,2004] data.test_years=[2005,2009] report=false"
    printed = command(f"compare=[lc_svd] data.path={tmp_path} {task} output_dir=out").err
    assert "ages 61-80 were asked for, but the data has only 61-74" in printed
    assert "note: only the training and test years are read" in printed
    assert metrics(tmp_path / "out")["reading"] == metrics(tmp_path / "out/lc_svd")["reading"] is not None


def test_a_network_takes_the_ages_that_it_knows(command, example, tmp_path):
    nation = example.select(countries=["simulated_A"], years=(1985, 2019))
    ages = [*range(101), 100, 100]
    older = MortalityData.from_arrays(
        nation.deaths[:, ages], nation.exposure[:, ages], nation.populations, range(103), nation.years, True
    )
    write_hmd(tmp_path, older)
    task = "data.test_years=[2015,2019] valuation=life_expectancy intervals.paths=20 report=false"
    printed = command(f"checkpoint=pretrained data.path={tmp_path} {task} output_dir=out").err
    assert "ages 0 to 100 are used, as the checkpoint knows no others" in printed
    assert pd.read_csv(tmp_path / "out/forecast.csv").age.max() == 100
    assert {"test", "valuation"} <= set(metrics(tmp_path / "out"))


@pytest.mark.parametrize("country", ["SWE", "AUT"])
def test_weekly_deaths_keep_the_age_groups_of_the_country(command, real_data, country):
    printed = command(f"describe data.path={real_data}/hmd data.countries=[{country}] data.weekly={real_data}/stmf").out
    assert "111 ages are summed to the 19 groups" in printed
