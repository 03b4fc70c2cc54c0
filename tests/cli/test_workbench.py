import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace

import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.helpers import ROOT, config_of, report_content, write_hmd

SMALL = "data.countries=[simulated_A] data.ages=[60,74] data.test_years=[2015,2019] report=false"
QUIET = "intervals.paths=300 report=false output_dir=out"
BRIEF = "ensemble.size=2 trainer.max_epochs=1"


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def test_a_comparison_survives_a_failing_model_and_does_not_repeat_the_others(command, tmp_path):
    line = [
        *f"{SMALL} {BRIEF} output_dir=out report=true".split(),
        "compare=[lc,'fuzzy_cae model.k=5','cnn data.ages=[60,74]']",
    ]
    with pytest.raises(SystemExit, match=r"fuzzy_cae model\.k=5 failed.*other results are in"):
        command(line)
    table = pd.read_csv(tmp_path / "out/leaderboard.csv").set_index("model")
    assert table.mdape["lc"] == pytest.approx(metrics(tmp_path / "out/lc")["test"]["mdape"])
    assert table.dm_p.isna().all()  # one origin supports no test
    assert (table.seconds > 0).all()
    assert "needs at least 5 populations" in (tmp_path / "out/report.html").read_text()
    written = (tmp_path / "out/lc/forecast.csv").stat().st_mtime_ns
    command([*line[:-1], "compare=[lc,cbd]"])
    assert (tmp_path / "out/lc/forecast.csv").stat().st_mtime_ns == written
    assert metrics(tmp_path / "out")["models"] == ["lc", "cbd"]


def test_a_comparison_gives_its_warnings_as_plain_lines(command, recwarn, example, tmp_path):
    table = example.to_frame()
    table[(table.population != "simulated_A_male") | (table.year > 2014)].to_csv(tmp_path / "late.csv", index=False)
    printed = command(f"{SMALL} data.countries=null data.path=late.csv compare=[lc,cbd]")
    assert "warning: left out for lack of training years: simulated_A_male" in printed.err
    assert not [warning for warning in recwarn if warning.category.__name__ == "MortorchWarning"]


def test_a_comparison_over_rolling_origins(command, tmp_path):
    command("compare=[lc,cbd] data.ages=[60,74] data.origins=[2000,2010] horizon=4 report=false output_dir=out")
    errors = pd.read_csv(tmp_path / "out/cbd/errors.csv")
    assert set(zip(errors.origin, errors.year, strict=True)) == {(o, o + h) for o in (2000, 2010) for h in range(1, 5)}
    table = pd.read_csv(tmp_path / "out/leaderboard.csv").set_index("model")
    assert table.mdape["cbd"] == pytest.approx((errors.rate / errors.observed - 1).abs().median())


def test_a_sweep_is_logged_gathered_and_continued(command, tmp_path):
    sweep = f"-m model=lc,cbd jump_off=fitted,observed {SMALL} output_dir=sweep"
    command(sweep)
    events = EventAccumulator(str(tmp_path / "sweep/3/tensorboard")).Reload()
    assert events.Scalars("test/mdape")[0].value == pytest.approx(metrics(tmp_path / "sweep/3")["test"]["mdape"])
    assert b"observed" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    (tmp_path / "sweep/2/metrics.json").unlink()  # as if killed before its end
    assert command(sweep).out.count("already finished") == 3
    command("gather=sweep report=false output_dir=table")
    table = pd.read_csv(tmp_path / "table/leaderboard.csv")
    assert sorted(table.model)[3] == "3 model=cbd jump_off=observed"
    assert table.mdape.is_monotonic_increasing


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
@pytest.mark.slow
def test_launchers(command, tmp_path, launcher):
    pytest.importorskip(f"hydra_plugins.hydra_{launcher.split('_')[0]}_launcher")
    command(f"-m launcher={launcher} model=lc,cbd {SMALL} output_dir=sweep")
    assert [metrics(tmp_path / "sweep" / job)["model"] for job in "01"] == ["lc", "cbd"]


WITH_LOOPBACK = """
import fcntl, socket, struct
from mortorch.cli.main import main
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 1))  # SIOCSIFFLAGS: up
main()
"""


@pytest.mark.slow
def test_the_ray_launcher(tmp_path):
    """Ray asks cloud metadata addresses where it runs, even without usage statistics. So it gets loopback alone."""
    pytest.importorskip("hydra_plugins.hydra_ray_launcher")
    isolated = ["unshare", "--net", "--map-root-user"]
    if not shutil.which("unshare") or subprocess.run([*isolated, "true"], check=False).returncode:
        pytest.skip("needs a network namespace of its own")
    line = f"-m launcher=ray model=lc,cbd {SMALL} output_dir=sweep +hydra.launcher.ray.init._node_ip_address=127.0.0.1"
    settings = {"cwd": tmp_path, "env": os.environ | {"RAY_USAGE_STATS_ENABLED": "0"}, "timeout": 300}
    subprocess.run([*isolated, sys.executable, "-c", WITH_LOOPBACK, *line.split()], check=True, **settings)
    assert [metrics(tmp_path / "sweep" / job)["model"] for job in "01"] == ["lc", "cbd"]


@pytest.mark.parametrize("model", ["cnn", "ffnn", "lstm"])
def test_a_search_minimises_the_validation_score_and_leaves_the_test_years_alone(command, tmp_path, model):
    pytest.importorskip("optuna")
    line = f"search={model} {SMALL} data.train_years=[1995,2014] "
    line += "trainer.max_epochs=1 hydra.sweeper.n_trials=3 output_dir=search"
    with pytest.raises(SystemExit, match="never sees test years"):
        command(line)
    command(f"{line} data.validation_years=[2010,2014]")
    runs = [metrics(tmp_path / "search" / job) for job in "012"]
    best = re.search(r"best_value: (.*)", (tmp_path / "search/optimization_results.yaml").read_text())[1]
    assert float(best) == min(run["validation"]["mdape"] for run in runs)
    assert all("test" not in run and set(run["jump_off"].values()) == {2009} for run in runs)
    assert command(f"{line} data.validation_years=[2010,2014]").out.startswith("3 trials of 3 already finished")


@pytest.mark.parametrize("name", sorted(file.stem for file in ROOT.glob("conf/valuation/*.yaml")))
def test_valuations(command, tmp_path, name):
    pair = "valuation.quantity.first=simulated_A_male valuation.quantity.second=simulated_A_female" * (
        name == "divergence_index"
    )
    command(f"valuation={name} {pair} data.countries=[simulated_A] data.ages=[40,100] {QUIET}")
    table = pd.read_csv(tmp_path / "out/valuation.csv")
    assert ((table.lower < table.value) & (table.value < table.upper)).all()


@pytest.mark.parametrize(
    ("settings", "titles"),
    [
        (
            "model=fuzzy_cae valuation=annuity valuation.quantity.term=5 valuation.sensitivity=true "
            "intervals=bootstrap intervals.replicates=9",
            "Memberships of the fuzzy clusters,Sensitivity",
        ),
        ("model=locally_coherent model.groups=ward model.k=2", "Dendrogram,Which populations lead others"),
        ("dynamics=regime_switching two_window=30", "Shock years"),
        (f"model=anchored {BRIEF}", "Sources of variance,Training loss"),
    ],
)
def test_reports_are_self_contained(command, tmp_path, settings, titles):
    command(f"{SMALL} {settings} intervals.paths=200 report=true output_dir=out")
    page = (tmp_path / "out/report.html").read_text()
    for title in [*titles.split(","), "Errors and coverage by population"]:
        assert re.search(rf'<h2>{title}</h2>\s*(<p .*</p>)?\s*(<img [^>]*src="data:image/png|<div class="charts)', page)
    values = re.search(r'<h2>Values</h2>\s*<p .*at most 5 years.*</p>\s*<div class="table">', page)
    assert bool(values) == ("valuation=" in settings)
    assert not re.search(r'src="(?!data:)|href="(\w+:)?//', page)


def test_population_names_stay_text(command, small, tmp_path):
    names = ("=1+1_male", "<b>$x^$_male", "NA_male", "007_male")
    replace(small, grid=replace(small.grid, populations=names)).to_frame().to_csv(tmp_path / "odd.csv", index=False)
    command("data.path=odd.csv data.test_years=[2007,2009] output_dir=out")
    assert set(pd.read_csv(tmp_path / "out/forecast.csv").population) == {"'=1+1_male", *names[1:]}
    page = (tmp_path / "out/report.html").read_text()
    assert report_content(page)["explorer"]["populations"] == sorted(names)
    assert "<b>" not in page


def test_describing_writes_nothing(command, small, tmp_path):
    write_hmd(tmp_path / "hmd", small)
    assert re.search(r"XYZ_male +1980 to 2009", command("describe data.path=hmd").out)
    assert [path.name for path in tmp_path.iterdir()] == ["hmd"]


def test_merging_growing_and_fine_tuning_from_the_command_line(command, tmp_path):
    for seed in (1, 2):
        command(f"{SMALL} {BRIEF} model=custom seed={seed} output_dir=part{seed}")
    command(f"{SMALL} checkpoint=[part1,part2] grow=2 output_dir=grown")
    command(f"{SMALL} checkpoint=grown fine_tune=true trainer.max_epochs=2 output_dir=tuned")
    assert [
        (fit["members"], fit["epochs"]) for fit in (metrics(tmp_path / name)["fit"] for name in ("grown", "tuned"))
    ] == [(6, 1), (6, 2)]


def test_the_device_check_runs_on_the_cpu(command, tmp_path):
    command(f"experiment=device_check {BRIEF} {SMALL} trainer.accelerator=cpu output_dir=out")
    assert pd.read_csv(tmp_path / "out/device_check.csv").difference.max() == 0


@pytest.mark.parametrize(
    "name",
    [
        "kleinow",
        *(
            f"shock_{name}"
            for name in ("statistics", "normality", "impact", "bic", "backtest", "valuations", "scenarios", "outcome")
        ),
    ],
)
def test_experiments_run_on_real_data(command, real_data, tmp_path, name):
    source = "hmd" if name == "kleinow" else "hmd_2025 data.countries=[POL]"
    source += f" study.weekly={real_data}/stmf data.countries=[AUT]" * (name == "shock_statistics")
    command(f"experiment={name} data.path={real_data}/{source} intervals.paths=200 report=false output_dir=out")
    tables = [pd.read_csv(file) for file in (tmp_path / "out").glob("*.csv")]
    assert tables
    assert all(len(table) for table in tables)
    assert any("source" in table for table in tables) == bool(config_of(f"experiment={name}").published)
