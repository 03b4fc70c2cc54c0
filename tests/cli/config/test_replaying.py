"""A config file of the user's reaches every kind of job, and a run's own config.yaml gives that run again."""

import json
import tarfile

import pandas as pd
import pytest
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from mortorch.cli.config.identity import identity_of
from mortorch.cli.config.user_config import with_user_config
from tests.helpers import ROOT, write_hmd

SMALL = "data.countries=[simulated_A] data.ages=[60,69] data.test_years=[2015,2019] intervals.paths=50 report=false"
MINE = "data: {path: hmd, test_years: [2007, 2009]}\nintervals: {paths: 50}\nreport: false\n"


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.mark.parametrize(
    ("file", "start", "options"),
    [
        ("conf/mine.yaml", "defaults: [config, _self_]\ncompare: {a: apc}\n", "--config-dir conf --config-name mine"),
        ("conf/mine.yaml", "defaults: [config, _self_]\n", "--config-path=conf -cn mine experiment=quickstart"),
        ("conf/config.yaml", "defaults: [config, _self_]\n", "-cd conf -cn config"),
        ("mine.yaml", "", "--config-name mine"),
    ],
)
def test_the_entries_of_a_comparison_get_the_users_config(command, small, tmp_path, file, start, options):
    write_hmd(tmp_path / "hmd", small)
    (tmp_path / "conf").mkdir()
    (tmp_path / file).write_text(start + MINE)
    command(f"{options} compare=[lc,naive] data.ages=[60,74] data.test_ages=null output_dir=out")
    assert metrics(tmp_path / "out")["models"] == ["lc", "naive"]
    assert set(metrics(tmp_path / "out/naive")["jump_off"].items()) == {("XYZ_female", 2006), ("XYZ_male", 2006)}


def test_a_suite_gets_the_users_config_and_can_be_replayed(command, small, tmp_path):
    write_hmd(tmp_path / "hmd", small)
    suite = "suite: {ages: [60, 74], origins: [2004], horizon: 3}\nmetric: log_mae\ndata: {path: hmd}\nreport: false"
    (tmp_path / "mine.yaml").write_text(f"defaults: [config, {{override suite: hmd}}, _self_]\n{suite}")
    command("--config-name mine compare=[naive] output_dir=out")
    command("--config-name out/config.yaml output_dir=again")
    assert not metrics(tmp_path / "out")["simulated"]
    first, again = (pd.read_csv(tmp_path / run / "leaderboard.csv") for run in ("out", "again"))
    assert first.log_mae.is_monotonic_increasing
    assert first[["model", "crps"]].equals(again[["model", "crps"]])


@pytest.mark.parametrize("options", ["--config-dir out --config-name config", "--config-path {out}"])
def test_a_run_is_replayed_beside_itself(command, tmp_path, options):
    command(f"{SMALL} model=lc_svd model.order=2 dynamics=ar1 output_dir=out overwrite=true")
    command(options.format(out=tmp_path / "out"))
    (again,) = tmp_path.glob("outputs/*/*")
    assert (again / "forecast.csv").read_text() == (tmp_path / "out/forecast.csv").read_text()
    assert metrics(again)["model"] == "lc_svd"


def test_a_replay_takes_changes_and_keeps_its_references(command, tmp_path):
    years = pd.Series(range(1950, 2020))
    pd.DataFrame({"year": years, "heat": years % 3}).to_csv(tmp_path / "heat.csv", index=False)
    logger = "trainer.logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:${output_dir}/logs}"
    network = "model=neural ensemble.size=2 trainer.max_epochs=1 intervals.noise=false covariates=heat.csv"
    command(f"{SMALL} {network} data.last_years=25 {logger} output_dir=out")
    command("-cn out/config output_dir=again")
    assert (tmp_path / "again/forecast.csv").read_text() == (tmp_path / "out/forecast.csv").read_text()
    assert [len(list(tmp_path.glob(f"{run}/logs/**/metrics.csv"))) for run in ("out", "again")] == [1, 1]
    command("-cn out/config model=lc covariates=null intervals=known_drift output_dir=other")
    other = OmegaConf.load(tmp_path / "other/config.yaml")
    assert (other.model.order, other.intervals.drift, other.intervals.paths) == (1, False, 50)


def test_a_replayed_comparison_keeps_what_the_command_line_overruled(command, tmp_path):
    entries = "{a: lc data.last_years=30, b: {model: hu, data: {last_years: 35}}}"
    (tmp_path / "mine.yaml").write_text(f"compare: {entries}")
    command(f"-cn mine {SMALL} data.last_years=20 model.order=2 output_dir=out")
    command("-cd out output_dir=again")
    for entry in "ab":
        assert metrics(tmp_path / "again" / entry)["identity"] == metrics(tmp_path / "out" / entry)["identity"]


def test_the_configs_that_the_release_wrote_give_the_same_runs(tmp_path):
    names = ("cmt_acf", "cnn", "conformal", "custom", "negative_binomial")
    with tarfile.open(ROOT / "tests/stored/version_1.tar.xz") as archive:
        for name in names:
            (tmp_path / "config.yaml").write_bytes(archive.extractfile(f"runs/{name}/config.yaml").read())
            stored = json.load(archive.extractfile(f"runs/{name}/metrics.json"))
            _, config_name = with_user_config(["--config-name", str(tmp_path / "config.yaml")])
            with initialize_config_module("mortorch.conf", version_base="1.3"):
                assert identity_of(compose(config_name)) == stored["identity"], name
                assert compose(config_name, return_hydra_config=True).hydra.runtime.choices.model == stored["model"]


def test_a_damaged_config_gives_one_line(command, tmp_path):
    (tmp_path / "mine.yaml").write_text("data: [1,")
    with pytest.raises(SystemExit, match=r"^error: mine\.yaml is not valid YAML"):
        command("--config-name mine")
