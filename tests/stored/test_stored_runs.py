"""Run folders and checkpoints of every format version still open, and forecast what they did."""

import math
import subprocess
import sys
import tarfile
from pathlib import Path

import pandas as pd
import pytest

import mortorch
from mortorch.cli import folder
from mortorch.training import storage
from mortorch.training.neural.fitted import FittedEnsemble

VERSIONS = range(1, max(storage.FORMAT_VERSION, folder.FORMAT_VERSION) + 1)


@pytest.fixture(params=VERSIONS)
def version(request):
    return request.param


@pytest.fixture
def runs(version, tmp_path):
    with tarfile.open(Path(__file__).with_name(f"version_{version}.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    found = sorted((tmp_path / "runs").iterdir())
    assert len(found) > 40
    return found


def test_checkpoints_give_their_forecasts_and_tables(runs, version):
    for run in runs:
        fitted = mortorch.load(run)
        stored, again = pd.read_csv(run / "forecast.csv"), fitted.forecast(2).to_frame()
        if isinstance(fitted, FittedEnsemble) and version == 1:
            # Their bounds took counting noise as lognormal. With as many deaths as here, that is nearly right.
            widths = [(own.pop("upper") / own.pop("lower")).map(math.log) for own in (again, stored)]
            assert (widths[0] / widths[1]).between(0.9, 1.1).all(), run.name
        # Networks compute in float32, whose rounding depends on the processor.
        pd.testing.assert_frame_equal(again, stored, check_dtype=False, rtol=1e-4, atol=0, obj=run.name)
        assert set(fitted.tables()) >= {file.stem for file in run.glob("parameters/*.csv")}


def test_run_folders_are_gathered(runs, command):
    command("gather=runs output_dir=gathered report=false")
    assert len(pd.read_csv("gathered/leaderboard.csv")) == len(runs)


def test_a_new_process_knows_every_class_of_our_own_models(runs):
    """In this process, other tests have already imported them."""
    script = "import sys, mortorch; print(len([mortorch.load(run) for run in sys.argv[1:]]))"
    done = subprocess.run([sys.executable, "-c", script, *runs], capture_output=True, text=True, check=False)
    assert done.stdout.strip() == str(len(runs)), done.stderr
