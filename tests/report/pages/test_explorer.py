import base64
import json
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mortorch
from mortorch.actuarial.update.result import END, START
from mortorch.forecast.checks import FailedCheck
from mortorch.report.checks import checks_table
from mortorch.report.pages import explorer, page
from mortorch.report.pages.explorer import Explorer
from mortorch.report.pages.packing import packed
from mortorch.report.pages.population_tables import results
from tests.helpers import report_content, unpacked

RUN = "data.countries=[simulated_A,simulated_B] data.ages=[60,79] data.train_years=[1990,2012] intervals.paths=50"


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.floats(-60, 60) | st.sampled_from([np.nan, -np.inf]), min_size=1, max_size=30))
def test_packed_log_rates_keep_a_tenth_of_a_percent(values):
    np.testing.assert_allclose(unpacked(packed(np.array(values))), values, atol=1.001e-3)


def test_the_panel_holds_every_cell_in_its_place(small):
    data = small.masked(torch.rand(small.grid.shape, generator=torch.Generator().manual_seed(0)) < 0.1)
    forecast = mortorch.fit("lc", data).forecast(5)
    shuffled = forecast.to_frame().sample(frac=1, random_state=0)
    content = Explorer({"lc": shuffled}, data).content()
    rows = [data.populations.index(name) for name in content["populations"]]
    observed = data.rates.log().where(data.mask, np.nan)
    np.testing.assert_allclose(unpacked(content["observed"]), observed[rows].flatten(), atol=1.01e-3)
    (surfaces,) = content["models"][0]["forecasts"]
    for name in ("rate", "lower", "upper"):
        assert surfaces[name]["years"] == list(forecast.years)
        np.testing.assert_allclose(
            unpacked(surfaces[name]), getattr(forecast, name)[rows].log().flatten(), atol=1.01e-3
        )


def test_models_that_do_not_fit_into_the_file_are_named(monkeypatch):
    monkeypatch.setattr(explorer, "_MOST_BYTES_OF_FORECASTS", 1)
    cells = pd.DataFrame({"population": "A", "age": 60, "year": [2000, 2001], "origin": [1999, 2000], "rate": 0.01})
    content = Explorer({"best": cells, "second": cells}).content()
    assert [(model["name"], len(model["forecasts"])) for model in content["models"]] == [("best", 2)]
    assert "second" in content["remark"]


def test_the_table_of_checks_names_every_population():
    names = [f"country{number:02}" for number in range(40)]
    table = checks_table(FailedCheck("runaway_rates", name, 1.0, "detail", "remedy") for name in names)
    assert table["populations"].item().split(", ") == names


def test_a_table_that_is_cut_says_so(monkeypatch):
    monkeypatch.setattr(page, "_MOST_CELLS", 4)
    assert "leaves out the last 3 rows" in page.render("", "", {"Values": pd.DataFrame({"a": range(5), "b": 0})})


def panel_of(command, settings):
    """The panel of a run, which must show the written forecast."""
    command(f"{RUN} data.validation_years=[2010,2012] {settings} report=true output_dir=out")
    panel = report_content(Path("out/report.html").read_text())["explorer"]
    written = pd.read_csv("out/forecast.csv").set_index("population").loc[panel["populations"]]
    np.testing.assert_allclose(unpacked(panel["models"][0]["forecasts"][0]["rate"]), np.log(written.rate), atol=1.01e-3)
    return panel


def rows_of(panel, title):
    (table,) = (table for table in panel["tables"] if table["title"].startswith(title))
    return dict(json.loads(zlib.decompress(base64.b64decode(table["rows"]))))


def test_the_panel_of_sums_has_their_past_and_nothing_of_their_parts(command, example):
    panel = panel_of(command, "transform.pool={both:[simulated_A_male,simulated_B_male]}")
    parts = example.select(["simulated_A_male", "simulated_B_male"], ages=(60, 79), years=(1900, 2012))
    assert panel["observed"]["years"] == list(parts.years)
    past = (parts.deaths.sum(0) / parts.exposure.sum(0)).log().flatten()
    np.testing.assert_allclose(unpacked(panel["observed"]), past, atol=1.01e-3)
    assert max(year for curves in panel["leading"] for curve in curves["series"] for year in curve["x"]) == 2012
    assert (panel["trailing"], panel["maps"], panel["checks"]) == ([], [], None)
    assert list(rows_of(panel, "Period life")) == ["both"]


def test_the_panel_of_a_portfolio_has_its_own_deaths_and_not_the_nation_s(command, example):
    fund = example.select(["simulated_A_male"], ages=(60, 79), years=(2005, 2009)).to_frame()
    fund = fund.assign(deaths=0.7 * fund.deaths)[["population", "age", "year", "deaths", "exposure"]]
    fund.to_csv("fund.csv", index=False)
    panel = panel_of(command, "adjust=experience adjust.path=fund.csv")
    np.testing.assert_allclose(unpacked(panel["observed"]), np.log(fund.deaths / fund.exposure), atol=1.01e-3)
    assert (panel["trailing"], panel["maps"], len(panel["tables"])) == ([], [], 1)


def test_the_panel_of_a_base_table_has_no_past(command):
    pd.DataFrame({"age": range(60, 80), "qx": np.linspace(0.005, 0.05, 20)}).to_csv("base.csv", index=False)
    panel = panel_of(command, "adjust=base_table adjust.path=base.csv adjust.year=2009")
    assert (panel["observed"], panel["trailing"], panel["maps"]) == (None, [], [])


def test_a_steered_panel_says_what_follows_the_basis(command):
    panel = panel_of(command, "transform.scale=0.8")
    assert "follow your basis" in panel["remark"]
    errors = pd.read_csv("out/errors.csv").query("population == 'simulated_B_male'")
    assert f"{errors.relative_error.median():.2%}" in rows_of(panel, "Scores")["simulated_B_male"][0]


@pytest.mark.parametrize("title", ["The change since", "Actual and expected"])
def test_an_update_is_split_by_population(title):
    update = {
        "values": [{"population": name, START: 10.0, END: 11.0} for name in "AB"],
        "deaths": [{"population": name, "year": 2019, "actual": 110, "expected": 100, "ratio": 1.1} for name in "AB"],
    }
    cells = pd.DataFrame({"population": ["A", "B"], "age": 60, "year": 2020, "rate": 0.01})
    rows = rows_of(Explorer({"lc": cells}, tables=results({"lc": {"update": update}})).content(), title)
    expected = ["10.000", "11.000"] if title == "The change since" else ["2019", "110", "100", "110.0%"]
    assert rows == {"A": [expected], "B": [expected]}
