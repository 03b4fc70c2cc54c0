"""Paths and names that Hydra's grammar does not take as they are."""

import json

import pandas as pd
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Transformer
from omegaconf import OmegaConf

from mortorch.cli.config.quoting import quoted_override, split_overrides
from mortorch.cli.main import with_braces
from tests.helpers import config_of, write_hmd

AWKWARD = ["jürgen", "hmd (1).zip", "hmd(1)", "O'Neil & Sons #1/a=b", "[old] 死亡.csv", r"C:\Jürgen\HMD"]
QUIET = ["report=false", "intervals.paths=50"]


def read(word):
    override = OverridesParser.create().parse_override(quoted_override(word))
    return list(override.sweep_iterator(Transformer.encode)) if override.is_sweep_override() else override.value()


@pytest.mark.parametrize("name", AWKWARD)
def test_a_name_arrives_as_it_was_typed(name):
    assert read(f"data.path={name}") == read(f"+model.anything={name}") == name
    assert read(f"checkpoint=[a,{name},[{name}]]") == ["a", name, [name]]
    assert read(f"data.columns={{age:{name},population:[{name},b]}}") == {"age": name, "population": [name, "b"]}
    for sweep in (f"{name},b", f"choice({name}, b)"):
        assert [read(f"data.path={path}") for path in read(f"data.path={sweep}")] == [name, "b"]
    words = ["neural", f"covariates={name}", "data.countries=['a b', c]", "~model.window"]
    assert split_overrides(" ".join(words)) == words


@pytest.mark.parametrize(
    "word",
    [
        "data.ages=[60, 89]",
        "data.ages=[1,",
        "seed=range(1,5,step=2)",
        "trainer.learning_rate=tag(log,interval(1e-4,1e-2))",
        "model=glob(cae*,exclude=[cae_lr])",
        "data.path='a (1)'",
        r"data.path=a\ \(1\)",
        "output_dir=out/${now:%H}/${oc.env:TASK,0}",
        "checkpoint=null",
        "compare=[lc,'cnn data.ages=[60,70]']",
        "trainer.callbacks=[{_target_:a.B,monitor:val/loss}]",
        "data.countries=[]",
        "~model.order",
        "--config-dir=jürgen",
    ],
)
def test_what_hydra_reads_or_reports_is_left_alone(word):
    assert quoted_override(word) == word


def test_paths_that_look_like_numbers_or_sweeps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "deaths, all.csv").touch()
    assert [read(f"data.path={name}") for name in ("2020.10", "deaths, all.csv")] == ["2020.10", "deaths, all.csv"]


def test_codes_may_be_of_any_alphabet():
    word = quoted_override(*with_braces(["data.sex_codes=muž:male,Ž:female"]))
    assert config_of(word).data.sex_codes == {"muž": "male", "Ž": "female"}


def test_a_sweep_and_a_comparison_in_the_home_folder(command, small, tmp_path, monkeypatch):
    home = tmp_path / "jürgen"
    monkeypatch.setenv("HOME", str(home))
    for name in ("HMD", "hmd (1)"):
        write_hmd(home / name, small)
    scored = ["data.test_years=[2007,2009]", *QUIET]
    command(["-m", "data.path=~/HMD,jürgen/hmd (1)", "output_dir=~/läufe (2)", *scored])
    paths = [OmegaConf.load(home / f"läufe (2)/{job}/config.yaml").data.path for job in "01"]
    assert paths == [str(home / "HMD"), "jürgen/hmd (1)"]
    entries = "compare=[~/läufe (2)/0/forecast.csv,checkpoint=~/läufe (2)/1 seed=1]"
    command([entries, "data.path=~/HMD", "output_dir=~/both", *scored])
    scores = pd.read_csv(home / "both/leaderboard.csv").mdape
    assert scores[0] == pytest.approx(scores[1])

    (tmp_path / "mine.yaml").write_text("checkpoint: ~/läufe (2)/1\noutput_dir: ~/again", encoding="utf-8")
    command(["--config-name", "mine", "data.path=~/HMD", *QUIET])
    command(["--config-name", "mine", "-m", "data.path=~/HMD", *QUIET])
    for run in ("again", "again/0"):
        assert json.loads((home / run / "metrics.json").read_text())["model"] == str(home / "läufe (2)/1")
    assert not (tmp_path / "~").exists()
