"""The keys under `transform`, from the command to every file that it writes."""

import json
from pathlib import Path

import pandas as pd
import pytest

import mortorch
from mortorch import actuarial
from mortorch.cli.config.setting_types import NO_TRANSFORM
from mortorch.cli.outputs.transforms import steering_of
from tests.actuarial.known_forecasts import falling

SMALL = "data.ages=[60,100] data.countries=[{}] intervals.paths=200 output_dir=out"


@pytest.fixture(scope="module")
def small_run(example):
    return SMALL.format(example.grid.countries[0])


def test_a_basis_reaches_the_values_the_tables_the_report_and_the_workbook(command, small_run):
    Path("select.csv").write_text("age,factor\n60,0.9\n100,0.7\n")
    basis = "transform.long_term_rate=0.015 transform.years=10 transform.taper=[85,110] transform.scale=select.csv"
    terms = "valuation.quantity.age=75 valuation.quantity.term=30 valuation.quantity.interest=0.02"
    printed = command(f"{small_run} {basis} valuation=annuity {terms} valuation.close=true workbook=true")
    assert "close it first" not in printed.err

    def steered(forecast):
        return forecast.with_long_term_rate(0.015, 10, (85, 110)).scaled("select.csv")

    forecast = mortorch.load("out").forecast(30)
    assert pd.read_csv("out/forecast.csv")["rate"].tolist() == pytest.approx(steered(forecast).rate.flatten().tolist())
    closed, values = steered(actuarial.close_old_ages(forecast)), pd.read_csv("out/valuation.csv")
    annuity = actuarial.Annuity(age=75, term=30, interest=0.02)
    assert values["value"].tolist() == pytest.approx(actuarial.value(annuity, closed).tolist())
    sheets = pd.read_excel("out/tables.xlsx", None)
    assert sheets["Period qx"].iloc[:, 31].tolist() == pytest.approx(
        actuarial.qx_table(closed).iloc[:, -1].tolist(), rel=1e-6
    )
    told = json.loads(Path("out/metrics.json").read_text())["transforms"]
    assert told == [step.description for step in closed.transforms[1:]]
    for text in (printed.out, Path("out/report.html").read_text(), " ".join(sheets["About"]["Explanation"])):
        assert "long-term rate of 1.5%" in " ".join(text.split())
        assert "select.csv" in text


def test_a_pooled_run_has_the_tables_and_the_past_of_the_sum_and_its_checkpoint_the_parts(command, small_run):
    command(f"{small_run} transform.pool=sexes transform.scale=0.8 valuation=annuity")
    forecast = mortorch.load("out").forecast(30)
    whole = forecast.pool("sexes").scaled(0.8)
    assert pd.read_csv("out/forecast.csv")["rate"].tolist() == pytest.approx(whole.rate.flatten().tolist())
    expectancies = pd.read_csv("out/life_expectancy.csv")
    assert set(expectancies["population"]) == set(whole.populations)
    assert set(expectancies["source"]) == {"observed", "forecast"}
    command("checkpoint=out output_dir=again report=false")
    assert pd.read_csv("again/forecast.csv")["rate"].tolist() == pytest.approx(forecast.rate.flatten().tolist())


def test_a_table_is_read_once_for_all_the_forecasts_that_it_steers(tmp_path):
    file, forecast = tmp_path / "stress.csv", falling(range(60, 70), range(2020, 2025))
    file.write_text("age,factor\n65,0.8\n")
    steer, expected = steering_of(NO_TRANSFORM | {"scale": str(file)}), forecast.scaled(file)
    steer(forecast)
    file.unlink()
    assert steer(forecast).rate.equal(expected.rate)
    assert steer(forecast).transforms == expected.transforms


def test_a_transform_that_cannot_act_is_named(command, small_run):
    assert "transform.taper" in command(f"{small_run} report=false transform.taper=[85,110]").err
    line = f"{small_run}2 report=false compare=[trend] data.test_years=[2015,2019] transform.scale=0.8"
    assert "transform.scale" in command(line).err


@pytest.mark.parametrize(
    ("setting", "message"),
    [("scale=absent.csv", "absent.csv"), ("pool=causes", "no causes to sum"), ("years=-1", "transform.years")],
)
def test_a_mistake_costs_no_training(command, small_run, capsys, setting, message):
    with pytest.raises(SystemExit) as stopped:
        command(f"{small_run} transform.{setting}")
    assert message in capsys.readouterr().err + str(stopped.value)
    assert not list(Path().rglob("*.safetensors"))
