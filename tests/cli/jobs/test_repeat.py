"""`mortorch repeat` tells whether a stored run comes out the same, and every run says where it came from."""

import json
import sys
import tarfile
from dataclasses import replace

import openpyxl
import pandas as pd
import pytest

from tests.helpers import ROOT, write_hmd

SMALL = "data.ages=[60,64] data.train_years=[1990,2006] data.test_years=[2007,2009] intervals.paths=50"


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def state_of(folder):
    return {
        file: (file.stat().st_mtime_ns, file.is_file() and file.read_bytes()) for file in [folder, *folder.rglob("*")]
    }


def verdict_of_different(command, capsys, line):
    with pytest.raises(SystemExit, match=r"^3$"):
        command(line)
    return capsys.readouterr().out


def test_a_run_is_repeated_from_elsewhere_and_changed_data_is_named(command, small, tmp_path, monkeypatch, capsys):
    write_hmd(tmp_path / "project/hmd", small)
    monkeypatch.chdir(tmp_path / "project")
    command(f"{SMALL} data.path=hmd report=false output_dir=../out")
    monkeypatch.chdir(tmp_path)
    before = state_of(tmp_path / "out")
    verdict, changes = command("repeat out").out.splitlines()
    assert verdict.startswith("identical")
    assert changes == "data, code, versions and device are unchanged"

    write_hmd(tmp_path / "project/hmd", replace(small, deaths=small.deaths * 1.1))
    printed = verdict_of_different(command, capsys, "repeat out output_dir=again")
    assert printed.startswith("different")
    assert "changed since: the data\n" in printed
    assert metrics(tmp_path / "again")["test"] != metrics(tmp_path / "out")["test"]
    assert state_of(tmp_path / "out") == before


@pytest.mark.slow
def test_rounding_is_told_from_a_difference_in_an_entry(command, tmp_path, capsys):
    command(f"{SMALL} data.countries=[simulated_A] compare=[lc] report=false output_dir=out")
    file = tmp_path / "out/lc/forecast.csv"
    forecast = pd.read_csv(file)
    forecast.assign(rate=forecast.rate * (1 + 2e-6)).to_csv(file, index=False)
    record = metrics(tmp_path / "out")
    record["provenance"]["versions"]["torch"] = "1.0"
    (tmp_path / "out/metrics.json").write_text(json.dumps(record))
    printed = command("repeat out").out
    assert printed.startswith("equal within rounding")
    assert "was 1.0)" in printed

    row = forecast.rate.idxmax()
    forecast.loc[row, "rate"] *= 1.25
    forecast.to_csv(file, index=False)
    (tmp_path / "out/lc/qx.csv").unlink()
    printed = verdict_of_different(command, capsys, "repeat out")
    assert f"lc/forecast.csv: 0.2 in rate, line {row + 2} " in printed
    assert "lc/qx.csv: missing from the stored run" in printed


@pytest.mark.slow
def test_a_suite_is_repeated_with_its_labels_and_its_metric(command, small, tmp_path):
    write_hmd(tmp_path / "hmd", small)
    suite = "suite=hmd suite.ages=[60,64] suite.origins=[2004] suite.horizon=3 data.path=hmd"
    command(f"{suite} model=lc_svd model.order=2 seed=1 metric=mdape intervals.paths=50 output_dir=out")
    assert metrics(tmp_path / "out")["provenance"]["identity"] in (tmp_path / "out/report.html").read_text()
    assert command("repeat out report=false").out.startswith("identical")


@pytest.mark.slow
def test_a_study_is_repeated_and_edited_code_is_named(command, tmp_path, monkeypatch, capsys, request):
    monkeypatch.syspath_prepend(tmp_path)
    request.addfinalizer(lambda: sys.modules.pop("my_study", None))
    source = "import pandas as pd\ndef run(study):\n    return {'Sums': pd.DataFrame({'sum': [%s]})}\n"
    (tmp_path / "my_study.py").write_text(source % 1)
    command("++study={function:my_study.run} output_dir=out")
    assert "my_study.py" in (tmp_path / "out/report.html").read_text()
    assert command("repeat out").out.startswith("identical")
    (tmp_path / "my_study.py").write_text(source % 1.5)
    del sys.modules["my_study"]
    printed = verdict_of_different(command, capsys, "repeat out")
    assert "sums.csv: 0.5 in sum, line 2 (1.5, was 1)" in printed
    assert "my_study was edited" in printed


def test_a_released_run_is_repeated_and_is_unverified(command, tmp_path):
    with tarfile.open(ROOT / "tests/stored/version_1.tar.xz") as archive:
        archive.extractall(tmp_path, [file for file in archive if file.name.startswith("runs/lc/")], filter="data")
    printed = command("repeat runs/lc").out
    assert printed.startswith(("identical", "equal within rounding"))
    assert "unverified" in printed


@pytest.mark.slow
def test_reports_and_the_workbook_show_the_provenance(command, tmp_path):
    command(f"{SMALL} data.countries=[simulated_A] workbook=true output_dir=runs/lc")
    record = metrics(tmp_path / "runs/lc")
    fingerprint, page = record["provenance"]["data"]["data"], (tmp_path / "runs/lc/report.html").read_text()
    assert all(text in page for text in (fingerprint, record["provenance"]["identity"], "mortorch repeat"))
    about = dict(openpyxl.load_workbook(tmp_path / "runs/lc/tables.xlsx").worksheets[0].iter_rows(values_only=True))
    assert fingerprint in about["Fingerprints"]

    del record["provenance"]
    (tmp_path / "runs/lc/metrics.json").write_text(json.dumps(record))
    command("gather=runs output_dir=table")
    assert "lc: stored without a record" in (tmp_path / "table/report.html").read_text()
    assert metrics(tmp_path / "table")["provenance"]["versions"]["torch"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "name the folder"),
        ("absent", "holds no finished run"),
        ("out other", "takes one folder"),
        ("out output_dir=out/again", "must lie outside"),
        ("out output_dir=.", "is not empty"),
    ],
)
def test_mistakes_give_one_line(command, tmp_path, words, message):
    (tmp_path / "out").mkdir()
    for name in ("metrics.json", "config.yaml"):
        (tmp_path / "out" / name).write_text("{}")
    with pytest.raises(SystemExit, match=f"^error: .*{message}"):
        command(f"repeat {words}")
