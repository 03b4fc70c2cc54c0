"""The three kinds of capital, from the command to what it writes."""

import json
from pathlib import Path

import pandas as pd
import pytest

import mortorch
from mortorch import actuarial

pytestmark = pytest.mark.filterwarnings("ignore::mortorch.errors.MortorchWarning")
SMALL = "model=lc data.ages=[60,95] data.countries=[simulated_A] intervals.paths=200"
ONE_YEAR = "valuation=annuity valuation.one_year=true valuation.one_year_paths=10 valuation.capital_level=0.9"
ANNUITY = actuarial.Annuity(age=65, term=25, interest=0.01)


def figures_in(folder):
    return json.loads(Path(folder, "metrics.json").read_text())["valuation"]


def test_each_capital_has_its_name_and_level_and_follows_the_transforms(command):
    basis = "transform.pool={both:[simulated_A_female,simulated_A_male]} transform.long_term_rate=0.015"
    printed = command(f"{SMALL} {ONE_YEAR} {basis} transform.years=10 workbook=true output_dir=out")

    def steered(forecast):
        return forecast.pool({"both": forecast.populations}).with_long_term_rate(0.015, 10)

    fitted, figures = mortorch.load("out"), figures_in("out")
    one_year = actuarial.one_year_capital(ANNUITY, fitted, 10, 0.9, basis=steered)
    assert figures["one_year"]["capital"] == pytest.approx(one_year.capital)
    assert figures["one_year"]["best_estimate"] == pytest.approx(figures["mean_value"])
    forecast = fitted.forecast(30)
    assert figures["stress"] == pytest.approx(actuarial.stress_capital(ANNUITY, forecast, basis=steered)._asdict())
    assert figures["scr"] == pytest.approx(actuarial.capital(ANNUITY, forecast, level=0.9, basis=steered).scr)
    about = " ".join(pd.read_excel("out/tables.xlsx", "About").astype(str).to_numpy().flatten())
    for text in (printed.out, Path("out/report.html").read_text(), about):
        for words in ("One-year capital at 90%", "Run-off capital at 90%", "Standard stress", "fitted again"):
            assert words in " ".join(text.split())


def test_a_part_of_a_checkpoint_is_refitted_with_the_whole(command):
    command(f"{SMALL.replace('=lc', '=li_lee')} report=false output_dir=fit")
    command(f"checkpoint=fit data.sexes=[male] data.ages=[65,90] {ONE_YEAR} report=false output_dir=out")
    found = actuarial.one_year_capital(ANNUITY, mortorch.load("fit"), 10, 0.9, basis=lambda f: f.select(sexes="male"))
    assert figures_in("out")["one_year"]["capital"] == pytest.approx(found.capital)


def test_a_base_table_keeps_the_risk_of_the_improvements(command):
    pd.DataFrame({"age": range(60, 96), "qx": 0.03}).to_csv("table.csv", index=False)
    command(f"{SMALL} {ONE_YEAR} adjust=base_table adjust.path=table.csv adjust.year=2015 report=false output_dir=out")
    figures = figures_in("out")
    assert figures["one_year"]["best_estimate"] == pytest.approx(2 * figures["mean_value"])
    assert 0 < figures["one_year"]["capital"] < figures["stress"]["capital"]


def test_paths_without_the_one_year_view_are_named(command):
    printed = command(f"{SMALL} valuation=annuity valuation.one_year_paths=50 report=false output_dir=out")
    assert "valuation.one_year_paths has no effect" in " ".join(printed.err.split())
