import json
from dataclasses import replace

import pandas as pd
import pytest

import mortorch
from mortorch import actuarial, models
from tests.helpers import close

QUIET = "report=false intervals.paths=200 output_dir=out"
MEN = f"data.countries=[simulated_A] data.sexes=[male] {QUIET}"


def results(folder):
    return pd.read_csv(folder / "valuation.csv"), json.loads((folder / "metrics.json").read_text())["valuation"]


@pytest.fixture
def cases(real_data):
    if not (real_data.parent / "cases").is_dir():
        pytest.skip("needs the folder cases beside MORTORCH_TEST_DATA")
    return real_data.parent / "cases"


def test_a_pension_needs_no_horizon_and_states_its_terms(command, tmp_path, example):
    command(f"valuation=pension valuation.quantity.frequency=12 data.ages=[55,95] data.test_years=[2010,2019] {MEN}")
    table, figures = results(tmp_path / "out")
    assert pd.read_csv(tmp_path / "out/forecast.csv").year.max() == 2019
    data = example.select(["simulated_A_male"], ages=(55, 95), years=(example.years[0], 2009))
    forecast = actuarial.close_old_ages(mortorch.fit(models.LeeCarter(), data).forecast(56))
    pension = actuarial.ByAge(actuarial.Annuity(interest=0.01, due=True, frequency=12), (55, 90))
    expected = actuarial.value_table(pension, forecast, paths=200)
    close(*(values[["age", "value", "lower", "upper"]].to_numpy(copy=True) for values in (table, expected)))
    assert figures["terms"] == (
        "An annuity of 1 a year, paid in instalments at the start of each month for life, not indexed and not "
        "deferred, issued at the start of 2010 to a person aged 55 to 90, at 1% interest, on cohort rates; the rates "
        "are forecast up to 2065, and closed above age 95 by Kannisto's law, fitted to ages 80 to 95."
    )
    pd.testing.assert_frame_equal(
        pd.DataFrame(figures["values"]), table[["population", "age", "value", "lower", "upper"]]
    )
    assert figures["mean_value"] == pytest.approx(table.value.mean())


def test_old_ages_are_closed_only_if_the_contract_needs_them(command, tmp_path):
    for term, words in ((20, "not closed"), ("null", "closed above age 89")):
        command(f"valuation=annuity valuation.quantity.term={term} data.ages=[60,89] overwrite=true {MEN}")
        assert words in results(tmp_path / "out")[1]["terms"]


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ("horizon=10", "leave out horizon, or set horizon=25"),
        ("valuation.quantity.term=null valuation.close_if_needed=false", "valuation.close=true"),
        ("valuation.quantity.age=[50,70]", "extend data.ages"),
        ("valuation.quantity.age=[60,65,70]", "valuation.quantity.age must be two whole numbers"),
        ("valuation.observed=true", "name a past year"),
        ("valuation.quantity.year=1800", "valuation.quantity.year"),
    ],
)
def test_an_error_names_the_setting_that_mends_it(command, capsys, settings, remedy):
    with pytest.raises(SystemExit) as stop:
        command(f"valuation=annuity data.ages=[60,89] {settings} {MEN}")
    assert remedy in f"{stop.value} {capsys.readouterr().err}"


@pytest.mark.parametrize("observed", [False, True])
def test_a_cohort_runs_from_past_years_into_the_forecast(command, tmp_path, example, observed):
    more = "valuation.observed=true" if observed else "valuation.sensitivity=true"
    command(f"valuation=annuity valuation.quantity.year=2012 data.ages=[60,89] {more} {MEN}")
    data = example.select(["simulated_A_male"], ages=(60, 89))
    fitted, annuity = mortorch.fit(models.LeeCarter(), data), actuarial.Annuity(65, 25, 2012, 0.01)
    table, figures = results(tmp_path / "out")
    rates = actuarial.with_history(fitted.forecast(30), data if observed else fitted)
    close(table.value[0], actuarial.value(annuity, rates)[0])
    assert f"{'observed' if observed else 'fitted'} before 2020" in figures["terms"]
    if not observed:
        found = actuarial.sensitivity(fitted, annuity)
        assert figures["last_year_plus_10pct"] == pytest.approx(found.if_deaths_were(1.1, years=(2019, 2019)))


def test_life_expectancy_on_groups_that_end_too_early_for_closing(command, tmp_path, example):
    grouped = example.select(["simulated_A_male"]).group_ages(range(60, 90, 5))
    grouped = replace(grouped, grid=replace(grouped.grid, last_age=None))
    grouped.to_frame().to_csv(tmp_path / "groups.csv", index=False)
    command(f"valuation=life_expectancy data.path=groups.csv {QUIET}")
    expected = actuarial.value(actuarial.LifeExpectancy(65), mortorch.fit(models.LeeCarter(), grouped).forecast(1))
    table, figures = results(tmp_path / "out")
    close(table.value[0], expected[0])
    assert "not closed" in figures["terms"]


def test_the_case_of_groups_to_85(command, tmp_path, cases):
    file = cases / "life-expectancy-85-plus/groups.csv"
    command(["valuation=life_expectancy", f"data.path={file}", *QUIET.split()])
    forecast = mortorch.fit(models.LeeCarter(), mortorch.read(file)).forecast(1)
    values = [results(tmp_path / "out")[0].value[0], actuarial.value(actuarial.LifeExpectancy(65), forecast).item()]
    assert values == pytest.approx([23.19] * 2, abs=0.005)


def test_the_case_of_a_cohort_before_the_jump_off(command, tmp_path, cases):
    file = cases / "cohort-before-jump-off/table.csv"
    terms = [f"valuation.quantity.{term}" for term in ("age=80", "term=10", "year=2016")]
    command(["valuation=annuity", f"data.path={file}", *terms, *QUIET.split()])
    fitted = mortorch.fit(models.LeeCarter(), mortorch.read(file))
    direct = actuarial.value(actuarial.Annuity(80, 10, 2016, 0.01), actuarial.with_history(fitted.forecast(), fitted))
    assert [results(tmp_path / "out")[0].value[0], direct.item()] == pytest.approx([6.9626] * 2, abs=5e-5)
    with pytest.warns(mortorch.MortorchWarning, match="Kannisto"):
        close(actuarial.life_table(fitted).mx.tolist(), fitted.log_rates[0, :, -1].exp())
