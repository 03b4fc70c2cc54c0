"""What earlier releases stored of `auto` stays version 1, and is never taken for the new model."""

import json
import tarfile
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
import yaml

import mortorch
from mortorch.cli.config.auto_versions import as_released, record_with_versions
from mortorch.models import Auto
from mortorch.procedures import Average
from mortorch.training.storage import checkpoint
from mortorch.training.storage.identity import identity_of_settings
from tests.stored import make

NODE = {"_target_": "mortorch.models.Auto"}
FORMER, FORMER_WORD = NODE | {"version": 1}, "{_target_:mortorch.models.Auto,version:1}"
SUITE = "suite=hmd suite.ages=[60,64] suite.origins=[2009] suite.horizon=2 report=false output_dir=out model=auto"


@pytest.fixture
def released_run(tmp_path, command):
    with tarfile.open(Path(make.__file__).with_name("release_b29a299.tar.xz")) as files:
        files.extractall(tmp_path, [file for file in files if file.name.startswith("runs/auto/")], filter="data")
    return tmp_path / "runs/auto"


@pytest.mark.parametrize(
    ("stored", "meant"),
    [
        ("auto", "auto model.version=1"),
        ("seed=1 model=auto", "seed=1 model=auto model.version=1"),
        ("auto model.version=2", "auto model.version=2"),
        ("average model.models=[auto,lc]", f"average model.models=[{FORMER_WORD},lc]"),
        ("cnn model.kernel=auto", "cnn model.kernel=auto"),
        ("auto_2009", "auto_2009"),
        ({"model": "auto"}, {"model": "auto", "model.version": 1}),
        ({"model": NODE}, {"model": FORMER}),
        ({"model": "average", "model.models": ["auto"]}, {"model": "average", "model.models": [FORMER]}),
    ],
)
def test_a_stored_entry_means_version_1(stored, meant):
    assert record_with_versions({"model": None, "compare": {"label": stored}})["compare"] == {"label": meant}


def test_only_our_auto_is_given_a_version():
    foreign = {"_target_": "mine.Auto", "model": "auto", "version": 1}
    average = {"_target_": "mortorch.procedures.Average", "models": ["auto", NODE, foreign]}
    assert record_with_versions({"model": average})["model"]["models"] == [FORMER, FORMER, foreign]
    assert as_released(average)["models"] == [NODE | {"version": 2}, NODE, foreign]


def test_objects_of_version_1_are_stored_and_identified_as_released(tmp_path):
    def text(model):
        return identity_of_settings({"model": model}, {}).settings["model"]

    assert text(Auto(version=1)) == "Auto(weights='auto', coherent=True, pandemic=True)" != text(Auto())
    assert text(Average(["auto", "lc"])) == text(Average([Auto(version=2), "lc"]))
    checkpoint.write(tmp_path / "models", [Auto(version=1), Auto()])
    assert [model.with_arguments(coherent=False).version for model in checkpoint.read(tmp_path / "models")] == [1, 2]


def test_a_released_run_is_finished_only_for_version_1(released_run, command):
    Path("sweep").mkdir()
    released_run.rename("sweep/0")
    sweep = f"-m {make.COMMON} model=auto output_dir=sweep"
    assert "is already finished" in command(f"{sweep} model.version=1").out
    with pytest.raises(SystemExit, match=r"model\.version=1"):
        command(sweep)


def test_a_comparison_is_replayed_with_the_version_that_it_ran(released_run, command):
    record = yaml.safe_load((released_run / "config.yaml").read_text())
    Path("old.yaml").write_text(yaml.safe_dump(record | {"model": NODE, "compare": ["auto"], "output_dir": "old"}))
    command("--config-name old.yaml")
    pd.testing.assert_frame_equal(
        *map(pd.read_csv, ("old/auto/forecast.csv", released_run / "forecast.csv")), rtol=1e-4
    )
    command(f"{make.COMMON} compare=[auto] output_dir=new")
    assert yaml.safe_load(Path("new/config.yaml").read_text())["compare"] == {"auto": "auto model.version=2"}
    assert mortorch.load("new/auto").summary != mortorch.load("old/auto").summary


def test_a_suite_finds_version_1_under_its_former_label(command):
    command(f"{SUITE} model.version=1")
    (file,) = Path("out").glob("auto*/2009.scores.safetensors")
    former = file.parent.rename("out/auto") / file.name
    checkpoint.write(former, replace(checkpoint.read(former), label="auto"))
    written = former.stat().st_mtime_ns
    with pytest.raises(SystemExit, match=r"model\.version=1"):
        command(SUITE)
    command(f"{SUITE} model.version=1")
    assert json.loads(Path("out/metrics.json").read_text())["models"] == ["auto", "trend"]
    assert former.stat().st_mtime_ns == written
