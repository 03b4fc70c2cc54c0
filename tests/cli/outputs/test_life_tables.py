"""The tables that a run writes, its workbook, and the `adjust` group."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

ONE_COUNTRY = "data.countries=[simulated_A] data.ages=[60,100] intervals.paths=200"


def results(folder="out"):
    tables = {file.stem: pd.read_csv(file) for file in Path(folder).glob("*.csv")}
    return json.loads(Path(folder, "metrics.json").read_text()), tables


def test_a_run_writes_tables_that_agree_with_its_forecast(command):
    command(f"{ONE_COUNTRY} data.test_years=[2015,2019] life_expectancy.ages=[60,80] output_dir=out report=false")
    metrics, tables = results()
    assert list(tables["qx"].columns) == ["population", "age", "2015", "2016", "2017", "2018", "2019"]
    np.testing.assert_allclose(tables["qx"].iloc[:, 2:].to_numpy().ravel(), -np.expm1(-tables["forecast"]["rate"]))
    first = metrics["life_expectancy"]["values"][0]
    assert (first["age"], first["year"], first["horizon_year"]) == (60, 2014, 2019)
    at_60 = tables["life_expectancy"].query("population == @first['population'] and kind == 'period' and age == 60")
    at_60 = at_60.set_index(["source", "year"])
    assert at_60.loc[("observed", 2014), "value"] == pytest.approx(first["value"])
    assert at_60.loc[("forecast", 2019), "upper"] == pytest.approx(first["horizon_upper"])

    command(f"{ONE_COUNTRY} checkpoint=out life_expectancy.paths=300 output_dir=again report=false")
    assert results("again")[0]["life_expectancy"]["paths"] == 300


def thinned(data):
    deaths = torch.poisson(data.deaths / 300, torch.Generator().manual_seed(0))
    return replace(data, deaths=deaths, exposure=data.exposure / 300)


def ragged(data):
    hidden = torch.zeros_like(data.mask)
    hidden[0, :, -3:] = hidden[1, :, :10] = True
    return data.masked(hidden)


SHAPES = {
    "age groups": lambda data: data.group_ages([0, 1, *range(5, 86, 5)]),
    "five-year periods": lambda data: data.group_years(5),
    "rates only": lambda data: replace(data, deaths=data.rates, exposure=data.mask.double(), has_exposure=False),
    "ragged": ragged,
    "few deaths": thinned,
    "young ages": lambda data: data.select(ages=(20, 40)),
    "one age": lambda data: data.select(ages=(70, 70)),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_of_data_gives_tables_and_a_workbook(shape, example, command):
    data = example.select(countries=["simulated_A"], ages=(0 if shape in ("age groups", "young ages") else 60, 100))
    SHAPES[shape](data).to_frame().to_csv("data.csv", index=False)
    command("model=lc_svd data.path=data.csv horizon=3 intervals.paths=100 workbook=true output_dir=out report=false")
    metrics, tables = results()
    assert all(None not in row.values() for row in metrics["life_expectancy"]["values"])
    assert tables["life_expectancy"].query("source == 'forecast'").notna().all(axis=None)
    youngest = pd.read_excel("out/tables.xlsx", "Generational qx").iloc[0, 2:].astype(float)
    assert youngest.between(0, 1).all()


def test_a_portfolio_s_factor_reaches_the_forecast_the_values_and_the_workbook(example, command):
    fund = example.select(["simulated_A_male"], ages=(65, 90), years=(2010, 2019)).to_frame()
    fund["deaths"] *= np.where(fund["year"] < 2015, 0.7, 2.0)
    fund.assign(population="fund_male").to_csv("fund.csv", index=False)
    line = f"{ONE_COUNTRY} data.test_years=[2015,2019] valuation=annuity"
    command(f"{line} output_dir=nation report=false")
    printed = command(f"{line} adjust=experience adjust.path=fund.csv adjust.spread=inf workbook=true output_dir=out")
    (nation_metrics, nation), (metrics, fund) = results("nation"), results()
    assert "0.700 times" in " ".join(printed.out.split())
    assert metrics["test"] == nation_metrics["test"]
    men = {name: nation[name].query("population == 'simulated_A_male'") for name in ("forecast", "valuation")}
    np.testing.assert_allclose(fund["forecast"]["rate"], 0.7 * men["forecast"]["rate"])
    assert fund["valuation"]["value"].item() > men["valuation"]["value"].item() + 1
    np.testing.assert_allclose(pd.read_excel("out/tables.xlsx", "Period qx")[2015][:36], fund["qx"]["2015"][:36])


def test_a_base_table_keeps_its_own_oldest_ages_and_its_run_can_be_repeated(command):
    ages = np.arange(65, 116)
    qx = np.where(ages < 115, np.minimum(0.006 * 1.11 ** (ages - 65), 0.45), 1)
    pd.DataFrame({"age": ages, "qx": qx}).to_csv("my table.csv", index=False)
    settings = ["adjust=base_table", "adjust.path=my table.csv", "adjust.year=2020", "workbook=true", "output_dir=out"]
    command([*ONE_COUNTRY.split(), *settings])
    np.testing.assert_allclose(pd.read_excel("out/tables.xlsx", "Period qx")[2020][:50], qx[:50])
    command("--config-name out/config.yaml output_dir=again workbook=false report=false")
    pd.testing.assert_frame_equal(results("again")[1]["qx"], results()[1]["qx"])


def test_one_command_gives_sweden_s_generational_table_and_annuities(real_data, command):
    settings = "data.countries=[SWE] data.train_years=[1970,2024] valuation=pension workbook=true output_dir=out"
    command([f"data.path={real_data / 'hmd_2025'}", *settings.split(), "intervals.paths=200", "report=false"])
    sheets = pd.read_excel("out/tables.xlsx", sheet_name=None)
    cohorts = sheets["Generational qx"].set_index(["population", "birth_year"]).loc["SWE_male"]
    assert cohorts.loc[2025].notna().all()
    assert list(cohorts.columns) == list(range(111))
    annuities = sheets["Valuation"].set_index(["population", "age"]).loc["SWE_male", "value"]
    for age in (55, 65, 90):
        dying = cohorts.loc[2025 - age, age:].to_numpy()
        alive = np.cumprod([1, *(1 - dying), *[1 - dying[-1]] * 30])
        assert annuities[age] == pytest.approx((alive / 1.01 ** np.arange(len(alive))).sum())
