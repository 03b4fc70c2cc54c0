"""The command under signals and under Slurm, which is a set of environment variables here."""

import json
import os
import shlex
import signal
import subprocess
import sys

import lightning
import pytest
from lightning.fabric.plugins.environments.lightning import find_free_network_port

from mortorch import MortorchError
from mortorch.cli.jobs.launches import claimed
from mortorch.cli.outputs.folder import RunFolder
from tests.slurm import BATCH_SCRIPT, srun_task

SMALL = "data.countries=[simulated_A] data.ages=[60,69] data.train_years=[1985,2009] intervals.paths=50 report=false"
NETWORK = f"{SMALL} model=custom ensemble.size=2 trainer.max_epochs=4 intervals.noise=false trainer.save_every=0"


@pytest.fixture
def signal_in_third_epoch(monkeypatch):
    """Notes the epochs that start, and sends the signal that it is given once."""
    epochs, pending = [], []

    def on_train_epoch_start(self, trainer, module):
        if type(self) is lightning.Callback:
            epochs.append(trainer.current_epoch)
            if trainer.current_epoch == 2 and pending:
                signal.raise_signal(pending.pop())

    monkeypatch.setattr(lightning.Callback, "on_train_epoch_start", on_train_epoch_start)
    return epochs, pending


def stopped(command, capsys, line):
    """The exit status, and the words of the command that resumes."""
    with pytest.raises(SystemExit) as stop:
        command(line)
    return stop.value.code, shlex.split(capsys.readouterr().err.partition("to resume, run")[2])[1:]


@pytest.mark.parametrize(
    ("number", "status", "flag"), [(signal.SIGTERM, 143, ""), (signal.SIGINT, 130, ""), (signal.SIGTERM, 143, "-m")]
)
def test_the_hint_after_a_signal_resumes_training(
    command, capsys, tmp_path, signal_in_third_epoch, number, status, flag
):
    epochs, pending = signal_in_third_epoch
    pending.append(number)
    code, resume = stopped(command, capsys, f"{NETWORK} trainer.callbacks={{_target_:lightning.Callback}} {flag}")
    assert code == status
    assert not list(tmp_path.glob("**/metrics.json"))
    command(resume)
    assert epochs == [0, 1, 2, 2, 3]
    assert len(list(tmp_path.glob("outputs/*/*"))) == len(list(tmp_path.glob("**/metrics.json"))) == 1


def test_a_sigterm_outside_training_ends_a_whole_comparison(command, capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(RunFolder, "write_tables", lambda *_: signal.raise_signal(signal.SIGTERM))
    code, resume = stopped(command, capsys, f"{SMALL} compare=[lc,naive] data.test_years=[2010,2012] output_dir=out")
    assert (code, resume[-1]) == (143, f"output_dir={tmp_path / 'out'}")
    assert [folder.name for folder in (tmp_path / "out").iterdir()] == ["lc"]


def test_a_batch_script_with_several_tasks_runs_a_comparison(command, tmp_path, environment):
    environment(BATCH_SCRIPT | {"SLURM_NTASKS": "4"})
    command(f"{SMALL} compare=[lc,naive] data.test_years=[2010,2012] output_dir=out")
    assert (tmp_path / "out/leaderboard.csv").exists()


def test_independent_tasks_each_write_their_results(command, tmp_path, environment):
    for rank, job in enumerate(["model=lc", "compare=[naive] data.test_years=[2010,2012]"]):
        environment(srun_task(rank))
        command(f"{SMALL} {job} output_dir=task${{oc.env:SLURM_PROCID}}")
        assert (tmp_path / f"task{rank}/metrics.json").exists()
    assert not list(tmp_path.glob("*/.*"))
    for shared in ("compare=[lc] trainer.devices=2", "compare=[lc trainer.devices=2]"):
        with pytest.raises(SystemExit, match="can share the training of one model only"):
            command([*SMALL.split(), "data.test_years=[2010,2012]", *shared.split(maxsplit="[lc]" in shared)])


def test_tasks_with_one_folder_do_not_write_over_each_other(command, tmp_path, environment, monkeypatch):
    def first_task(config, path):
        environment(srun_task(1))
        with claimed(path, config) as is_ours:
            assert not is_ours
        config.seed = 1
        with pytest.raises(MortorchError, match="tasks 0 and 1 of srun would write different"), claimed(path, config):
            pass
        environment({"SLURM_JOB_ID": "another"})
        with pytest.raises(MortorchError, match="another run is writing"), claimed(path, config):
            pass

    environment(srun_task(0))
    with monkeypatch.context() as patched:
        patched.setattr("mortorch.cli.jobs.dispatch._run_unless_finished", first_task)
        assert "task 1 leaves" in command(f"{SMALL} output_dir=out").err
    assert "results" in command(f"{SMALL} output_dir=out").out


@pytest.mark.slow
def test_two_tasks_of_srun_train_one_ensemble(command, tmp_path):
    line = f"{NETWORK} trainer.accelerator=cpu ensemble.chunk=1"
    command(f"{line} output_dir=alone")
    loopback = {"GLOO_SOCKET_IFNAME": "lo", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NODELIST": "127.0.0.1"}
    shared = os.environ | loopback | {"MASTER_PORT": str(find_free_network_port())}
    shared.pop("MASTER_ADDR", None)
    words = [sys.executable, "-m", "mortorch", *line.split(), "trainer.devices=2", "output_dir=out"]
    tasks = [subprocess.Popen(words, env=shared | srun_task(rank), stdout=subprocess.PIPE) for rank in (0, 1)]
    try:
        printed = [task.communicate(timeout=250)[0] for task in tasks]
    finally:
        for task in tasks:
            task.kill()
    assert [task.returncode for task in tasks] == [0, 0]
    assert [b"results" in output for output in printed] == [True, False]
    assert (tmp_path / "out/forecast.csv").read_text() == (tmp_path / "alone/forecast.csv").read_text()
    assert json.loads((tmp_path / "out/metrics.json").read_text())["fit"]["members"] == 2
