"""A run's folder holds the whole old run or the whole new one, whatever fails, and has one writer."""

import errno
import itertools
import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from mortorch import MortorchError, load
from mortorch._utils import staging
from mortorch._utils.folder_lock import SWEEP_LOCK, locked
from mortorch.cli.outputs.folder import RunFolder
from mortorch.evaluation.gathering import StoredRun, scored_runs

SMALL = (
    "data.countries=[simulated_A] data.sexes=[male] data.ages=[60,64] data.test_years=[2010,2011] "
    "intervals.paths=20 report=false output_dir=runs/out"
)
NETWORK = f"{SMALL} model=custom ensemble.size=2 trainer.max_epochs=2 intervals.noise=false trainer.save_every=0"
JOBS = {"single": "model=lc", "comparison": "compare=[naive]"}
AGAIN = "overwrite=true data.train_years=[1990,2009]"
CHANGES = [(os, name) for name in ("fsync", "replace", "link", "unlink", "mkdir", "rmdir")] + [(staging, "_exchange")]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux swaps two folders in one step")


def shown(folder):
    """What a plain reader finds."""
    names = [file.relative_to(folder) for file in folder.rglob("*") if file.is_file()]
    return {str(name): (folder / name).read_bytes() for name in names if not any(p[0] == "." for p in name.parts)}


@contextmanager
def before_each(changes, action):
    """Calls `action` before each change to the disk, but not for its own."""
    acting = []

    def watched(change):
        def call(*args, **kwargs):
            if not acting:
                acting.append(True)
                try:
                    action()
                finally:
                    acting.clear()
            return change(*args, **kwargs)

        return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda descriptor: None)  # for speed
        for module, name in changes:
            patch.setattr(module, name, watched(getattr(module, name)))
        yield


class FullDisk:
    """The change with this number fails and, if the fault `lasts`, all that follow."""

    def __init__(self, number, lasts=False):
        self.left, self.lasts = number + 1, lasts

    def __call__(self):
        self.left -= 1
        if self.left == 0 or (self.lasts and self.left < 0):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.fixture
def out(tmp_path):
    """A folder in which the user keeps files too."""
    folder = tmp_path / "runs/out"
    for name in ("notes.txt", "resume/letter.txt", "plots/one.png"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("the user's")
    return folder


def write_run(path, version):
    """A tiny comparison, without a fit."""
    with locked(path), RunFolder(path) as folder:
        with folder.part("entry") as part:
            part.write_text(f"tensorboard/events.out.tfevents.{version}", version)
            part.put_in_place({"files": []})
        folder.write_text(f"only_{version}.csv", version)
        folder.put_in_place({"files": list(folder.written)})


def failure_of(run, *arguments):
    """The message with which it ends, if it fails."""
    try:
        run(*arguments)
    except (MortorchError, SystemExit) as error:
        return str(error)
    return None


@on_linux
@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_a_kill_at_any_moment_leaves_the_old_run_or_the_new(command, out, job):
    command(f"{SMALL} {job}")
    old, inode, moments, gathered = shown(out), out.stat().st_ino, [], set()

    def look():
        moments.append(shown(out))
        gathered.add(tuple(run.path for run in scored_runs(out.parent).values()))

    with before_each(CHANGES, look):
        command(f"{SMALL} {job} {AGAIN}")
    new = shown(out)
    assert [state for state, _ in itertools.groupby(moments)] == [old, new]
    assert len(gathered) == 1
    assert not [name for name in old if "tfevents" in name and name in new]
    assert new["notes.txt"] == new["resume/letter.txt"] == new["plots/one.png"] == b"the user's"
    assert (out.stat().st_ino, list(out.parent.rglob(".*"))) == (inode, [])


@on_linux
@pytest.mark.slow
def test_a_suite_is_replaced_together_with_its_results(command, out):
    suite = "suite=hmd suite.origins=[2009] suite.horizon=2 intervals.paths=20 report=false output_dir=runs/out"
    command(f"{suite} suite.ages=[60,64]")
    old, moments = shown(out), []
    with before_each(CHANGES, lambda: moments.append(shown(out))):
        command(f"{suite} suite.ages=[60,65] overwrite=true")
    assert [state for state, _ in itertools.groupby(moments)] == [old, shown(out)]
    assert not [name for name in old if "tfevents" in name and name in shown(out)]


@pytest.mark.slow
@pytest.mark.parametrize("job", ["model=lc workbook=true", JOBS["comparison"]], ids=JOBS)
def test_a_full_disk_at_each_file_gives_one_line_and_keeps_the_old_run(command, out, capsys, job):
    command(f"{SMALL} {job}")
    old = shown(out)
    for number in itertools.count():
        with before_each([(os, "fsync")], FullDisk(number, lasts=True)):
            message = failure_of(command, f"{SMALL} {job} {AGAIN}")
        if message is None:
            break
        assert re.fullmatch(f"error: .*cannot write {out.parent}.*: No space left on device.*", message)
        assert "Traceback" not in capsys.readouterr().err
        assert shown(out) == old
    assert number > 10
    assert shown(out) != old


@pytest.mark.parametrize("swaps", [pytest.param(True, marks=on_linux), False])
@pytest.mark.parametrize("lasts", [False, True], ids=["once", "like_a_kill"])
def test_a_fault_at_each_change_is_cleared_up_by_whoever_comes_next(out, monkeypatch, swaps, lasts):
    if not swaps:
        monkeypatch.setattr(staging, "_build_stand_in", lambda *_: False)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    write_run(out, "new")
    new = shown(out)
    write_run(out, "old")
    old, endings = shown(out), set()
    for number in itertools.count():
        fault = FullDisk(number, lasts)
        with before_each(CHANGES, fault):
            message = failure_of(write_run, out, "new")
        assert message is None or re.fullmatch("cannot write .*: No space left on device", message)
        if not swaps:
            assert shown(out) in (old, new) or "metrics.json" not in shown(out)
            StoredRun(out).metrics()
        assert shown(out) in (old, new), number
        endings.add(shown(out) == new)
        write_run(out, "old")
        assert (shown(out), list(out.parent.rglob(".*"))) == (old, []), number
        if fault.left > 0:
            break
    assert endings == {False, True}


@on_linux
def test_a_file_that_is_made_during_the_swap_is_kept(out):
    write_run(out, "old")
    numbers = itertools.count()
    with before_each([(staging, "_exchange")], lambda: (out / f"log{next(numbers)}").touch()):
        write_run(out, "new")
    assert sorted(file.name for file in out.glob("log*")) == ["log0", "log1"]


@pytest.mark.parametrize("place", ["working directory", "link", "linked entry"])
def test_a_folder_is_replaced_wherever_it_lies(out, tmp_path, monkeypatch, place):
    write_run(out, "new")
    new, path = shown(out), out
    write_run(out, "old")
    if place == "working directory":
        monkeypatch.chdir(out)
    elif place == "link":
        (path := tmp_path / "link").symlink_to(out)
    else:
        (out / "entry").symlink_to(shutil.move(out / "entry", tmp_path / "elsewhere"))
    write_run(path, "new")
    assert {name: (path / name).read_bytes() for name in new} == new
    assert not list(out.glob("*old*")) + list(out.glob("entry/*/*old"))
    assert (path.is_symlink(), (out / "entry").is_symlink()) == (place == "link", place == "linked entry")


def test_a_late_mistake_keeps_the_old_run_and_the_new_fit(command, out, monkeypatch):
    def refuse(*_):
        raise MortorchError("a late mistake")

    def kept_fit():
        with monkeypatch.context() as patch:
            patch.setattr(RunFolder, "write_tables", refuse)
            message = failure_of(command, f"{SMALL} {AGAIN}")
        return Path(re.fullmatch(r"error: a late mistake \(the fitted model is kept in (.*)\)", message)[1])

    assert kept_fit() == out / "checkpoint.safetensors"
    command(SMALL)
    old, file = shown(out), kept_fit()
    with pytest.raises(SystemExit, match="term"):
        command(f"{SMALL} {AGAIN} valuation=annuity valuation.quantity.term=-1")
    assert shown(out) == old
    assert load(file).grid.years[0] == 1990


def test_a_failed_entry_keeps_the_finished_comparison(command, out):
    command(f"{SMALL} compare=[naive]")
    old = shown(out)
    with pytest.raises(SystemExit, match=r"other results are in .*\.unfinished, and .* keeps the earlier run"):
        command([*SMALL.split(), *AGAIN.split(), "compare=[naive,lc_svd model.order=99]"])
    assert shown(out) == old
    assert (out / ".unfinished/leaderboard.csv").exists()


def test_failed_entries_are_named_with_the_first_cause_and_the_folder_of_the_rest(out):
    with RunFolder(out) as folder:
        folder.raise_if_any({})
        folder.write_text("checks.csv", "")
        message = failure_of(folder.raise_if_any, {"cnn": "too few ages", "rh": "no convergence"})
    assert message == f"cnn, rh failed: too few ages; the other results are in {out}"
    assert (out / "checks.csv").exists()
    write_run(out, "new")
    assert not (out / "checks.csv").exists()


@pytest.mark.parametrize("written", [0, 2])
@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_full_disk_in_the_thread_of_tensorboard_gives_one_line(command, out, written):
    from tensorboard.summary.writer.record_writer import RecordWriter

    full = before_each([(RecordWriter, "write")], FullDisk(written, lasts=True))
    with full, pytest.raises(SystemExit, match=rf"^error: cannot write {out}/tensorboard: No space left on device$"):
        command(NETWORK)


def test_a_full_disk_at_a_training_state_gives_one_line(command, out):
    full = before_each([(os, "fsync")], FullDisk(0, lasts=True))
    with full, pytest.raises(SystemExit, match=rf"^error: cannot write {out}/resume/\w+.safetensors: No space left"):
        command(NETWORK)


def test_a_folder_in_use_refuses_a_run_and_a_sweep(command, out):
    with locked(out), pytest.raises(SystemExit, match=rf"^error: another run is writing to {out} \(process"):
        command(SMALL)
    with locked(out, name=SWEEP_LOCK), pytest.raises(SystemExit, match=r"^error: another run is writing"):
        command(f"{SMALL} -m")
    assert not list(out.rglob("*.yaml"))


def test_a_file_system_without_locks_gives_a_warning(command, out, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", no_locks)
    assert "cannot be locked" in command(SMALL).err
    assert json.loads((out / "metrics.json").read_text())["model"] == "lc"


# The first run forks a worker, and waits just before it would finish.
WAITING_RUN = """
import os, sys
from mortorch.cli.main import main
from mortorch.cli.outputs.folder import RunFolder

def wait(*_):
    if not os.fork():
        print("waiting", flush=True)
    sys.stdin.read()
    os._exit(0)

RunFolder.finish = wait
main()
"""


@pytest.mark.slow
def test_a_second_process_is_refused_until_the_first_is_killed(command, out):
    words = [sys.executable, "-c", WAITING_RUN, *SMALL.split()]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as first:
        assert first.stdout.readline() == "waiting\n"
        second = subprocess.run([sys.executable, "-m", "mortorch", *SMALL.split()], capture_output=True, text=True)
        assert (second.returncode, second.stderr.count("\n")) == (1, 1)
        assert f"another run is writing to {out} (process {first.pid} " in second.stderr
        first.kill()
        first.wait()
        command(SMALL)  # while the worker lives
    assert not list(out.rglob(".*"))
    assert len(list(out.glob("tensorboard/*"))) == 2  # the fit's and the scores'
