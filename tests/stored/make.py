"""Archives a small run of every kind of model in today's format: python -m tests.stored.make

Run it once when a format version is new. The archives of earlier versions stay as they are.
"""

import contextlib
import sys
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

from mortorch.cli.main import main
from mortorch.training.storage import FORMAT_VERSION
from tests.helpers import MODELS, ROOT

COMMON = (
    "data.countries=[simulated_A,simulated_B] data.ages=[60,74] data.train_years=[1980,2009] "
    "data.test_years=[2010,2011] ensemble.size=2 trainer.max_epochs=2 trainer.progress=false intervals.paths=200 "
    "report=false"
)
RUNS = (
    {name: f"model={name}" for name in MODELS}
    | {file.stem: f"dynamics={file.stem}" for file in ROOT.glob("conf/dynamics/*.yaml")}
    | {
        "ffnn": "model=ffnn model.hidden=[8,8]",
        "deep": "model=deep model.hidden=[8,8]",
        "auto_trained": "model=auto model.weights=train",
        "best_estimate": "dynamics=best_estimate dynamics.years=[2009]",
        "bootstrap": "intervals=bootstrap intervals.replicates=10",
        "conformal": "intervals=conformal intervals.conformal.horizon=2",
        "two_window": "dynamics=jump two_window=20",
        "negative_binomial": "loss=negative_binomial",
    }
)


def anonymous(member):
    if "tensorboard" not in member.name:  # its files are named after the machine
        return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


if __name__ == "__main__":
    target = Path(__file__).resolve().with_name(f"version_{FORMAT_VERSION}.tar.xz")
    with TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, settings in RUNS.items():
            sys.argv = ["mortorch", *f"{COMMON} {settings} output_dir=runs/{name}".split()]
            main()
        with tarfile.open(target, "x:xz") as archive:
            archive.add("runs", filter=anonymous)
