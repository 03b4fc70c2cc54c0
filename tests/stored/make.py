"""Archives small runs of the installed mortorch: PYTHON tests/stored/make.py NAME

NAME is release_COMMIT for a release, whose own Python must run this, or version_N for a new format version.
An archive that exists is never replaced.
"""

import contextlib
import getpass
import io
import lzma
import socket
import sys
import tarfile
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory

import lightning

import mortorch
from mortorch.cli.main import main

SMALL_DATA = "data.countries=[simulated_A,simulated_B] data.ages=[60,69] data.train_years=[1980,2009]"
QUICK = "ensemble.size=2 trainer.max_epochs=2 trainer.progress=false intervals.paths=200 report=false"
COMMON = f"{SMALL_DATA} data.test_years=[2010,2011] {QUICK}"
SPECIAL_RUNS = {
    "ffnn": "model=ffnn model.hidden=[8,8]",
    "deep": "model=deep model.hidden=[8,8]",
    "auto_trained": "model=auto model.weights=train",
    "best_estimate": "dynamics=best_estimate dynamics.years=[2009]",
    "bootstrap": "intervals=bootstrap intervals.replicates=10",
    "conformal": "intervals=conformal intervals.conformal.horizon=2",
    "two_window": "dynamics=jump two_window=20",
    "negative_binomial": "loss=negative_binomial",
}
# The commands that write more than a single forecast, by their folders.
JOBS = {
    "valuation": f"{COMMON} valuation=annuity valuation.quantity.term=2",
    "comparison": f"{COMMON} compare=[lc,cbd]",
    "sweep": f"-m {COMMON} model=lc,cnn seed=1,2",
    "suite": f"{QUICK} suite=hmd suite.ages=[60,69] suite.origins=[1999,2009] suite.horizon=2 compare=[lc]",
}
# They follow from the forecast in the same way for every model, so only the jobs keep them.
DERIVED_TABLES = ("scores_by_", "qx", "improvement", "life_expectancy")
EPOCHS, INTERRUPTED_EPOCH = 4, 2


class InterruptedTrainingError(Exception):
    pass


class Interruption(lightning.Callback):
    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == INTERRUPTED_EPOCH:
            raise InterruptedTrainingError


def resumable_forecast(resume_dir, callbacks=()):
    data = mortorch.simulate().select(countries=["simulated_A"], ages=(60, 69), years=(1980, 2009))
    trainer = mortorch.Trainer(max_epochs=EPOCHS, progress=False, resume_dir=resume_dir, callbacks=list(callbacks))
    fitted = mortorch.fit(mortorch.models.CNN(), data, ensemble=mortorch.Ensemble(size=2), trainer=trainer)
    return fitted.forecast(2).to_frame()


def choices(group):
    names = (file.name for file in (files("mortorch.conf") / group).iterdir())
    return sorted(name.removesuffix(".yaml") for name in names if name.endswith(".yaml"))


def write_runs():
    runs = {name: f"{group}={name}" for group in ("model", "dynamics") for name in choices(group)} | SPECIAL_RUNS
    commands = JOBS | {f"runs/{name}": f"{COMMON} {settings}" for name, settings in runs.items()}
    with contextlib.suppress(InterruptedTrainingError):
        resumable_forecast("interrupted", [Interruption()])
    resumable_forecast(None).to_csv("interrupted/uninterrupted_forecast.csv", index=False)
    for folder, command in commands.items():
        sys.argv = ["mortorch", *command.split(), f"output_dir={folder}"]
        main()


def anonymous_content(file):
    """The file's bytes, with paths that count from the working folder."""
    content = file.read_bytes()
    if file.suffix != ".safetensors":  # those have a checksum
        content = content.replace(f"{Path.cwd()}/".encode(), b"")
    installation = Path(mortorch.__file__).parent
    for trace in (Path.cwd(), installation, sys.prefix, socket.gethostname(), f"/{getpass.getuser()}/"):
        # A word of a few letters turns up by chance among the bytes of numbers.
        if len(str(trace)) > 4 and str(trace).encode() in content:
            sys.exit(f"{file} names {trace}, which belongs to this machine")
    return content


def is_archived(file):
    # TensorBoard's files are named after the machine, and Hydra's record of a sweep lists its folders.
    if not file.is_file() or "tensorboard" in file.parts or file.name == "multirun.yaml":
        return False
    return file.parts[0] in JOBS or not file.name.startswith(DERIVED_TABLES)


def pack(target):
    """Files of one name stand together, where they compress best."""
    with tarfile.open(target, "x:xz", preset=9 | lzma.PRESET_EXTREME) as archive:
        for file in sorted(Path().rglob("*"), key=lambda file: (file.name, file)):
            if is_archived(file):
                content, member = anonymous_content(file), tarfile.TarInfo(file.as_posix())
                member.size = len(content)
                archive.addfile(member, io.BytesIO(content))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    target = Path(__file__).resolve().with_name(f"{sys.argv[1]}.tar.xz")
    if target.exists():
        sys.exit(f"{target} exists, and stays as it is")
    with TemporaryDirectory() as temporary, contextlib.chdir(temporary):
        write_runs()
        pack(target)
