import json
import re
import shlex
import shutil
from pathlib import Path
from statistics import NormalDist

import pandas as pd
import pytest
import torch

import mortorch
from mortorch.report.summary import leaderboard_text
from mortorch.training.factor.indices import projected_indices
from tests.helpers import report_content

RUN = "data.countries=[simulated_A] data.ages=[60,95] data.train_years=[1980,2009] intervals.paths=200"


def metrics_in(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def test_the_summary_gives_the_figures_of_the_files_in_words(command):
    printed = command(f"{RUN} data.test_years=[2010,2014] valuation=annuity report=true output_dir=out").out
    metrics, words = metrics_in("out"), " ".join(printed.split())
    assert f"Median percentage error {100 * metrics['test']['mdape']:.2f}%" in words
    for row in pd.read_csv("out/valuation.csv").itertuples():
        assert re.search(rf"{row.population} (65 )?{row.value:.2f} {row.lower:.2f} to {row.upper:.2f}", words)
    assert metrics["valuation"]["terms"] in words
    expectancy = pd.read_csv("out/life_expectancy.csv").query("kind == 'period' and age == 65 and year == 2014")
    assert all(f"{value:.1f}" in words for value in expectancy.query("source == 'forecast'")["value"])
    assert "MortalityData" not in printed + Path("out/report.html").read_text().partition("<script")[0]
    assert Path(re.search("report: (.*)", printed)[1]).is_file()


def test_a_checkpoint_shows_no_training_time(command):
    fitted = command(f"{RUN} report=false output_dir=out").out
    loaded = command(f"{RUN} checkpoint=out report=true output_dir=again").out
    assert re.search(r"1980 to 2009 in [\d.]+ s", fitted)
    assert not re.search(r"\d s\b|[Ss]econds", loaded + Path("again/report.html").read_text().partition("<script")[0])


@pytest.mark.parametrize(("settings", "run"), [("model=cbd", "."), ("compare=[lc,cbd]", "cbd")])
def test_the_command_in_a_report_repeats_its_run(command, settings, run):
    command(f"{RUN} {settings} data.test_years=[2010,2014] report=false output_dir=out")
    program, *words = shlex.split(metrics_in(Path("out", run))["command"])
    command([*words, "output_dir=again"])
    assert shutil.which(program)
    assert Path("again/forecast.csv").read_text() == Path("out", run, "forecast.csv").read_text()


def test_a_leaderboard_marks_the_best_and_links_to_the_runs(command):
    command(f"{RUN} compare=[lc,naive] data.test_years=[2010,2014] report=true output_dir=out")
    page, board = Path("out/report.html").read_text(), pd.read_csv("out/leaderboard.csv")
    marked = re.findall(r'class="best">(.*?)<', page)
    assert f"{board.mdape.min():.2%}" in marked
    assert f"{board.mdape.max():.2%}" not in marked
    assert [Path("out", link).is_file() for link in re.findall(r'<a href="(.*?)"', page)] == [True, True]
    lines = [chart["layout"]["shapes"][0] for chart in report_content(page)["charts"] if "shapes" in chart["layout"]]
    assert any(line["y0"] == line["y1"] == 0.95 for line in lines)


def test_a_projected_index_is_the_random_walk_in_closed_form(small):
    fitted = mortorch.fit("lc", small)
    table = projected_indices(fitted, 10, mortorch.Intervals(level=0.8, drift=False), seed=0)
    index, lead = fitted.values["period_index"][1], torch.arange(1.0, 11, dtype=torch.float64)
    rows = table[(table.owner == small.populations[1]) & (table.source == "projected")]
    assert rows.year.tolist() == list(range(2010, 2020))
    central = index[-1] + index.diff().mean() * lead
    assert rows.value.tolist() == pytest.approx(central.tolist())
    assert rows.upper.tolist() == pytest.approx(
        (central + NormalDist().inv_cdf(0.9) * index.diff().std() * lead.sqrt()).tolist()
    )


def test_a_leaderboard_that_is_wider_than_the_terminal_goes_on_below(monkeypatch):
    scores = {"mdape": 0.0311, "crps": 0.0422, "picp": 0.933, "e0_mae": 0.544, "e65_mae": 0.255}
    board = pd.DataFrame([{"model": "a long label", **scores}])
    whole = leaderboard_text(board).split()
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "40")
    text = leaderboard_text(board)
    assert max(map(len, text.splitlines())) <= 40
    assert text.count("a long label") > 1
    assert set(text.split()) == set(whole)
