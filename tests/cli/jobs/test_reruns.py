"""Whatever is edited or killed in between, a command that succeeds gives the numbers of a fresh run."""

import json
import os
import random
import shutil
import sys
from importlib import invalidate_caches
from itertools import count
from pathlib import Path

import pandas as pd
import pytest
from omegaconf import OmegaConf

import mortorch
from mortorch import MortorchError, MortorchWarning
from mortorch.cli.config import saved_settings
from mortorch.cli.config.identity import identity_of
from mortorch.cli.config.user_code import digest_of, user_code_digests

MINE = """
from torch import nn

from mortorch.models import LeeCarter
from rerun_helper import ORDER


def make(**settings):
    return LeeCarter(order=ORDER)


class Network(nn.Module):
    def __init__(self, layout):
        super().__init__()
        self.linear = nn.Linear(layout.window, layout.horizon)

    def forward(self, batch):
        level = batch.log_rates[..., -1:]
        return level + self.linear(batch.log_rates - level) / ORDER
"""
QUICK = "data.path=deaths.csv report=false intervals.paths=40"
SCORED = f"{QUICK} data.test_years=[2010,2012] life_expectancy.paths=40"
SUITE = f"{QUICK} suite=hmd suite.ages=[60,64] suite.first_year=1990 suite.history=10 suite.horizon=2"
FACTOR_MODEL = "model._target_=rerun_model.make"
NETWORK = (
    "model=neural model.module.path=rerun_model.Network model.window=3 model.horizon=2 "
    "ensemble.size=2 trainer.max_epochs=2 trainer.save_every=0 trainer.progress=false"
)
JOBS = {
    "single": SCORED,
    "comparison": f"{SCORED} compare=[{{entry}},cbd]",
    "sweep": f"-m {SCORED} seed=1,2",
    "suite": f"{SUITE} suite.origins=[2006,2009]",
}


class Killed(BaseException):
    pass


class Desk:
    """A researcher's folder, with a model, a file that it imports, and the data."""

    def __init__(self, command, example):
        self.command = command
        self.data = example.select(example.populations[:2], ages=(60, 64), years=(1990, 2012))
        Path("rerun_model.py").write_text(MINE)
        self.edit_code(1)
        self.edit_data()

    def edit_code(self, order):
        Path("rerun_helper.py").write_text(f"ORDER = {order}\n")

    def edit_data(self, factor=1.0, years=slice(None), file="deaths.csv"):
        deaths = self.data.deaths.clone()
        deaths[..., years] *= factor
        self.data.grid.to_frame(self.data.mask, deaths=deaths, exposure=self.data.exposure).to_csv(file, index=False)

    def run(self, line):
        forget_modules()
        return self.command(line)

    def fresh(self, line):
        shutil.rmtree("fresh", ignore_errors=True)
        self.run(f"{line} output_dir=fresh")
        return numbers("fresh")


def forget_modules():
    """As between two processes."""
    for name in ("rerun_model", "rerun_helper"):
        sys.modules.pop(name, None)
    digest_of.cache_clear()
    invalidate_caches()


@pytest.fixture
def desk(command, example, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    yield Desk(command, example)
    forget_modules()


def numbers(folder):
    """All tables below the folder, without their times."""
    files = [file.relative_to(folder) for file in Path(folder).rglob("*.csv")]
    return {
        str(file): pd.read_csv(folder / file).drop(columns="seconds", errors="ignore").to_csv()
        for file in files
        if not file.parts[0].startswith(".")
    }


def line_of(job, model):
    entry = "neural" if model == NETWORK else "lc"
    return f"{JOBS[job].format(entry=entry)} {model}"


def cut(file, share=0.5):
    """At the end of a line, so that what is left of a table still parses."""
    content = Path(file).read_bytes()
    Path(file).write_bytes(content[: content.index(b"\n", int(len(content) * share)) + 1])


def run_until_write(desk, line, last_write):
    """Whether the command ended with status 0 before it was killed."""
    writes, move = count(1), os.replace

    def move_or_die(*args, **kwargs):
        if next(writes) >= last_write:
            raise Killed
        return move(*args, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "replace", move_or_die)
        try:
            desk.run(line)
        except Killed:
            return False
        except SystemExit as refusal:
            if "holds a finished run" not in str(refusal):
                raise
            return False
    return True


def follow_a_random_day(desk, job, model, seed, steps):
    draw, fresh, successes = random.Random(f"{job} {seed}"), {}, 0
    state = {"code": 1, "data": 1.0, "setting": 0.95}
    choices = {"code": [1, 2, 3], "data": [1.0, 1.3, 1.6], "setting": [0.95, 0.8]}
    for step in range(steps):
        if edited := draw.choice([None, "code", "code", "data", "data", "setting"]):
            state[edited] = draw.choice([value for value in choices[edited] if value != state[edited]])
        desk.edit_code(state["code"])
        desk.edit_data(state["data"], slice(15, None))
        line = f"{line_of(job, model)} intervals.level={state['setting']}"
        last_write = draw.choice([draw.randint(1, 8), draw.randint(1, 60), sys.maxsize, sys.maxsize])
        attempts = [(draw.random() < 0.3, last_write)]
        if step == steps - 1:  # the day ends with a result
            attempts += [(False, sys.maxsize), (True, sys.maxsize)]
        if any(run_until_write(desk, f"{line} output_dir=out overwrite={flag}", last) for flag, last in attempts):
            if (key := tuple(state.values())) not in fresh:
                fresh[key] = desk.fresh(line)
            assert numbers("out") == fresh[key] != {}, (step, state)
            successes += 1
    assert successes


@pytest.mark.parametrize("job", ["comparison", "suite"])
def test_any_short_day_ends_like_a_fresh_run(desk, job):
    follow_a_random_day(desk, job, FACTOR_MODEL, seed=0, steps=3)


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS)
def test_any_long_day_with_a_network_ends_like_a_fresh_run(desk, job):
    follow_a_random_day(desk, job, NETWORK, seed=1, steps=4)


@pytest.mark.slow
def test_a_resumed_comparison_mixes_no_data(desk):
    line = line_of("comparison", FACTOR_MODEL)
    desk.run(f"{line} output_dir=out")
    before = numbers("out")
    desk.edit_data(1.5, slice(-3, None))
    with pytest.raises(SystemExit, match=r"holds a finished run \(changed since: the data\)"):
        desk.run(f"{line} output_dir=out")
    for file in ("out/metrics.json", "out/cbd/metrics.json"):  # as if it was killed after the first entry
        Path(file).unlink()
    with pytest.raises(SystemExit, match=r"lc holds a finished run .*intervals.level \(0.8, was 0.95\)"):
        desk.run(f"{line} output_dir=out intervals.level=0.8")
    assert "lc is computed afresh; changed since its last run: the data" in desk.run(f"{line} output_dir=out").err
    assert numbers("out") == desk.fresh(line) != before

    cut("out/lc/errors.csv")
    with pytest.raises(MortorchError, match=r"lc/errors\.csv is damaged: it is cut short; repeat the command"):
        mortorch.gather("out")
    cut("out/cbd/metrics.json")
    cut("out/metrics.json")
    assert desk.run(f"{line} output_dir=out").err.count("is damaged") == 3
    assert numbers("out") == numbers("fresh")

    desk.run(f"{SCORED} compare=[lc] output_dir=out overwrite=true")
    assert set(mortorch.gather("out").index) == {"lc", "cbd"}


@pytest.mark.slow
def test_a_suite_follows_the_code_and_the_data(desk):
    line = f"{JOBS['suite']} suite.model=rerun_model.make"
    desk.run(f"{line} output_dir=out")
    before = numbers("out")
    desk.edit_code(2)
    printed = desk.run(f"{line} output_dir=out").err
    assert "rerun_helper was edited" in printed
    assert "trend from" not in printed
    assert numbers("out") == desk.fresh(line) != before

    file = Path("out/trend/2006.scores.safetensors")
    file.write_bytes(file.read_bytes()[:200])
    with pytest.raises(SystemExit, match=r"2006\.scores\.safetensors is damaged.*repeat the command"):
        desk.run("gather=out output_dir=all")
    assert "trend from 2006 is computed afresh" in desk.run(f"{line} output_dir=out").err
    assert numbers("out") == numbers("fresh")

    desk.edit_code(3)
    desk.run(f"{line} output_dir=both/later")
    shutil.copytree("out", "both/earlier")
    assert "is ranked apart" in desk.run("gather=both output_dir=apart report=false").err
    assert pd.read_csv("apart/leaderboard.csv")["crps"].nunique() == 3

    desk.edit_data(1.5)
    desk.run(f"{JOBS['suite']} model=naive output_dir=out")
    assert "is left over" in desk.run("gather=out output_dir=all report=false").err.replace("are left", "is left")
    assert numbers("all")["leaderboard.csv"] == desk.fresh(f"{JOBS['suite']} model=naive")["leaderboard.csv"]


def test_only_runs_of_the_same_code_and_data_are_seeds_and_ranked(desk):
    line = f"{SCORED} {FACTOR_MODEL}"
    desk.run(f"-m {line} seed=1,2 output_dir=runs")
    desk.edit_code(2)
    desk.run(f"{line} seed=3 output_dir=runs/edited")
    with pytest.warns(MortorchWarning, match="not averaged as seeds.*rerun_helper was edited"):
        board = mortorch.gather("runs")
    alone = [json.loads(Path(f"runs/{run}/metrics.json").read_text())["test"]["mdape"] for run in ("0", "edited")]
    assert board.sort_values("seeds", ascending=False)["mdape"].tolist() == pytest.approx(alone)
    assert "unverified" not in board

    desk.edit_data(1.5, slice(0, 5), "other.csv")  # other training data is a fair competitor
    desk.run(f"{line} data.path=other.csv output_dir=runs/other")
    assert len(mortorch.gather("runs")) == 3
    desk.edit_data(1.5, slice(-1, None), "other.csv")
    desk.run(f"{line} data.path=other.csv output_dir=runs/other overwrite=true")
    with pytest.raises(MortorchError, match="scored on different data: the observed rate differs in 10 cells"):
        mortorch.gather("runs")
    desk.edit_data(1.5, slice(0, 5))
    desk.run(f"{line} output_dir=runs/other overwrite=true")
    with pytest.raises(MortorchError, match=r"deaths\.csv.* has changed between the runs"):
        mortorch.gather("runs")


@pytest.mark.slow
def test_a_run_without_an_identity_is_kept_and_marked_until_its_code_is_edited(desk):
    line = f"-m {SCORED} {FACTOR_MODEL} seed=1"
    desk.run(f"{line} output_dir=out")
    file, config = Path("out/0/metrics.json"), OmegaConf.load("out/0/config.yaml")
    released = {key: value for key, value in json.loads(file.read_text()).items() if key not in ("rests_on", "lines")}
    file.write_text(json.dumps(released | {"identity": identity_of(config), "own_code": user_code_digests(config)}))
    printed = desk.run(f"{line} output_dir=out")
    assert "already finished" in printed.out
    assert "kept unverified" in printed.err
    assert mortorch.gather("out")["unverified"].tolist() == [True]
    Path("rerun_model.py").write_text(MINE.replace("order=ORDER", "order=2"))
    assert "rerun_model was edited" in desk.run(f"{line} output_dir=out").err
    assert numbers("out") == desk.fresh(line)


@pytest.mark.slow
def test_a_sweep_follows_its_checkpoint_and_its_base_table(desk):
    line = f"-m {QUICK} checkpoint=model.safetensors adjust=base_table adjust.path=base.csv adjust.year=2012 horizon=2"
    seen = []
    for order, level, change in ((1, 0.01, ""), (2, 0.01, "the checkpoint"), (2, 0.02, "the table to adjust to")):
        if change != "the table to adjust to":
            mortorch.fit(mortorch.models.LeeCarter(order=order), desk.data).save("model.safetensors")
        pd.DataFrame({"age": range(60, 65), "qx": level}).to_csv("base.csv", index=False)
        assert change in desk.run(f"{line} output_dir=out").err
        seen.append(numbers("out")["0/forecast.csv"])
    assert len(set(seen)) == 3


@pytest.mark.parametrize("job", [f"{SUITE} suite.origins=[2009]", f"{SCORED} overwrite=true"], ids=["suite", "compare"])
def test_gather_ranks_earlier_entries_until_they_are_stale(desk, job):
    def gathered():
        printed = desk.run("gather=out output_dir=all report=false overwrite=true").err
        return set(pd.read_csv("all/leaderboard.csv")["model"]) - {"trend"}, printed

    def run(name, more=""):
        desk.run(f"{job} compare=[{name}] {more} output_dir=out")

    run("naive", "imports=[rerun_model]")
    run("lc")
    models, printed = gathered()
    assert models == {"naive", "lc"}
    assert "left over" not in printed
    desk.edit_code(2)
    run("cbd", "imports=[rerun_model]")
    models, printed = gathered()
    assert models == {"lc", "cbd"}
    assert "changed since: rerun_helper was edited" in printed
    desk.edit_data(1.5)
    run("lc")
    models, printed = gathered()
    assert models == {"lc"}
    assert "changed since: the data" in printed


def test_jobs_of_a_longer_sweep_are_ranked_until_they_are_stale(desk):
    line = f"-m {SCORED} {FACTOR_MODEL} output_dir=out"
    desk.run(f"{line} intervals.level=0.8,0.9")
    assert len(mortorch.gather("out")) == 2
    desk.edit_code(2)
    desk.run(f"{line} intervals.level=0.8")
    with pytest.warns(MortorchWarning, match="1 is left over.*rerun_helper was edited"):
        assert list(mortorch.gather("out").index) == ["0"]


def test_a_job_loads_its_checkpoint_once(desk, monkeypatch):
    loaded = []
    monkeypatch.setattr(saved_settings, "load", lambda path: loaded.append(path) or mortorch.load(path))
    mortorch.fit("lc", desk.data).save("model.safetensors")
    desk.run(f"-m {QUICK} checkpoint=model.safetensors horizon=2,3 life_expectancy.paths=40 output_dir=out")
    assert loaded == ["model.safetensors"] * 2


def test_a_resumed_comparison_follows_an_outside_forecast(desk):
    cells = desk.data.select(years=(2010, 2012))
    line, seen = f"{SCORED} compare=[naive,theirs.csv]", []
    for rate in (0.01, 0.02):
        cells.grid.to_frame(cells.mask, deaths=cells.deaths).drop(columns="deaths").assign(rate=rate).to_csv(
            "theirs.csv", index=False
        )
        Path("out/metrics.json").unlink(missing_ok=True)  # as if it was killed before the table
        desk.run(f"{line} output_dir=out")
        seen.append(numbers("out"))
    assert seen[1] == desk.fresh(line)
    assert seen[1]["leaderboard.csv"] != seen[0]["leaderboard.csv"]


def test_a_resumed_comparison_follows_its_covariates(desk):
    network = "model=neural model.window=3 model.horizon=3 ensemble.size=1 trainer.max_epochs=1 trainer.progress=false"
    line, years, seen = f"{SCORED} compare=[neural] {network} covariates=heat.csv", pd.Series(range(1990, 2013)), []
    for period in (2, 3):
        pd.DataFrame({"year": years, "heat": years % period}).to_csv("heat.csv", index=False)
        Path("out/metrics.json").unlink(missing_ok=True)  # as if it was killed before the table
        desk.run(f"{line} output_dir=out")
        seen.append(numbers("out"))
    assert seen[1] == desk.fresh(line)
    assert seen[1]["neural/forecast.csv"] != seen[0]["neural/forecast.csv"]


def test_entries_cannot_share_a_folder(desk):
    Path("mine.yaml").write_text("compare: {'a b': lc, a_b: cbd}")
    with pytest.raises(SystemExit, match="would both be kept in"):
        desk.run(f"-cn mine {SCORED} output_dir=out")
