import json
import subprocess
import sys
from dataclasses import replace

import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf

import mortorch
from mortorch.cli.config.settings import build, options_of
from tests.helpers import ROOT, config_of, write_hmd

SMALL = "data.countries=[simulated_A] data.ages=[60,74] report=false"


def test_a_run_writes_what_the_contract_promises(command, tmp_path):
    printed = command("data.ages=[60,74] data.train_years=[1970,1999] data.test_years=[2000,2009] output_dir=out")
    assert "simulated" in printed.out
    assert printed.err == ""
    out = tmp_path / "out"
    forecast = pd.read_csv(out / "forecast.csv")
    assert list(forecast) == ["population", "age", "year", "rate", "lower", "upper"]
    assert len(forecast) == 8 * 15 * 10
    metrics = json.loads((out / "metrics.json").read_text())
    assert {"log_likelihood", "n_parameters", "bic", "converged"} <= set(metrics["fit"])
    assert {"bias", "mae", "mse", "rmse", "mape", "mdape", "deviance", "picp", "mpiw", "interval_score"} <= set(
        metrics["test"]
    )
    assert list(pd.read_csv(out / "parameters/period_index.csv")) == ["population", "year", "value"]
    assert OmegaConf.load(out / "config.yaml").data.ages == [60, 74]
    assert "The data is simulated" in (out / "report.html").read_text()
    assert list(out.glob("tensorboard/events.*"))


def test_a_checkpoint_forecasts_without_training(command, tmp_path):
    command(f"{SMALL} model=cnn ensemble.size=2 trainer.max_epochs=1 output_dir=first")
    command(f"{SMALL} checkpoint=first output_dir=second")
    assert (tmp_path / "first/forecast.csv").read_text() == (tmp_path / "second/forecast.csv").read_text()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("data.contries=[A]", "did you mean data.countries"),
        ("model=lee", "Available options in 'model': .*lc"),
        ("data.countries=[XYZ]", "unknown country 'XYZ'"),
        ("data.ages=[80,60]", "80-60 is empty"),
        ("data.train_years=[1960,2000] data.test_years=[2000,2010]", "must come after the training years"),
        ("data.test_years=[2030,2040]", "no data for years 2030-2040"),
        ("data.path=nowhere", "nowhere does not exist"),
        ("model.order=0", "model.order must be a whole number"),
        ("+model.colour=red", "colour"),
        ("trainer.max_epochs=many", "trainer.max_epochs must be a whole number"),
        ("horizon=20190", "above the limit"),
        ("experiment=thesis_cnn", "needs data.path"),
        ("checkpoint=nothing", "does not exist"),
        ("data.ages=[1,", "data.ages|EOF|viable"),
    ],
)
def test_mistakes_give_one_line_and_a_failure(command, capsys, tmp_path, settings, message):
    with pytest.raises(SystemExit, match=f"^error: .*({message})") as stop:
        command(settings)
    assert "\n" not in stop.value.code
    assert capsys.readouterr().err == ""
    assert not list(tmp_path.iterdir())


def test_a_finished_run_is_not_overwritten_unasked(command, tmp_path):
    command(f"{SMALL} data.test_years=[2010,2019] output_dir=out")
    (tmp_path / "out/mine.txt").write_text("kept")
    with pytest.raises(SystemExit, match="holds a finished run"):
        command(f"{SMALL} horizon=2 output_dir=out")
    command(f"{SMALL} horizon=2 output_dir=out overwrite=true")
    assert set(pd.read_csv(tmp_path / "out/forecast.csv").year) == {2020, 2021}
    assert not (tmp_path / "out/errors.csv").exists()
    assert (tmp_path / "out/mine.txt").exists()


def test_help_needs_neither_torch_nor_hydra():
    code = "import sys; from mortorch.cli.main import main; main(); assert not {'torch', 'hydra'} & set(sys.modules)"
    shown = subprocess.run([sys.executable, "-c", code, "--help"], capture_output=True, text=True, check=True).stdout
    assert "data.test_years" in shown
    assert "lc_svd" in shown


@pytest.mark.parametrize("file", sorted(ROOT.glob("conf/*/*.yaml")), ids=lambda file: f"{file.parent.name}={file.stem}")
def test_every_config_builds(file, tmp_path):
    config = config_of(f"{file.parent.name}={file.stem}")
    assert build(config.model) is not None
    assert options_of(config, tmp_path).seed == 0


def test_ages_that_nobody_reaches_join_the_open_group(command, small, tmp_path):
    alive = (torch.arange(15) < 13)[:, None] | (torch.arange(30) == 4)
    data = replace(
        small, grid=replace(small.grid, last_age=None), deaths=small.deaths * alive, exposure=small.exposure * alive
    )
    write_hmd(tmp_path / "hmd", data)
    assert "summed to 72+" in command("data.path=hmd data.test_years=[2008,2009] report=false output_dir=out").err
    assert pd.read_csv(tmp_path / "out/errors.csv").age.max() == 72


@pytest.mark.parametrize("model", ["lc", "cnn ensemble.size=2 trainer.max_epochs=1"])
def test_excluding_the_last_training_year_moves_the_jump_off_and_loses_no_test_year(command, tmp_path, model):
    command(f"{SMALL} model={model} data.exclude_years=[1999] data.test_years=[2000,2004] output_dir=out")
    assert set(json.loads((tmp_path / "out/metrics.json").read_text())["jump_off"].values()) == {1998}
    assert pd.read_csv(tmp_path / "out/scores_by_year.csv").year.tolist() == list(range(2000, 2005))


def test_a_classical_checkpoint_is_scored_on_all_test_years(command, tmp_path):
    command(f"{SMALL} data.train_years=[1970,1995] output_dir=first")
    command(f"{SMALL} checkpoint=first data.test_years=[2000,2009] output_dir=second")
    assert pd.read_csv(tmp_path / "second/scores_by_year.csv").year.tolist() == list(range(2000, 2010))


def test_a_network_with_an_excluded_year_in_its_last_window_forecasts_and_grows(command, tmp_path):
    data = f"{SMALL} data.train_years=[1970,1999] data.exclude_years=[1997]"
    network = f"{data} model=cnn trainer.max_epochs=1"
    command(f"{network} ensemble.size=2 output_dir=two")
    written = pd.read_csv(tmp_path / "two/forecast.csv").rate.tolist()
    assert mortorch.load(tmp_path / "two").forecast().to_frame().rate.tolist() == pytest.approx(written)
    command(f"{network} ensemble.size=3 output_dir=three")
    command(f"{data} checkpoint=two grow=1 output_dir=grown")
    three, grown = (pd.read_csv(tmp_path / name / "forecast.csv").rate.tolist() for name in ("three", "grown"))
    assert grown == pytest.approx(three)


@pytest.mark.parametrize(("setting", "warns"), [("", False), ("dynamics=arima", True), ("jump_off=observed", True)])
def test_a_network_says_that_it_ignores_the_settings_of_factor_models(command, setting, warns):
    printed = command(f"{SMALL} model=cnn ensemble.size=2 trainer.max_epochs=1 {setting}")
    assert ("no effect on CNN" in printed.err) == warns


def test_heavy_packages_stay_out_of_start_up():
    script = "import sys, mortorch.cli.job, mortorch.training.options; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"lightning", "matplotlib", "numba", "optuna", "scipy"} & set(loaded)
