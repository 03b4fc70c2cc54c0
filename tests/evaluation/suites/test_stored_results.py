import gzip
import json
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortorch
from mortorch import MortorchError
from mortorch.errors import MortorchWarning
from mortorch.evaluation import backtest, summarise
from mortorch.evaluation.suites import Suite, stored
from mortorch.evaluation.suites.board import board_of
from mortorch.evaluation.suites.results import gathered_results
from mortorch.evaluation.suites.runs import SuiteRuns
from mortorch.report.suite_summary import suite_text
from tests.helpers import close

SHIPPED = stored.FOLDER
SUITE = Suite("short", (58, 91), 1975, [1999, 2002, 2005], 3, 10, lead_bands=[1, 2, 3])
ENTRIES = {"naive": "naive", "cbd": ("cbd", {"ages": (60, 89)})}
OLD = "leaderboard_60_89"


@pytest.fixture(scope="module")
def data(example):
    """It counts as real, since stored rows are never set beside other simulated data."""
    part = example.select(countries=["simulated_A", "simulated_B"], ages=SUITE.ages)
    names = tuple(name.removeprefix("simulated_") for name in part.populations)
    return replace(part, grid=replace(part.grid, populations=names, simulated=False))


@pytest.fixture(scope="module")
def runs(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "short"
    mortorch.benchmark(SUITE, ENTRIES, data, folder=folder, stored=False)
    return folder


@pytest.fixture(scope="module")
def results(runs):
    return gathered_results(runs)


@pytest.fixture(scope="module")
def files(results, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    for entry in stored.entries_to_store(SuiteRuns.of(results)):
        entry.write(folder / "short")
    return folder


@pytest.fixture
def baseline(results, files, monkeypatch):
    """The results of trend alone, while the others are stored."""
    monkeypatch.setattr(stored, "FOLDER", files)
    return [result for result in results if result.label == "trend"]


def test_a_stored_row_is_ranked_and_tested_exactly_like_one_that_was_run(results, baseline):
    run, read = (board_of(some) for some in (results, baseline))
    assert read["stored"].to_dict() == {"trend": False, "naive": True}
    assert run[["skill_lower", "dm_p", "variogram"]].notna().any().all()
    pd.testing.assert_frame_equal(pd.DataFrame(read).drop(columns="stored"), pd.DataFrame(run), check_exact=True)
    pd.testing.assert_frame_equal(read.tables[OLD].drop(columns="stored"), run.tables[OLD], check_exact=True)
    assert set(read.tables["actual_to_expected"]["model"]) == {"trend"}
    del run.tables["actual_to_expected"]
    for name, table in run.tables.items():
        pd.testing.assert_frame_equal(read.tables[name].drop(columns="stored"), table, rtol=1e-6, atol=0)
    text = suite_text({"leaderboard": read.reset_index()} | read.tables, "crps", with_old_ages=False)
    assert [line.split()[1] for line in text.splitlines() if line.startswith(">")] == ["trend"] * 2


@pytest.mark.slow
def test_stored_rows_and_trend_do_not_widen_the_interval_of_a_user_s_row(results, baseline):
    """It is the interval that the row has as the only rival of naive."""
    mine = [replace(result, label="mine") for result in results if result.label == "cbd"]
    naive = [result for result in results if result.label == "naive"]
    among, alone = (
        board_of([*others, *mine], baseline="naive", stored=wanted).tables[OLD].set_index("model")
        for others, wanted in ((baseline, True), (naive, False))
    )
    bounds = ["skill_lower", "skill_upper"]
    assert (len(among), len(alone)) == (4, 2)
    close(among.loc["mine", bounds].tolist(), alone.loc["mine", bounds].tolist(), 1e-5)


def test_an_entry_for_old_ages_is_ranked_with_the_others_on_those_ages(results, data):
    board = board_of(results, stored=False)
    assert set(board.index) == {"naive", "trend"}
    assert f"cbd is for the ages 60-89; see {OLD}." in board.notes
    old = board.tables[OLD].set_index("model")
    cbd = backtest(mortorch.models.CBD(), data.select(ages=(60, 89), years=(1975, 2019)), SUITE.origins, 3)
    close(old.loc["cbd", "log_mae"], summarise(cbd)["log_mae"], 1e-6)
    close(old.loc["naive", "crps"], board.errors["naive"].query("60 <= age <= 89")["crps"].mean(), 1e-6)
    with pytest.raises(MortorchError, match=r"takes all ages of a suite, or \(60, 89\)"):
        mortorch.benchmark(SUITE, [("cbd", {"ages": (60, 70)})], data)


def test_on_another_release_stored_rows_come_last_and_are_not_tested(baseline):
    revised = [replace(result, data="revised") if result.origin == 2005 else result for result in baseline]
    with pytest.warns(MortorchWarning, match="the baseline naive has no result on this data"):
        board = board_of(revised, baseline="naive")
    assert board["stored"].to_dict() == {"trend": False, "naive": True}
    assert board.loc["naive", "crps"] == board_of(baseline).loc["naive", "crps"]
    assert board.filter(regex="skill|win_rate|set|dm_p").loc["naive"].isna().all()
    assert (board.attrs["competing_rows"], "another release" in " ".join(board.notes)) == (1, True)


def test_unrelated_or_unwanted_rows_are_not_shown(baseline):
    def changed(**changes):
        return [replace(result, data="other", **changes) for result in baseline]

    def renamed(result):
        codes, names = result.cell_columns["population"]
        return replace(
            result, cell_columns=result.cell_columns | {"population": [codes, [f"N{name}" for name in names]]}
        )

    other_populations = list(map(renamed, changed()))
    assert "stored" not in board_of(baseline, stored=False)
    for others in (changed(simulated=True), changed(suite=baseline[0].suite | {"history": 9}), other_populations):
        assert not stored.StoredResults.related_to(SuiteRuns.of(others)).entries
    assert (stored.shows_stored(Suite.named("hmd"), None), stored.shows_stored(SUITE, None)) == (False, True)


def test_a_suite_gives_the_deaths_of_each_population_and_the_noise_beside_the_crps(baseline, data):
    board = board_of(baseline)
    deaths = board.tables["actual_to_expected"].set_index(["model", "origin", "population"])
    men = data.select(sexes="male", ages=(58, 89), years=(2003, 2005)).deaths
    close(deaths.loc[("trend", 2002, "A_male"), "actual"], men[0].sum(), 1e-6)
    close(deaths.loc[("trend", 2002, "all_male"), "actual"], men.sum(), 1e-6)
    for table in (board, board.tables["scores"], board.tables["scores_by_lead_band"]):
        assert table.columns[table.columns.get_loc("crps") + 1] == "crps_noise"


def test_results_compare_whatever_their_published_figures_but_not_across_settings(baseline):
    first, *later = baseline
    corrected = replace(first, suite=first.suite | {"published": {"lc": {"mse": 1.0}}})
    assert len(SuiteRuns.of([corrected, *later]).results["trend"]) == 3
    with pytest.raises(MortorchError, match="different suites or settings"):
        SuiteRuns.of([replace(first, suite=first.suite | {"history": 9}), *later])


def test_sums_follow_the_names_of_countries(results, baseline):
    entry = stored.read_entries(stored.data_set_folders("short")[0])[-1]
    design = SuiteRuns.of(baseline).scored("all").design
    turned = entry.scorecard_on("all", replace(design, country_names=design.country_names[::-1]))
    assert np.array_equal(turned.loss_sums["crps"][::-1], entry.scorecards["all"].loss_sums["crps"])


def test_a_file_of_another_format_is_refused(tmp_path):
    (file := tmp_path / "new.json.gz").write_bytes(gzip.compress(json.dumps({"format_version": 2}).encode()))
    with pytest.raises(MortorchError, match=r"new.json.gz cannot be read: it has the format 2"):
        stored.StoredEntry.read(file)


def test_the_command_takes_a_stored_baseline_and_marks_stored_rows(baseline, runs, command):
    printed = command(f"gather={runs / 'trend'} baseline=naive output_dir=out").out
    board = pd.read_csv("out/leaderboard.csv").set_index("model")
    assert (board.loc["naive", "skill"], board.loc["naive", "stored"], "> trend" in printed) == (0, True, True)
    assert set(pd.read_csv("out/actual_to_expected.csv")["origin"]) == set(SUITE.origins)
    assert "cbd" in Path(f"out/{OLD}.tex").read_text(encoding="utf-8")
    assert "Leaderboard at the ages 60-89" in Path("out/report.html").read_text(encoding="utf-8")
    with pytest.raises(SystemExit, match=r"baseline .*naiv"):
        command(f"gather={runs / 'trend'} baseline=naiv output_dir=typo")


def test_the_script_stores_the_listed_entries_and_prints_their_tables(runs, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(stored, "FOLDER", tmp_path)
    for job in ("store", "tables"):
        monkeypatch.setattr("sys.argv", ["build.py", job, str(runs.parent)])
        runpy.run_path(str(Path(__file__).parents[3] / "results/build.py"), run_name="__main__")
    assert stored.stored_labels(SUITE) == ["naive", "trend"]
    assert "| trend | +0.0% (" in capsys.readouterr().out


def test_the_shipped_results_are_small_and_hold_only_sums_and_scores():
    files = list(SHIPPED.rglob(f"*{stored.ENDING}"))
    if not files:
        pytest.skip("results/build.py has stored nothing")
    assert sum(file.stat().st_size for file in SHIPPED.rglob("*") if file.is_file()) < 5_000_000
    for entry in map(stored.StoredEntry.read, files):
        for scope, card in entry.scorecards.items():
            shape = len(entry.countries[scope]), len(entry.fingerprints)
            assert {sums.shape for sums in card.loss_sums.values()} == {shape}
            assert not any({"population", "age", "year"} & set(table) for table in card.tables.values())


def test_the_stored_baseline_is_what_a_run_gives(real_data):
    folders = stored.data_set_folders("hmd")
    if not folders:
        pytest.skip("results/build.py has stored nothing")
    entry = stored.StoredEntry.read(folders[0] / f"trend{stored.ENDING}")
    board = mortorch.benchmark("hmd", ["trend"], real_data / "hmd", stored=True)
    assert entry.fingerprints == board.fingerprints
    assert board.loc[board["stored"], "skill"].notna().all()
    scores = ["crps", "mdape", "log_mae", "coverage_95", "e0_mae"]
    assert board.loc["trend", scores].tolist() == pytest.approx(
        [entry.scorecards["all"].scores[s] for s in scores], 1e-4
    )
