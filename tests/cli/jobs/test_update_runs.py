import json
import tarfile
from dataclasses import replace
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from hydra import initialize_config_module

from mortorch.cli.jobs.last_run import LastRun
from tests.helpers import ROOT

QUICK = "intervals.paths=200 life_expectancy.paths=20 trainer.progress=false report=false horizon=12"
ANNUITY = f"valuation=annuity valuation.quantity.term=10 data.path=deaths.csv {QUICK}"


@pytest.fixture
def download(example, command):
    """Writes the data up to a year to the same path, with the deaths of 2014 revised by a factor."""

    def write(last_year, revision=1.0):
        data = example.select(countries=["simulated_A", "simulated_B"], sexes="male", ages=(60, 79))
        data = data.select(years=(1990, last_year))
        deaths = data.deaths.clone()
        deaths[..., data.years.index(2014)] *= revision
        replace(data, deaths=deaths).to_frame().to_csv("deaths.csv", index=False)

    return write


def moving_steps(old="old", new="new"):
    """After a check that they lead from the one run's valuation.csv to the other's."""
    rows = pd.read_csv(f"{new}/update.csv")
    steps = rows.pivot(index="population", columns="step", values="amount")[rows["step"].unique()]
    before, now = (pd.read_csv(f"{run}/valuation.csv").sort_values("population")["value"] for run in (old, new))
    assert steps["last value"].tolist() == pytest.approx(before.tolist(), rel=1e-9)
    assert steps["new value"].tolist() == pytest.approx(now.tolist(), rel=1e-9)
    assert steps.iloc[:, :-1].sum(axis=1).tolist() == pytest.approx(now.tolist(), rel=1e-8)
    return [name for name in steps.columns[1:-1] if steps[name].any()]


@pytest.mark.parametrize(
    "settings", ["model=auto", "model=lc data.clip_cohorts=2", "model=trend transform.pool=regions"]
)
def test_a_new_download_in_place_takes_last_years_settings(command, download, settings):
    download(2015)
    command(f"{ANNUITY} {settings} transform.scale=0.6 output_dir=old")
    download(2017, revision=1.05)
    command("update=old output_dir=new")
    assert moving_steps() == ["revisions", "as forecast", "experience", "time"]
    steps = pd.read_csv("new/update.csv").groupby("step")["amount"].sum()
    assert abs(steps["as forecast"]) < 5e-4 * steps["last value"]  # the years that have passed keep their scale


def test_changed_settings_show_in_the_summary_the_report_and_the_workbook(command, download):
    download(2015)
    command(f"{ANNUITY} data.last_years=20 output_dir=old")
    download(2016)
    changes = "model=lc_svd transform.long_term_rate=0.03 valuation.quantity.interest=0.02"
    printed = command(f"update=old {changes} report=true workbook=true output_dir=new").out
    assert moving_steps() == ["as forecast", "experience", "window", "model", "basis", "terms", "time"]
    for text in (printed, Path("new/report.html").read_text(encoding="utf-8")):
        assert all(words in " ".join(text.split()) for words in ("As forecast", "Actual / expected", "gradients trace"))
    sheet = list(openpyxl.load_workbook("new/tables.xlsx")["Update"].values)
    assert [row[-1] for row in sheet[1:]] == pytest.approx(pd.read_csv("new/valuation.csv")["value"].tolist())


def test_a_base_table_is_followed_through_the_year_that_has_passed(command, download):
    pd.DataFrame({"age": range(60, 80), "qx": [0.01 * 1.1**step for step in range(20)]}).to_csv("q.csv", index=False)
    download(2015)
    command(f"{ANNUITY} adjust=base_table adjust.path=q.csv adjust.year=2012 output_dir=old")
    download(2016)
    command("update=old output_dir=new")
    assert moving_steps() == ["as forecast", "experience", "time"]
    steps = pd.read_csv("new/update.csv").groupby("step")["amount"].sum()
    assert abs(steps["as forecast"]) < 1e-4 * steps["last value"]


def test_a_run_of_a_release_serves_and_is_part_of_the_identity(command):
    with tarfile.open(ROOT / "tests/stored/release_b29a299.tar.xz") as archive:
        archive.extractall(".", [entry for entry in archive if entry.name.startswith("valuation/")], filter="data")
    assert "the update has no new year" in command("update=valuation output_dir=same").err
    later = "update=valuation data.train_years=[1980,2011] data.test_years=null output_dir=new"
    command(later)
    assert moving_steps("valuation") == ["as forecast", "experience", "time"]
    assert "run to update" in json.loads(Path("new/metrics.json").read_text())["provenance"]["data"]


def test_a_network_of_the_first_release_finds_its_data_again(command):
    with tarfile.open(ROOT / "tests/stored/version_1.tar.xz") as archive:
        archive.extractall(".", [entry for entry in archive if entry.name.startswith("runs/ffnn/")], filter="data")
    with initialize_config_module("mortorch.conf", version_base="1.3"):
        last = LastRun.read(Path("runs/ffnn"))
    assert last.advice is None
    assert last.data.grid == last.fitted.grid


def test_mistakes_are_named_before_any_fit(command, download):
    download(2015)
    command(f"data.path=deaths.csv {QUICK} output_dir=old")
    for line, message in [
        ("update=nowhere valuation=annuity", "not the folder of one model's finished run"),
        ("update=old", "add one, as in valuation=pension"),
        ("update=old valuation=annuity data.ages=[60,75]", "needs the same ages"),
        ("update=old valuation=annuity data.countries=[simulated_A]", "only last year's data has simulated_B_male"),
        ("update=old valuation=annuity checkpoint=old", "goes on from its own data"),
        ("update=old valuation=annuity output_dir=old overwrite=true", "would replace the run that it starts from"),
    ]:
        with pytest.raises(SystemExit, match=message):
            command(line)
