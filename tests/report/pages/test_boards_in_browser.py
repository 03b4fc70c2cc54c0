"""What leaderboards, suites and the charts of a fit tell a reader in the browser, against the files of the run."""

import json
import sys
from dataclasses import replace

import pandas as pd
import pytest

import mortorch
from mortorch.cli.main import main
from mortorch.evaluation.suites import Suite, stored
from mortorch.evaluation.suites.results import gathered_results
from mortorch.evaluation.suites.runs import SuiteRuns

pytestmark = pytest.mark.slow

DATA = "data.ages=[60,89] data.train_years=[1990,2009] intervals.paths=100 report=true"
ONE_COUNTRY = f"{DATA} data.countries=[simulated_A]"
PHONE = {"viewport": {"width": 390, "height": 800}}
FAIR, OWN = "Deaths inside their 95% range", "Observed rates inside the interval"
# The elements between a heading and the next.
SECTION = """(title) => {
    const parts = [];
    let part = [...document.querySelectorAll("h2")].find((heading) => heading.textContent === title);
    part = part.closest("summary") ?? part;
    while ((part = part.nextElementSibling) && !part.matches("h2, details:has(h2)")) parts.push(part);
    const all = (selector) => parts.flatMap((part) => [...part.querySelectorAll(selector)]);
    return {
        text: parts.map((part) => part.textContent).join(" "),
        height: parts.reduce((sum, part) => sum + part.offsetHeight, 0),
        rows: all("tr").map((row) => [...row.cells].map((cell) => cell.textContent.trim())),
        charts: all(".js-plotly-plot").map((chart) => chart.data.map(({ name, x, y }) => ({ name, x, y }))),
    };
}"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Runs the command, and gives its folder."""

    def folder_of(line):
        folder = tmp_path_factory.mktemp("run") / "out"
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(folder.parent)
            patch.setattr(sys, "argv", ["mortorch", *line.split(), f"output_dir={folder}"])
            main()
        return folder

    return folder_of


@pytest.fixture(scope="module")
def validated(run):
    valuation = "valuation=annuity valuation.quantity.age=[60,79] valuation.quantity.term=5"
    return run(f"{DATA} compare=[lc,trend] data.validation_years=[2005,2009] metric=log_mae {valuation}")


def section(page, title):
    return page.evaluate(SECTION, title)


def table_in(page, title):
    headings, *rows = section(page, title)["rows"]
    return pd.DataFrame(rows, columns=headings).set_index(headings[0])


def shares(texts):
    return [float(text.removesuffix("%")) / 100 for text in texts]


def test_a_leaderboard_names_its_score_and_its_years_and_has_the_fair_coverage(validated, open_report):
    page, board = open_report(validated / "report.html"), pd.read_csv(validated / "leaderboard.csv")
    table, text = table_in(page, "Leaderboard"), section(page, "Leaderboard")["text"]
    assert "on validation years" in page.inner_text("h1")
    assert f'Ranked by "Mean absolute log error", {board.model[0]} is first.' in page.inner_text("h1 + p")
    assert "Scored on the validation years 2005 to 2009" in text
    assert table.columns[0] == "Mean absolute log error"
    assert table.columns.get_loc(OWN) - table.columns.get_loc(FAIR) == 1
    assert "underlying rates" in text
    cells = {model: pd.read_csv(validated / model / "errors.csv") for model in board.model}
    inside = [cells[model].pit.between(0.025, 0.975).mean() for model in table.index]
    assert shares(table[FAIR]) == pytest.approx(inside, abs=6e-4)
    drawn = {line["name"]: line["y"] for line in section(page, "Scores by years ahead")["charts"][-1]}
    by_lead = cells["lc"].pit.between(0.025, 0.975).groupby(cells["lc"].lead).mean()
    assert drawn["lc"] == pytest.approx(by_lead.tolist(), abs=1e-4)
    for file in ("leaderboard.md", "leaderboard.tex"):
        exported = (validated / file).read_text(encoding="utf-8").replace("\\_", "_")
        assert all(words in exported for words in ("Ranked by log_mae", "validation years 2005", "underlying rates"))


def test_gathered_runs_still_say_that_their_years_are_for_validation(validated, run, open_report):
    page = open_report(run(f"gather={validated} metric=bic report=true") / "report.html", **PHONE)
    assert "on validation years" in page.inner_text("h1")
    assert 'Ranked by "BIC"' in page.inner_text("h1 + p")
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]


def test_many_values_make_a_short_section_that_holds_them_all(validated, open_report):
    page, values = open_report(validated / "report.html"), pd.read_csv(validated / "valuations.csv")
    table, last = table_in(page, "Values by model"), values.iloc[-1]
    assert section(page, "Values by model")["height"] < 900
    assert len(table) == len(values) / 2 > 100
    assert table.loc[last.population, last.model].iloc[-1] == f"{last.value:.3f} ({last.lower:.3f} to {last.upper:.3f})"


def test_a_suite_shows_its_name_the_newcomer_and_the_skill_in_each_part(
    example, run, open_report, tmp_path, monkeypatch
):
    data = example.select(countries=["simulated_A", "simulated_B"], ages=(55, 70))
    data = replace(data, grid=replace(data.grid, simulated=False))  # simulated data is never set beside stored rows
    suite = Suite("regions", (55, 70), 1985, [1999, 2002, 2005], 3, 10, kind="regions")
    mortorch.benchmark(suite, {"ours": "lc"}, data, folder=tmp_path / "earlier", stored=False)
    for entry in stored.entries_to_store(SuiteRuns.of(gathered_results(tmp_path / "earlier"))):
        entry.write(tmp_path / "stored/regions")
    mortorch.benchmark(suite, {"newcomer": "naive"}, data, folder=tmp_path / "new", stored=False)
    monkeypatch.setattr(stored, "FOLDER", tmp_path / "stored")
    folder = run(f"gather={tmp_path / 'new'} report=true")

    page, ranking = open_report(folder / "report.html"), pd.read_csv(folder / "leaderboard.csv").model.tolist()
    assert 'suite "regions"' in page.inner_text("h1")
    first = table_in(page, page.locator("h2").first.inner_text())
    assert first["Rank"].to_dict() == {row: str(ranking.index(row) + 1) for row in ("newcomer", "trend")}
    assert first.index[0] == "newcomer"
    board = table_in(page, "Leaderboard")
    assert (board.index.tolist(), board.columns[1]) == (ranking, "CRPS of the log rate")
    assert len(board.columns) <= 12
    assert "rest on 2 regions or groups" in section(page, "Leaderboard")["text"]
    charts = section(page, "Skill by years ahead, age band and origin")["charts"]
    for by, lines in zip(("lead", "age_band", "origin"), charts, strict=True):
        crps = pd.read_csv(folder / f"scores_by_{by}.csv").pivot(index=by, columns="model", values="crps")
        assert [line["name"] for line in lines] == ["newcomer", "trend", "ours"]
        for line in lines:
            skill = 1 - crps[line["name"]] / crps["trend"]
            assert dict(zip(line["x"], line["y"], strict=True)) == pytest.approx(skill.to_dict(), abs=1e-3)


def test_memberships_and_capital_come_with_numbers_and_words(run, open_report):
    capital = "valuation=annuity valuation.capital=true valuation.capital_level=0.9 valuation.quantity.term=10"
    folder = run(f"{DATA} data.countries=[simulated_A,simulated_B] model=fuzzy_cae {capital}")
    page = open_report(folder / "report.html", **PHONE)
    weights = pd.read_csv(folder / "parameters/memberships.csv").query("cluster == 1").set_index("population").weight
    shown = table_in(page, "The memberships as numbers")["Cluster 1"].astype(float)
    assert shown.to_dict() == pytest.approx(weights.to_dict(), abs=6e-4)
    assert "mix of the clusters" in section(page, "Memberships of the fuzzy clusters")["text"]
    assert "1.00" in page.locator(".bartext").all_text_contents()

    amounts = table_in(page, "Capital and sensitivity")["Amount"]
    scr = json.loads((folder / "metrics.json").read_text())["valuation"]["scr"]
    assert amounts.filter(like="Run-off capital at 90%").tolist() == [f"{scr:.2f}"]
    assert {len(text.partition(".")[2]) for text in amounts} == {2}
    broken = """[...document.querySelectorAll("dd")].filter((figure) => /^[-\\d.]+$/.test(figure.textContent)).filter(
        (figure) => { const range = new Range(); range.selectNodeContents(figure); return range.getClientRects()[1]; }
    ).length"""
    assert page.evaluate(broken) == 0


def test_the_chart_of_a_training_has_the_validation_loss(run, open_report):
    network = "model=cnn model.architecture=cp model.kernel=plain ensemble.size=3 trainer.max_epochs=3"
    folder = run(f"{ONE_COUNTRY} {network} data.validation_years=[2007,2009]")
    page = open_report(folder / "report.html")
    assert "the validation years 2007 to 2009" in section(page, "Summary")["text"]
    drawn = {line["name"]: line["y"] for line in section(page, "Training and validation loss")["charts"][0]}
    for kind in ("training", "validation"):
        medians = pd.read_csv(folder / f"parameters/{kind}_loss.csv").groupby("epoch").loss.median()
        assert drawn[kind] == pytest.approx(medians.tolist(), rel=1e-4)
