"""Run folders and checkpoints of every format version still open, and forecast what they did."""

import tarfile
from pathlib import Path

import pandas as pd
import pytest

import mortorch
from mortorch.cli import folder
from mortorch.training import storage

VERSIONS = range(1, max(storage.FORMAT_VERSION, folder.FORMAT_VERSION) + 1)


@pytest.fixture(params=VERSIONS)
def runs(request, tmp_path):
    with tarfile.open(Path(__file__).with_name(f"version_{request.param}.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    found = sorted((tmp_path / "runs").iterdir())
    assert len(found) > 40
    return found


def test_checkpoints_give_their_forecasts_and_tables(runs):
    for run in runs:
        fitted = mortorch.load(run)
        stored, again = pd.read_csv(run / "forecast.csv"), fitted.forecast(2).to_frame()
        # Networks compute in float32, whose rounding depends on the processor.
        pd.testing.assert_frame_equal(again, stored, check_dtype=False, rtol=1e-4, atol=0, obj=run.name)
        assert set(fitted.tables()) >= {file.stem for file in run.glob("parameters/*.csv")}


def test_run_folders_are_gathered(runs, command):
    command("gather=runs output_dir=gathered report=false")
    assert len(pd.read_csv("gathered/leaderboard.csv")) == len(runs)
