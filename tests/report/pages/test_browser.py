"""Reports as their readers use them: with a mouse, on a phone and on paper."""

import json
import re
import shutil
import subprocess
from dataclasses import replace

import pandas as pd
import pytest

from mortorch.cli.main import main
from mortorch.report.pages.page import Section, render

pytestmark = pytest.mark.slow

ODD_NAME = "</script><b>x</b><img src=x onerror=alert(1)>_male"
PHONE = {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True}
QUICK = "intervals.paths=100 life_expectancy.paths=20 report=true"


def report_of(folder, data, line):
    data.to_csv(folder / "data.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr("sys.argv", ["mortorch", *f"data.path=data.csv {line} {QUICK} output_dir=out".split()])
        main()
    return folder / "out/report.html"


@pytest.fixture(scope="module")
def odd(example):
    data = example.select(countries=["simulated_A", "simulated_B"], ages=(25, 74), years=(1990, 2009))
    return replace(data, grid=replace(data.grid, populations=(*data.populations[:3], ODD_NAME)))


@pytest.fixture(scope="module")
def comparison(tmp_path_factory, odd):
    """cbd is not meant for these ages, and fails a check in every population."""
    line = "compare=[lc,cbd] data.test_years=[2005,2009] valuation=annuity valuation.quantity.term=5"
    return report_of(tmp_path_factory.mktemp("comparison"), odd.to_frame(), line)


@pytest.fixture(scope="module")
def grouped(tmp_path_factory, example):
    """Age groups, and periods of five years."""
    cells = example.select(["simulated_A_male"], ages=(0, 79), years=(1970, 2009)).to_frame()
    cells["year"] = [f"{year // 5 * 5}-{year // 5 * 5 + 4}" for year in cells["year"]]
    cells = cells.groupby(["population", "age", "year"], as_index=False)[["deaths", "exposure"]].sum()
    return report_of(tmp_path_factory.mktemp("grouped"), cells, "data.age_groups=[0,15,40,65,75] horizon=2")


def chart(page, title):
    return page.locator("#explorer figure > div", has_text=title)


def traces_of(page, title):
    return chart(page, title).evaluate("(chart) => chart.data.map(({name, y, visible}) => ({name, y, visible}))")


def finding(page, title):
    return page.locator(".findings > div").filter(has=page.locator("h3", has_text=title))


def test_the_panel_holds_the_rates_checks_and_results_of_the_chosen_population(comparison, odd, open_report):
    page = open_report(comparison)
    page.select_option("#population", label=f"{ODD_NAME} (failed a check)")
    page.select_option("#age", label="70")
    traces = traces_of(page, "Death rate at age 70")
    rates = {trace["name"]: trace["y"] for trace in traces}
    assert rates["observed"] == pytest.approx((1000 * odd.rates[3, 45]).tolist(), rel=1.1e-3)
    for model in ("lc", "cbd"):
        folder, own = comparison.parent / model, "population == @ODD_NAME"
        written = pd.read_csv(folder / "forecast.csv").query(f"{own} and age == 70")
        assert rates[model] == pytest.approx((1000 * written.rate).tolist(), rel=1.1e-3)
        value = pd.read_csv(folder / "valuation.csv").query(own).value.item()
        error = pd.read_csv(folder / "errors.csv").query(own).relative_error.median()
        lives = pd.read_csv(folder / "life_expectancy.csv").query(f"{own} and kind == 'period' and year == 2009")
        share = f"{error:.1%}" if error >= 0.1 else f"{error:.2%}"
        for title, text in {"Values": f"{value:.2f}", "Scores": share, "life": f"{lives.value.iloc[-1]:.1f}"}.items():
            assert re.search(rf"^{model}\t.*{text}", finding(page, title).inner_text(), re.MULTILINE)
    failures = json.loads((comparison.parent / "metrics.json").read_text())["checks"]
    failures = [failure for failure in failures if failure["population"] == ODD_NAME]
    rows = finding(page, f"{ODD_NAME}: {len(failures)} failed").locator("tbody tr").all_inner_texts()
    assert len(rows) == len(failures) > 0
    for failure in failures:
        assert any(all(failure[key] in row for key in ("model", "check", "detail", "remedy")) for row in rows)
    page.uncheck("#bands")
    assert len(traces) - len(traces_of(page, "Death rate")) == 2
    assert ODD_NAME in page.locator(".ytick").all_text_contents()
    assert page.locator("b, img").count() == 0


def test_the_choices_outlast_another_choice_and_back(comparison, open_report):
    def shown():
        return [{trace["name"] for trace in traces_of(page, title) if trace["visible"] is True} for title in titles]

    page, titles = open_report(comparison), ("Death rate", "Life expectancy at 65")
    chart(page, "Death rate").locator(".traces", has_text="cbd").locator(".legendtoggle").click()
    page.wait_for_url("**hide=cbd")
    page.select_option("#population", index=2)
    page.select_option("#age", label="70")
    page.uncheck("#bands")
    assert shown() == [{"observed", "lc"}] * 2

    page.get_by_role("link", name="lc").click()
    page.get_by_text("Period index and its projection").wait_for()
    for title, unit in {"Level": "Log death rate", "Age effect": "Weight", "Period index": "Index"}.items():
        figure = page.locator("figure").filter(has=page.locator(".gtitle", has_text=re.compile(f"^{title}")))
        assert unit in figure.locator(".ytitle").text_content()
        assert len(figure.locator("figcaption").inner_text().split()) > 8
    assert page.locator("b, img").count() == 0
    page.go_back()
    chart(page, "Death rate at age 70").wait_for()
    assert (page.input_value("#population"), shown()) == ("2", [{"observed", "lc"}] * 2)


def test_a_heat_map_shows_each_group_at_its_own_ages_and_years(grouped, open_report):
    page = open_report(grouped)
    assert finding(page, "simulated_A_male: ").is_visible()
    for title, last_year in (("at all ages", 2020), ("Residuals", 2010)):
        area = chart(page, title).locator(".nsewdrag")
        area.scroll_into_view_if_needed()
        box = area.bounding_box()
        place = {"x": box["width"] * (1994 - 1970) / (last_year - 1970), "y": box["height"] * (1 - 30 / 80)}
        area.hover(position=place, force=True)
        assert chart(page, title).locator(".hovertext").text_content().startswith("age 15-39 in 1990-1994: ")


def test_on_a_phone_a_swipe_scrolls_and_nothing_covers_or_cuts_a_title(comparison, open_report):
    page = open_report(comparison.parent / "cbd/report.html", **PHONE)
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]
    assert page.locator("table.sentences").count() == 2  # the failed checks, at the top and in the panel
    assert page.locator(".wide > .sentences").count() == 0
    assert page.locator(".modebar-btn:visible").count() == 0
    assert all(
        title.evaluate("(t) => t.getBoundingClientRect().right") < 390 for title in page.locator(".gtitle").all()
    )
    rates, ranges = chart(page, "Death rate"), "({layout}) => [layout.xaxis.range, layout.yaxis.range]"
    rates.evaluate("(chart) => chart.scrollIntoView({block: 'center'})")
    top, before, touch = page.evaluate("scrollY"), rates.evaluate(ranges), page.context.new_cdp_session(page)
    for kind, y in [("touchStart", 450), *(("touchMove", y) for y in range(430, 300, -20)), ("touchEnd", None)]:
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": 200, "y": y}] if y else []})
    page.wait_for_function(f"() => scrollY > {top + 50}", timeout=5000)
    assert rates.evaluate(ranges) == before


def test_tables_say_what_is_out_of_view_and_paper_gets_all_of_it(tmp_path, open_report):
    long = pd.DataFrame({"Population": [f"row{number}x" for number in range(400)], "Value": 1.0})
    wide = pd.DataFrame({"Model": ["first"], **{f"Score {number}": f"wide{number}xxxxx" for number in range(30)}})
    sections = {"Long": Section(long), "Wide": Section(wide), "Folded": Section({"a": "folded away"}, folded=True)}
    (tmp_path / "report.html").write_text(render("Tables", "", sections, [f"note{number}x" for number in range(5)]))
    page = open_report(tmp_path / "report.html")
    page.get_by_text("Scroll sideways for all 31 columns").wait_for()
    assert page.locator(".sideways:visible").count() == 1
    on_screen = page.inner_text("body")
    assert not re.search("row399x|folded away|note4x", on_screen)
    page.pdf(path=tmp_path / "report.pdf")
    assert page.inner_text("body") == on_screen
    page.get_by_role("button", name="Show all 400 rows").click()
    assert page.get_by_text("row399x").is_visible()
    if not shutil.which("pdftotext"):
        pytest.skip("needs pdftotext to read the printed pages")
    printed = subprocess.run(["pdftotext", tmp_path / "report.pdf", "-"], capture_output=True, text=True).stdout
    assert {*long["Population"], *wide.iloc[0], "folded", "note4x"} <= set(printed.split())


def test_charts_fit_the_paper_and_then_the_screen_again(grouped, open_report):
    page, widths = open_report(grouped), "[...document.querySelectorAll('.js-plotly-plot')].map((c) => c.layout.width)"
    on_screen = page.evaluate(widths)
    page.evaluate(f"addEventListener('beforeprint', () => {{ window.onPaper = {widths}; }})")
    page.pdf()
    assert max(page.evaluate("onPaper")) <= 340 < min(on_screen)
    page.wait_for_function(f"() => String({widths}) === String({on_screen})", timeout=5000)
