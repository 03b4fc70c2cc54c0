"""Torch's and Lightning's classes from the command line and from a user's config folder."""

import json
import re
import tarfile

import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from mortorch.cli.config.identity import identity_of
from mortorch.cli.config.settings import options_of
from tests.helpers import ROOT, config_of

SMALL = "data.countries=[simulated_A] data.ages=[60,69] data.train_years=[1985,2009] report=false"
QUICK = f"{SMALL} ensemble.size=2 intervals.noise=false intervals.paths=100"
BRIEF = f"{QUICK} trainer.max_epochs=2"
MINE = """
defaults: [config, {override model: custom}, _self_]
model: {window: 4}
seed: 7
data: {test_years: [2010, 2014]}
compare:
  lc: lc
  stopped:
    model: custom
    validation: 3
    loss: {_target_: torch.nn.functional.huber_loss, _partial_: true, delta: 0.5}
    trainer:
      max_epochs: 9
      optimizer: {_target_: torch.optim.SGD, _partial_: true, momentum: 0.9}
      logger: {_target_: lightning.pytorch.loggers.CSVLogger, save_dir: "${output_dir}"}
      callbacks:
        stop: {_target_: lightning.pytorch.callbacks.EarlyStopping, monitor: val/loss, patience: 1, min_delta: 99}
"""


def test_the_command_line_builds_torch_and_lightning_objects(tmp_path):
    config = config_of(
        "trainer.optimizer={_target_:torch.optim.SGD,_partial_:true,momentum:0.9}",
        "+trainer.schedule._target_=torch.optim.lr_scheduler.LinearLR",
        "+trainer.schedule._partial_=true",
        "trainer.callbacks=[{_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:val/loss}]",
        "trainer.weight_decay=0.1",
    )
    trainer = options_of(config, tmp_path).trainer
    assert (trainer.optimizer.func, trainer.optimizer.keywords) == (torch.optim.SGD, {"momentum": 0.9})
    assert trainer.schedule.func is torch.optim.lr_scheduler.LinearLR
    assert (trainer.callbacks[0].monitor, trainer.weight_decay) == ("val/loss", 0.1)


def test_a_comparison_from_a_users_config(command, tmp_path):
    (tmp_path / "my_conf").mkdir()
    (tmp_path / "my_conf/mine.yaml").write_text(MINE)
    command(f"--config-dir my_conf --config-name mine {QUICK} output_dir=out")
    lc, stopped = (OmegaConf.load(tmp_path / f"out/{name}/config.yaml") for name in ("lc", "stopped"))
    assert (lc.seed, lc.trainer.optimizer, "window" in lc.model, stopped.model.window) == (7, None, False, 4)
    assert pd.read_csv(tmp_path / "out/leaderboard.csv", index_col="model").epochs["stopped"] == 2
    assert pd.read_csv(next(tmp_path.glob("out/stopped/**/metrics.csv")))["val/loss"].count() == 2
    events = EventAccumulator(str(tmp_path / "out/stopped/tensorboard")).Reload()
    assert b"trainer.callbacks.stop.monitor" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]


def test_validation_years_give_a_validation_loss(command, tmp_path):
    logger = "trainer.logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:logs}"
    command(
        f"{BRIEF} model=custom data.validation_years=[2005,2009] data.test_years=[2010,2014] {logger} output_dir=out"
    )
    assert pd.read_csv(next(tmp_path.glob("logs/**/metrics.csv")))["val/loss"].count() == 2
    assert set(pd.read_csv(tmp_path / "out/errors.csv").year) == set(range(2005, 2010))


def test_covariates_reach_the_models_and_checkpoints_that_take_them(command, tmp_path):
    years = pd.Series(range(1985, 2015))
    pd.DataFrame({"year": years, "heat": years % 3}).to_csv(tmp_path / "mild.csv", index=False)
    pd.DataFrame({"year": years[-5:], "heat": 9}).to_csv(tmp_path / "hot.csv", index=False)
    scored = "data.test_years=[2010,2014]"
    command(f"{BRIEF} {scored} compare=[lc,neural] covariates=mild.csv output_dir=out")
    for table in ("mild", "hot"):
        command(f"{QUICK} {scored} checkpoint=out/neural covariates={table}.csv output_dir={table}")
    trained, mild, hot = (pd.read_csv(tmp_path / run / "forecast.csv").rate for run in ("out/neural", "mild", "hot"))
    assert trained.equals(mild)
    assert (hot != mild).all()
    assert "covariates has no effect" in command(f"{SMALL} checkpoint=out/lc covariates=hot.csv").err


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("trainer.optimizer={_target_:torch.optim.SGD}", "trainer.optimizer: .*add _partial_"),
        ("trainer.optimizer={_target_:torch.optim.Nothing,_partial_:true}", "trainer.optimizer: .*Nothing"),
        ("trainer.optimizer={_target_:torch.optim.SGD,_partial_:true,colour:1}", "colour"),
        ("trainer.optimizer={_target_:torch.optim.SGD,_partial_:true,momentum:-1}", "momentum"),
        ("trainer.schedule={_target_:torch.optim.lr_scheduler.StepLR,_partial_:true}", "step_size"),
        ("trainer.schedule={gamma:1}", "trainer.schedule needs a _target_"),
        ("trainer.callbacks=[EarlyStopping]", r"trainer.callbacks\[0\] must be a node"),
        ("trainer.callbacks={stop:{_target_:lightning.pytorch.callbacks.EarlyStopping}}", "callbacks.stop: .*monitor"),
        ("trainer.callbacks=[{_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:val/loss}]", "val/loss"),
        ("trainer.callbacks=[{_target_:torch.nn.ReLU}]", "callback"),
        ("trainer.logger={_target_:torch.nn.ReLU}", "logger"),
        ("trainer.gradient_clip_val=-1", "gradient_clip_val must be"),
        ("+loss._target_=torch.nn.functional.huber_loss", "loss: .*add _partial_"),
        ("validation=[2000,2004]", "number of last training years"),
    ],
)
def test_mistakes_give_one_line(command, settings, message):
    with pytest.raises(SystemExit) as stop:
        command(f"{BRIEF} model=custom {settings}")
    assert re.fullmatch(f"error: .*({message}).*", stop.value.code)


def test_released_runs_are_still_finished():
    with tarfile.open(ROOT / "tests/stored/version_1.tar.xz") as archive:
        runs = [json.load(archive.extractfile(file)) for file in archive if file.name.endswith("/metrics.json")]
    assert len(runs) > 40
    for run in runs:
        words = [*run["overrides"], *["model.version=1"] * ("model=auto" in run["overrides"])]
        assert identity_of(config_of(*words)) == run["identity"], f"list new keys in ADDED_KEYS: {run}"
    for added in ("validation=3", "trainer.weight_decay=0.1"):
        assert identity_of(config_of(*runs[0]["overrides"], added)) != runs[0]["identity"]
