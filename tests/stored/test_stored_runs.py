"""What the releases and every format version stored still opens, and gives the numbers that it gave."""

import math
import shutil
import subprocess
import sys
import tarfile
from functools import cache
from pathlib import Path

import lightning
import pandas as pd
import pytest

import mortorch
from mortorch.cli import folder
from mortorch.training import storage
from mortorch.training.neural.fitted import FittedEnsemble
from tests.stored import make

STORED = Path(__file__).parent
ARCHIVES = sorted(file.name.removesuffix(".tar.xz") for file in STORED.glob("*.tar.xz"))
RELEASE = "release_b29a299"
QUICK_REFITS = ("lc", "cnn", "trend")


def stored_run_names(archive):
    with tarfile.open(STORED / f"{archive}.tar.xz") as files:
        return sorted({Path(name).parts[1] for name in files.getnames() if name.startswith("runs/")})


def assert_same_table(table, stored, name):
    # Networks compute in float32, whose rounding depends on the processor.
    pd.testing.assert_frame_equal(table, stored, check_dtype=False, rtol=1e-4, atol=0, obj=str(name))


def times_of(files):
    return {file: file.stat().st_mtime_ns for file in files}


@pytest.fixture(scope="module")
def extracted(tmp_path_factory):
    """The folder of an archive. Tests share it, so one that writes takes a copy."""

    @cache
    def extract(archive):
        target = tmp_path_factory.mktemp(archive)
        with tarfile.open(STORED / f"{archive}.tar.xz") as files:
            files.extractall(target, filter="data")
        return target

    return extract


@pytest.fixture(params=ARCHIVES)
def archive(request):
    return request.param


@pytest.fixture
def runs(archive, extracted):
    found = sorted((extracted(archive) / "runs").iterdir())
    assert len(found) > 40
    return found


@pytest.fixture
def released(extracted):
    return extracted(RELEASE)


def test_every_format_version_has_an_archive():
    newest = max(storage.FORMAT_VERSION, folder.FORMAT_VERSION)
    assert {f"version_{version}" for version in range(1, newest + 1)} <= set(ARCHIVES)


def test_checkpoints_give_their_forecasts_and_tables(runs, archive):
    for run in runs:
        fitted = mortorch.load(run)
        stored, again = pd.read_csv(run / "forecast.csv"), fitted.forecast(2).to_frame()
        if isinstance(fitted, FittedEnsemble) and archive == "version_1":
            # Their bounds took counting noise as lognormal. With as many deaths as here, that is nearly right.
            widths = [(table.pop("upper") / table.pop("lower")).map(math.log) for table in (again, stored)]
            assert (widths[0] / widths[1]).between(0.9, 1.1).all(), run.name
        assert_same_table(again, stored, run.name)
        assert set(fitted.tables()) >= {file.stem for file in run.glob("parameters/*.csv")}


def test_run_folders_are_gathered(runs, command):
    command([f"gather={runs[0].parent}", "output_dir=gathered", "report=false"])
    assert len(pd.read_csv("gathered/leaderboard.csv")) == len(runs)


def test_a_new_process_knows_every_class_of_our_own_models(extracted):
    """In this process, other tests have already imported them."""
    runs = [run for archive in ARCHIVES for run in sorted((extracted(archive) / "runs").iterdir())]
    script = "import sys, mortorch; print(len([mortorch.load(run) for run in sys.argv[1:]]))"
    done = subprocess.run([sys.executable, "-c", script, *runs], capture_output=True, text=True, check=False)
    assert done.stdout.strip() == str(len(runs)), done.stderr


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name in QUICK_REFITS else pytest.mark.slow) for name in stored_run_names(RELEASE)],
)
def test_a_refit_gives_the_released_rates_and_bounds(name, released, command):
    run = released / "runs" / name
    command(["--config-name", str(run / "config.yaml"), "output_dir=again"])
    assert_same_table(pd.read_csv("again/forecast.csv"), pd.read_csv(run / "forecast.csv"), name)


@pytest.mark.parametrize(
    ("job", "tables"),
    [
        ("valuation", "valuation qx life_expectancy improvement projected_indices errors scores_by_age"),
        ("comparison", "leaderboard"),
        ("suite", "leaderboard scores scores_by_origin"),
    ],
    ids=lambda words: words.split()[0],
)
def test_a_repeated_job_writes_the_released_files_and_columns(job, tables, released, command):
    command(["--config-name", str(released / job / "config.yaml"), "output_dir=again"])
    files = [file.relative_to(released / job) for file in (released / job).rglob("*.*")]
    assert [file for file in files if not Path("again", file).exists()] == []
    for table in tables.split():
        stored = pd.read_csv(released / job / f"{table}.csv").drop(columns="seconds", errors="ignore")
        assert_same_table(pd.read_csv(f"again/{table}.csv")[stored.columns], stored, table)


def test_the_runs_of_a_released_sweep_are_still_finished(released, command):
    shutil.copytree(released / "sweep", "sweep")
    before = times_of(Path("sweep").glob("*/checkpoint.safetensors"))
    printed = command(f"{make.JOBS['sweep']} output_dir=sweep").out
    assert printed.count("is already finished") == len(before) == 4
    assert times_of(before) == before


def test_the_results_of_a_released_suite_are_used_again(released, command):
    shutil.copytree(released / "suite", "suite")
    before = times_of(Path("suite").glob("*/*.scores.safetensors"))
    command(f"{make.JOBS['suite']} output_dir=suite")
    assert len(before) == 4
    assert times_of(Path("suite").glob("*/*.scores.safetensors")) == before


@pytest.mark.parametrize(("job", "models"), [("comparison", ["cbd", "lc"]), ("suite", ["lc", "trend"])])
def test_released_rankings_are_gathered(job, models, released, command):
    command([f"gather={released / job}", "output_dir=gathered", "report=false"])
    gathered, stored = (pd.read_csv(place / "leaderboard.csv") for place in (Path("gathered"), released / job))
    assert len(gathered) == len(models)
    assert sorted(gathered["crps"]) == pytest.approx(sorted(stored["crps"]), rel=1e-4)


def test_a_released_training_resumes_where_it_was_interrupted(released, tmp_path):
    class Epochs(lightning.Callback):
        def on_train_epoch_start(self, trainer, module):
            trained.append(trainer.current_epoch)

    trained, states = [], shutil.copytree(released / "interrupted", tmp_path / "states")
    forecast = make.resumable_forecast(states, [Epochs()])
    assert trained == list(range(make.INTERRUPTED_EPOCH, make.EPOCHS))
    assert_same_table(forecast, pd.read_csv(states / "uninterrupted_forecast.csv"), "resumed")
